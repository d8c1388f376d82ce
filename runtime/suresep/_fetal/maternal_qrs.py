"""Learn a matched filter for the mother's QRS, from the recent past.

1. Whiten the channels against their noise, and take the largest bursts of energy as her beats.
2. Their median is her template h. The filter's output, <h, x> / <h, h>, is near 1 at a beat.
3. Find her beats again with that filter, and repeat.

A large fetus, ectopic beats or footsteps can outdo her in step 1. So another train of beats gets
the same chance: the one that was being followed, or one found in what was left. It is kept if its
width is clearly more like an adult QRS's.
"""

from typing import NamedTuple

import numpy as np

from suresep._fetal import dsp
from suresep._fetal.stage import RATE, TINY, Floats, Integers

BAND_TOP_HZ = 28  # most of her QRS lies below this, and most of the fetal one above
HALF_WIDTH = 15  # of the filter
QRS_LENGTH = 25
SHORTEST_INTERVAL = 82  # 183 beats a minute
BURST_HEIGHT = 0.65  # of a typical second's highest burst
MATCH_HEIGHT = 0.55
RIDGE = 0.01  # keeps whitening from raising a direction that holds only rounding error
ROUNDS = 2
ADULT_HZ = 15  # the usual frequency of her QRS in this band
USUAL, CLEARLY = 0.2, 0.12  # distances from it, in log
SAME_HEART = 0.85  # the share of the largest beats that must have been followed
LEAST_CONTRAST = 5.0  # a beat's height, in deviations between beats. Noise alone gives less


class Detector(NamedTuple):
    kernel: Floats  # (taps, channels)
    beats: Integers  # in the stretch that it was learned from
    oddness: float  # how far the QRS's frequency is from ADULT_HZ, in log


def learn_detector(x: Floats, followed: Integers) -> Detector | None:
    """x is whole seconds of the channels in her band. None if it holds no beats."""
    whitening = _whitening(x)
    white = x @ whitening
    bursts = np.sqrt(dsp.smoothed(np.einsum("tc,tc->t", white, white), QRS_LENGTH))
    height = BURST_HEIGHT * float(dsp.median(bursts.reshape(-1, RATE).max(axis=1)))
    largest = _matched(white, whitening, dsp.find_peaks(bursts, height, SHORTEST_INTERVAL))
    if largest and largest.oddness > USUAL and _share(largest.beats, followed) < SAME_HEART:
        whitening = _whitening(x, followed)
        kept = _matched(x @ whitening, whitening, followed)
        if kept and kept.oddness < largest.oddness - CLEARLY:
            return kept
    return largest


def _share(beats: Integers, others: Integers) -> float:
    is_near = np.abs(beats[:, None] - others) < HALF_WIDTH
    return float(is_near.any(axis=1).sum() / max(len(beats), 1))


def _matched(white: Floats, whitening: Floats, beats: Integers) -> Detector | None:
    beats = beats[(beats >= HALF_WIDTH) & (beats < len(white) - HALF_WIDTH)]
    for _ in range(ROUNDS):
        if len(beats) < 2:
            return None
        template = dsp.median(dsp.around(white, beats, HALF_WIDTH, HALF_WIDTH + 1))
        template /= (template**2).sum() + TINY
        match = dsp.correlate(white, template)
        beats = dsp.find_peaks(match, MATCH_HEIGHT, SHORTEST_INTERVAL) + HALF_WIDTH
    if LEAST_CONTRAST * dsp.MAD_TO_DEVIATION * dsp.median(np.abs(match[::4])) > 1:
        return None
    oddness = abs(float(np.log(dsp.mean_frequency(template) / ADULT_HZ + TINY)))
    return Detector(template @ whitening.T, beats, oddness)


def _whitening(x: Floats, beats: Integers | None = None) -> Floats:
    """The matrix that whitens what lies between `beats`, or else between all loud bursts."""
    scale = 1 / (dsp.median(np.abs(x[::4])) + TINY)
    scale = np.minimum(scale, 1e6 / (np.abs(x).max(axis=0) + TINY))  # a signal without noise
    x = x * scale
    if beats is None:
        power = dsp.smoothed(np.einsum("tc,tc->t", x, x), 2 * QRS_LENGTH - 1)
        quiet = x / np.maximum(power / (dsp.median(power[::4]) + 1e-6), 1)[:, None]
    else:
        rows = beats[:, None] + np.arange(-QRS_LENGTH, QRS_LENGTH)
        quiet = np.delete(x, rows.clip(0, len(x) - 1), axis=0)
    sizes, axes = np.linalg.eigh(quiet.T @ quiet)
    return scale[:, None] * axes / np.sqrt(sizes + RIDGE * sizes.mean() + TINY)
