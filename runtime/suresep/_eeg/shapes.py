"""Tell blinks, saccades and heartbeats apart by their waveforms, in one trace of EEG.

Each test holds with no high-pass, a causal one or a zero-phase one, and for either sign.
"""

from typing import NamedTuple

import numpy as np

from suresep._eeg.kinds import BLINKS, SACCADES
from suresep._eeg.signals import (
    TINY,
    Indices,
    Mask,
    moving_mean,
    peaks,
    samples,
    shifted,
    spread,
    windows,
)
from suresep._engine.checks import Doubles

SLOW_S = 0.1  # a mean this long cancels alpha waves and muscle, and keeps a blink
DRIFT_S = 1.0
EDGE_S = 0.024  # about the rise of a QRS complex, and of a small saccade
APART_S = 0.25  # peaks closer than this belong to one event

SHARP_HEIGHT = 4.5  # of an edge, in standard deviations of the trace's edges
LEAST_BEATS = 8
BEAT_INTERVALS_S = (0.3, 1.8)
BEAT_SHARE = 0.7  # of the time, that intervals near the median must fill
IRREGULAR_BEATS = 0.45  # how near, as a share of the median
WIDEST_QRS_S = 0.042  # at half height. The peaks of an evoked response are wider

STEP_REACH_S = 0.14
STEP_SHARE = 0.6  # of all the movement within that reach, that a step makes in its edge
# The steepest edge back again, as a share of the step's own. With the second, any rise will do.
MOST_RETURN, NO_RETURN = 0.54, 0.26
LEAST_STEPS = 6
# The share of the rarer sign that marks swings as saccades: if their map has a pole at each temple,
# or if their edges are sudden.
EVEN_SIGNS, MIXED_SIGNS, SUDDEN_SHARE = 0.4, 0.3, 0.5
WEAKER_POLE = 0.4
LEAST_ONE_SIDED, ONE_SIDED = 3, 0.32  # swings, and the most that may go the other way
REBOUND_S, FIRST_LOBE = 0.6, 0.7  # the second is a share of the tallest lobe

TALL_SHARE = 0.5  # of the tallest swings, for one to be judged by its shape
SEPARATE_S = 1.2  # one movement may swing for this long
STEADY_BEATS = 0.12  # swings as regular as this are T waves
# What the slow band leaves of a peak, over what it keeps. Blinks have up to 0.8, and a QRS about 2.
MOST_BLINK_ROUGHNESS = 1.1
LEAST_BLINK_SHARE = 0.65  # of the movement within a second, that lies within the blink


class EdgeShape(NamedTuple):
    share: float  # of all the movement in the median event, that its edge makes
    back: float  # the median of each event's steepest edge back again, over its own


def slow_part(x: Doubles, rate: float) -> Doubles:
    """About 0.5 to 5 Hz."""
    return moving_mean(x, samples(SLOW_S, rate)) - moving_mean(x, samples(DRIFT_S, rate))


