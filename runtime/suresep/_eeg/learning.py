"""Find each kind of artefact in a stretch of EEG: first when it is on, then its axes.

Blinks stand out in the channels themselves. Saccades and heartbeats may not, so they are sought
as directions in which the whitened edges are sparse, as ICA would. Muscle is lasting power above
the brain's rhythms. The axes are the generalised eigenvectors of the covariance while a kind is
on, against that while it is off. Subtracting along them is a least-squares fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from suresep._eeg import shapes
from suresep._eeg.gate import Axes, detector_taps, fast_taps
from suresep._eeg.kinds import BLINKS, HEART, LOWEST_MUSCLE_RATE, MUSCLE, SACCADES
from suresep._eeg.signals import (
    TINY,
    Indices,
    Mask,
    around,
    blocks,
    contrast,
    convolved,
    covariance,
    loaded,
    moving_mean,
    peaks,
    quiet_level,
    samples,
    spread,
    whitener,
    widened,
)
from suresep._engine.checks import Doubles

LEAST_QUIET_S = 1.5

BURST_BLOCK_S = 0.25  # the median over this long ignores a QRS complex
BURST_HEIGHT = 4.0  # times a channel's usual roughness
LEAST_BURST_BLOCKS = 2
MUSCLE_RATIO, ROUGH_RATIO = 2.0, 6.0  # on to off power of an axis: in all, and in the rough part

BLINK_HEIGHT = 6.5  # times a channel's quiet level, in the slow band
# A group's heights over the first must add up to the second: two tall swings, or several low ones.
CHANCE_HEIGHT, LEAST_EVIDENCE = 5.5, {BLINKS: 6.0, SACCADES: 15.0}
EVIDENCE_S = 30.0  # a longer history has more swings by chance, so the sum is for this long
SAME_MAP = 0.8  # the cosine between two events of one group
MOST_GROUPS = 4
STRONG_CHANNEL = 0.5  # of the strongest, for a channel to show a group's shape
LEAST_SPREAD = 0.2  # the eyes reach a second channel with this share. An electrode's pop does not
SPARSE_CAP = 8  # with this few channels, one alone may see the blinks. Their shape then decides

# Saccades that do not stand out as swings count only if they are this frequent and this many times
# a channel's level. Any waking EEG has rarer and smaller ones.
LEAST_SMALL_STEPS, LEAST_STEPS_A_SECOND, STEP_HEIGHT = 9, 0.3, 1.7
LEAST_AGREEMENT = 4.0  # standard deviations

SEEDS, PURSUIT_STEPS = 20, 8
# In standard deviations: from where a sample steers the pursuit, and by how much at most.
SPARSE_HEIGHT, MOST_PULL = 2.5, 2.0
SAME_DIRECTION = 0.9

# How far from its peak an event counts as on, and from where on as off.
ON_S = {BLINKS: 0.2, SACCADES: 0.15, HEART: 0.025}
OFF_S = {BLINKS: 0.6, SACCADES: 0.4, HEART: 0.08}
MOST_AXES = {BLINKS: 3, SACCADES: 2, HEART: 2}
FURTHER_AXIS_RATIO = 8.0
USUAL_RATIO, USUAL_SHARE, SHARE_EXPONENT, FACTOR_RANGE = 60.0, 0.1, 0.2, (0.42, 2.0)
PLAIN_HEART = 4.5  # the R peak, in a channel's levels. Ordinary EEG often holds a fainter one
REFINEMENTS = 2
SMOOTHING_S = 0.05
ON_HEIGHT, ON_SHARE = 3.0, 0.1  # of the quiet level and of the median event: the larger counts
ON_REACH_S, OFF_REACH_S = 0.1, 0.3


class Lesson(NamedTuple):
    axes: dict[str, Axes]
    examples: list[Mask]  # for each rare kind, the rows that show it


def learn(x: Doubles, usable: Mask, rate: float, known_maps: Doubles | None = None) -> Lesson:
    """`x` has channels of about unit size. Filters must not reach across rows not `usable`.

    The search starts from `known_maps` too, so that a faint kind is not lost once found.
    """
    found: dict[str, Axes | None] = {}
    rough = convolved(x, detector_taps(MUSCLE, rate))
    bursts = muscle_bursts(rough, usable, rate)
    calm = usable & ~widened(bursts, samples(BURST_BLOCK_S, rate))
    if calm.sum() < LEAST_QUIET_S * rate:
        return Lesson({}, [])
    if bursts.any():
        found[MUSCLE] = _muscle_axes(x, rough, bursts & usable, calm)

    slow = shapes.slow_part(x, rate)
    slow /= quiet_level(slow[calm], rate)
    swings = peaks(abs(slow).max(axis=1) * calm, BLINK_HEIGHT, samples(shapes.APART_S, rate))
    examples = [bursts, around(swings, samples(OFF_S[BLINKS], rate), len(x))]
    events = list(_large_events(x, slow, swings, calm, rate))
    found[BLINKS] = blinks = _event_axes(BLINKS, x, events, calm, rate)
    # A blink has edges too, so the search for the other two kinds goes on without its axes.
    rest = x - x @ blinks.filters.T @ blinks.maps if blinks else x
    events += _sparse_events(rest, calm, rate, x[:0] if known_maps is None else known_maps)
    for kind in (SACCADES, HEART):
        found[kind] = _event_axes(kind, x, events, calm, rate)
    examples.append(around(_moments(SACCADES, events), samples(OFF_S[SACCADES], rate), len(x)))
    return Lesson({kind: axes for kind, axes in found.items() if axes}, examples)


def _moments(kind: str, events: list[tuple[str, Indices]]) -> Indices:
    return np.concatenate([np.empty(0, np.intp), *(at for of, at in events if of == kind)])


def muscle_bursts(rough: Doubles, usable: Mask, rate: float) -> Mask:
    length, bursts = samples(BURST_BLOCK_S, rate), np.zeros(len(rough), bool)
    whole = blocks(usable, length).all(axis=1)
    if rate < LOWEST_MUSCLE_RATE or not whole.any():
        return bursts
    sizes = np.sort(blocks(abs(rough), length), axis=1)[:, length // 2]
    usual = np.quantile(sizes[whole], 0.3, axis=0)
    # A counter or a trigger has no roughness to compare with.
    loud = whole & ((sizes > BURST_HEIGHT * usual) & (usual > 1e-4)).any(axis=1)
    if loud.sum() >= LEAST_BURST_BLOCKS:
        bursts[: len(loud) * length] = loud.repeat(length)
    return bursts


def _muscle_axes(x: Doubles, rough: Doubles, on: Mask, off: Mask) -> Axes | None:
    """The maps come from the rough part alone, so that a blink in a burst adds none."""
    _, filters, maps = contrast(covariance(rough[on]), loaded(covariance(x[off])))
    during, between = ((rough[rows] @ filters) for rows in (on, off))
    burst, usual = (during**2).mean(axis=0), spread(between) ** 2
    excess = np.minimum(((x[on] @ filters) ** 2).mean(axis=0) - 1, burst)
    kept = (excess > MUSCLE_RATIO - 1) & (burst > ROUGH_RATIO * usual)
    # The gate opens when muscle outweighs the EEG on an axis, and not when it can merely be seen.
    roughness = np.sqrt(np.maximum(usual, burst / np.maximum(excess, 1)))
    return (
        Axes(filters.T[kept], maps[kept], roughness[kept], roughness[kept]) if kept.any() else None
    )


def _large_events(
    x: Doubles, slow: Doubles, swings: Indices, calm: Mask, rate: float
) -> Iterator[tuple[str, Indices]]:
    """The groups of slow swings that share a scalp map, and are blinks or saccades."""
    for _ in range(MOST_GROUPS):
        if len(swings) < 2:
            return
        sizes = np.linalg.norm(slow[swings], axis=1)
        cosines = slow[swings] @ slow[swings].T / np.outer(sizes, sizes)
        alike = abs(cosines) > SAME_MAP
        centre = ((alike * np.minimum.outer(sizes, sizes)).sum(axis=1) - sizes).argmax()
        group, swings = swings[alike[centre]], swings[~alike[centre]]
        scalp = np.sign(cosines[centre, alike[centre]]) @ slow[group]
        evidence = (abs(slow[group]).max(axis=1) - CHANCE_HEIGHT).sum()
        evidence /= max(calm.sum() / rate / EVIDENCE_S, 1)
        if evidence < min(LEAST_EVIDENCE.values()):
            continue
        trace = x @ (scalp * (abs(scalp) > STRONG_CHANNEL * abs(scalp).max()))
        kind = shapes.kind_of_swings(trace, scalp, group, calm, rate)
        if not kind or evidence < LEAST_EVIDENCE[kind]:
            continue
        lone_blinks = kind == BLINKS and len(scalp) <= SPARSE_CAP
        if is_spread(scalp) or (lone_blinks and shapes.is_one_sided(trace, group, rate)):
            yield kind, group


def _sparse_events(
    x: Doubles, calm: Mask, rate: float, known_maps: Doubles
) -> Iterator[tuple[str, Indices]]:
    edges = shapes.edges(x, rate) * calm[:, None]
    moments = loaded(covariance(edges[calm]))
    white = whitener(moments)
    z = edges @ white
    for direction in _sparse_directions(z, known_maps @ white, rate):
        trace = x @ (white @ direction)
        events = shapes.sharp_events(trace, calm, rate)
        if len(beats := shapes.heartbeats(trace, events, int(calm.sum()), rate)):
            yield HEART, beats
        elif len(events) >= max(LEAST_SMALL_STEPS, LEAST_STEPS_A_SECOND * calm.sum() / rate):
            signs = np.sign(z[events] @ direction)[:, None]
            scalp = (signs * edges[events]).mean(axis=0)
            stands_out = abs(scalp).max() >= STEP_HEIGHT and is_spread(scalp)
            if stands_out and _agree(signs * z[events]) and shapes.is_step(trace, events, rate):
                yield SACCADES, events


def _agree(events: Doubles) -> bool:
    """Whether each event is tall along the mean of the others.

    Among many channels, some direction makes any few moments tall, but not when each is left out.
    """
    others = events.sum(axis=0) - events
    heights = (events * others).sum(axis=1) / (np.linalg.norm(others, axis=1) + TINY)
    return bool(np.median(heights) >= LEAST_AGREEMENT)


def _sparse_directions(z: Doubles, known: Doubles, rate: float) -> list[Doubles]:
    """Unit vectors w at which E[max(|w z| - SPARSE_HEIGHT, 0)] peaks, each once."""
    z = z.astype(np.float32)  # this is most of a fit's time
    sizes = np.linalg.norm(z, axis=1)
    tops = peaks(sizes, 0, samples(2 * shapes.APART_S, rate))
    tops = tops[np.argsort(-sizes[tops])]
    if len(tops) == 0:
        return []
    # The largest rows may all be of one kind, so the seeds reach down the ranking.
    w = np.vstack([known, z[tops[np.unique(np.geomspace(1, len(tops), SEEDS).astype(int)) - 1]]]).T
    for _ in range(PURSUIT_STEPS):
        y = z @ (w / (np.linalg.norm(w, axis=0) + TINY)).astype(np.float32)
        excess = np.clip(y - np.clip(y, -SPARSE_HEIGHT, SPARSE_HEIGHT), -MOST_PULL, MOST_PULL)
        w = (z.T @ excess).astype(np.float64)
    w /= np.linalg.norm(w, axis=0) + TINY
    repeats = np.triu(abs(w.T @ w) > SAME_DIRECTION, 1).any(axis=0)
    return list(w.T[~repeats & w.any(axis=0)])


def is_spread(scalp: Doubles) -> bool:
    sizes = np.sort(abs(scalp))
    return len(sizes) > 1 and bool(sizes[-2] >= LEAST_SPREAD * sizes[-1])


def _event_axes(
    kind: str, x: Doubles, events: list[tuple[str, Indices]], calm: Mask, rate: float
) -> Axes | None:
    moments = _moments(kind, events)
    on = calm & around(moments, samples(ON_S[kind], rate), len(x))
    off = calm & ~around(moments, samples(OFF_S[kind], rate), len(x))
    found = _contrasted(x, on, off, rate)
    # The first axes show the smaller events too, and how long each one lasts.
    for _ in range(0 if kind == HEART else REFINEMENTS):
        if found:
            ratios, filters, _ = found
            count = _axis_count(kind, 2 * ratios)  # missed events lower a ratio at first
            sizes = abs(moving_mean(x @ filters[:, :count], samples(SMOOTHING_S, rate)))
            usual = np.median(sizes[moments], axis=0)
            least = np.maximum(ON_HEIGHT * spread(sizes[off]), ON_SHARE * usual)
            loud = np.any(sizes > least, axis=1)
            on = calm & widened(loud, samples(ON_REACH_S, rate))
            off = calm & ~widened(loud, samples(OFF_REACH_S, rate))
            found = _contrasted(x, on, off, rate) or found
    if not found:
        return None
    ratios, filters, maps = found
    count = _axis_count(kind, ratios)
    filters, maps = filters[:, :count], maps[:count]
    levels, fast_levels = (
        spread(convolved(x @ filters, taps)[off if off.any() else calm])
        for taps in (detector_taps(kind, rate), fast_taps(rate))
    )
    if kind == BLINKS:
        levels *= np.sqrt(_threshold_factor(ratios[0], float((maps[0] ** 2).mean())))
    height = abs(np.median(x[moments], axis=0)).max()
    return Axes(
        filters.T, maps, levels, fast_levels, faint=bool(kind == HEART and height < PLAIN_HEART)
    )


def _axis_count(kind: str, ratios: Doubles) -> int:
    return max(1, int((ratios[: MOST_AXES[kind]] > FURTHER_AXIS_RATIO).sum()))


def _threshold_factor(ratio: float, share: float) -> float:
    """Lower for faint blinks, and higher where a false alarm takes a larger share of the EEG.

    The best boundary between variances of 1 and `ratio` lies at a power that grows as log(ratio).
    """
    clarity = np.log(max(ratio, 1)) / np.log(USUAL_RATIO)
    return float(np.clip(clarity * (share / USUAL_SHARE) ** SHARE_EXPONENT, *FACTOR_RANGE))


def _contrasted(
    x: Doubles, on: Mask, off: Mask, rate: float
) -> tuple[Doubles, Doubles, Doubles] | None:
    if off.sum() < LEAST_QUIET_S * rate or not on.any():
        return None
    return contrast(covariance(x[on]), loaded(covariance(x[off])))