def edges(x: Doubles, rate: float) -> Doubles:
    """The change across each sample, from the mean just before to the mean just after."""
    length = samples(EDGE_S, rate)
    means = moving_mean(x, length)
    return shifted(means, -(length // 2)) - shifted(means, length - length // 2)


def sharp_events(trace: Doubles, usable: Mask, rate: float) -> Indices:
    size = abs(edges(trace, rate)) * usable
    found = peaks(size, SHARP_HEIGHT * float(spread(size[usable])), samples(APART_S, rate))
    if len(found) == 0:
        return found
    # Where the events are very clear, their own ripples pass the first test too.
    return found[size[found] > 0.35 * np.quantile(size[found], 0.75)]


def keeps_time(events: Indices, duration: int, rate: float, tolerance: float) -> bool:
    """Whether the events come at a heart's pace, through most of `duration` samples."""
    if len(events) < LEAST_BEATS:
        return False
    intervals = np.diff(events)
    usual = np.median(intervals)
    filled = intervals[abs(intervals - usual) <= tolerance * usual].sum()
    shortest, longest = BEAT_INTERVALS_S
    return bool(shortest <= usual / rate <= longest and filled >= BEAT_SHARE * duration)


def heartbeats(trace: Doubles, events: Indices, duration: int, rate: float) -> Indices:
    """The R peaks, if the sharp events are narrow, of one sign, and keep time. Otherwise none."""
    if not keeps_time(events, duration, rate, IRREGULAR_BEATS):
        return events[:0]
    reach = samples(2 * EDGE_S, rate)
    near = windows(trace - moving_mean(trace, 4 * reach + 1), events, reach)
    sign = 1 if np.median(near.max(axis=1) + near.min(axis=1)) > 0 else -1
    tops = np.clip(events + (sign * near).argmax(axis=1) - reach, 0, len(trace) - 1)
    beat = sign * np.median(windows(trace, tops, 2 * reach), axis=0)
    return tops if _width(beat) <= max(WIDEST_QRS_S * rate, 2) else events[:0]


def is_step(trace: Doubles, events: Indices, rate: float) -> bool:
    """A saccade jumps and stays. A blink rises more slowly, and comes straight back."""
    shape = _edge_shape(trace, events, rate)
    return shape.back <= (MOST_RETURN if shape.share >= STEP_SHARE else NO_RETURN)


def kind_of_swings(
    trace: Doubles, scalp: Doubles, swings: Indices, usable: Mask, rate: float
) -> str | None:
    """Whether the large, slow swings in a trace, with that map, are blinks, saccades or neither."""
    slow, edge, reach = slow_part(trace, rate), edges(trace, rate), samples(APART_S, rate)
    tall = _tall(slow, swings)
    if len(tall) < 2 or np.ptp(tall) < SEPARATE_S * rate:
        return None
    beats = peaks(abs(slow) * usable, 0.5 * np.median(abs(slow[tall])), reach)
    if keeps_time(beats, int(usable.sum()), rate, STEADY_BEATS):
        return None
    steepest = tall + windows(abs(edge), tall, reach).argmax(axis=1) - reach
    steepest = np.clip(steepest, 0, len(trace) - 1)
    # After a high-pass a large saccade has a blink's shape, but only the saccade has either sign.
    other_way = min(map(_rarer_sign, (*_lobes(slow, tall, rate), edge[steepest])))
    two_poles = min(scalp.max(), -scalp.min()) >= WEAKER_POLE * abs(scalp).max()
    if (
        is_step(trace, steepest, rate)
        or (other_way >= EVEN_SIGNS and two_poles and len(tall) >= LEAST_STEPS)
        or (other_way >= MIXED_SIGNS and _edge_shape(trace, steepest, rate).share >= SUDDEN_SHARE)
    ):
        return SACCADES
    smooth = moving_mean(trace, samples(SLOW_S, rate))
    fine = abs(moving_mean(trace, samples(EDGE_S, rate)) - smooth)
    roughness = np.median(windows(fine, tall, reach).max(axis=1) / abs(slow[tall]))
    near, far = (np.ptp(windows(smooth, tall, n), axis=1) for n in (reach, samples(DRIFT_S, rate)))
    brief = np.median(near / far) >= LEAST_BLINK_SHARE
    return BLINKS if brief and roughness <= MOST_BLINK_ROUGHNESS else None


def is_one_sided(trace: Doubles, swings: Indices, rate: float) -> bool:
    """Whether several separate swings go the same way, as blinks do and movements do not."""
    slow = slow_part(trace, rate)
    _, heights = _lobes(slow, _tall(slow, swings), rate)
    return len(heights) >= LEAST_ONE_SIDED and _rarer_sign(heights) <= ONE_SIDED


def _tall(slow: Doubles, swings: Indices) -> Indices:
    return swings[abs(slow[swings]) > TALL_SHARE * np.quantile(abs(slow[swings]), 0.9)]


def _lobes(slow: Doubles, swings: Indices, rate: float) -> tuple[Doubles, Doubles]:
    """Each movement's tallest lobe, and its first. A high-pass adds others, of the other sign."""
    near = abs(swings[:, None] - swings) <= REBOUND_S * rate
    sizes = abs(slow[swings])
    waves = windows(slow, swings[sizes >= (near * sizes).max(axis=1)], samples(APART_S, rate))
    first = (abs(waves) >= FIRST_LOBE * abs(waves).max(axis=1, keepdims=True)).argmax(axis=1)
    return waves[:, waves.shape[1] // 2], waves[np.arange(len(waves)), first]


def _rarer_sign(values: Doubles) -> float:
    upward = float(np.mean(values > 0))
    return min(upward, 1 - upward)


def _edge_shape(trace: Doubles, events: Indices, rate: float) -> EdgeShape:
    reach, edge = samples(STEP_REACH_S, rate), edges(trace, rate)
    signs = np.sign(edge[events])[:, None]
    slopes = signs * windows(edge, events, reach)
    waves = signs * windows(moving_mean(trace, samples(EDGE_S, rate)), events, reach)
    slope, wave = np.median([slopes, waves - waves.mean(axis=1, keepdims=True)], axis=1)
    return EdgeShape(
        slope[reach] / (np.ptp(wave) + TINY),
        float(np.median(-slopes.min(axis=1) / (slopes[:, reach] + TINY))),
    )


def _width(wave: Doubles) -> float:
    """Of the peak in the middle of `wave`, at half its height over the median, in samples."""
    middle = len(wave) // 2
    height = (wave - np.median(wave)) / max(wave[middle] - np.median(wave), TINY)
    sides = np.minimum.accumulate([height[middle::-1], height[middle:]], axis=1)
    return float(sum(np.interp(-0.5, -side, np.arange(middle + 1)) for side in sides))
