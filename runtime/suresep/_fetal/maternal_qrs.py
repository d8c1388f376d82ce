"""Learn a matched filter for the mother's QRS, from the recent past.

1. Whiten the channels against their noise, and take the largest bursts of energy as her beats.
2. Their median is her template h. The filter's output, <h, x> / <h, h>, is near 1 at a beat.
3. Find her beats again with that filter, and repeat.

A large fetus can outdo her in step 1. So the beats that were being followed get the same chance,
and are kept if their QRS is clearly the wider.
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
WIDER = 0.85  # as a ratio of frequencies
SAME_COUNT = 0.85  # two trains of beats with counts this close are taken for one heart


class Detector(NamedTuple):
    kernel: Floats  # (taps, channels)
    beats: Integers  # in the stretch that it was learned from
    contrast: float  # a beat's height, in deviations of the filter's output between beats
    frequency: float  # of the QRS


def learn_detector(x: Floats, followed: Integers) -> Detector | None:
    """x is whole seconds of the channels in her band. None if it holds no beats."""
    whitening = _whitening(x)
    white = x @ whitening
    bursts = np.sqrt(dsp.smoothed(np.einsum("tc,tc->t", white, white), QRS_LENGTH))
    height = BURST_HEIGHT * float(dsp.median(bursts.reshape(-1, RATE).max(axis=1)))
    largest = _matched(white, whitening, dsp.find_peaks(bursts, height, SHORTEST_INTERVAL))
    if largest and len(followed) < SAME_COUNT * len(largest.beats):
        whitening = _whitening(x, followed)
        kept = _matched(x @ whitening, whitening, followed)
        if kept and kept.frequency < WIDER * largest.frequency:
            return kept
    return largest


def _matched(white: Floats, whitening: Floats, beats: Integers) -> Detector | None:
    beats = beats[(beats >= HALF_WIDTH) & (beats < len(white) - HALF_WIDTH)]
    for _ in range(ROUNDS):
        if len(beats) < 2:
            return None
        template = dsp.median(dsp.around(white, beats, HALF_WIDTH, HALF_WIDTH + 1))
        template /= (template**2).sum() + TINY
        match = dsp.correlate(white, template)
        beats = dsp.find_peaks(match, MATCH_HEIGHT, SHORTEST_INTERVAL) + HALF_WIDTH
    noise = dsp.MAD_TO_DEVIATION * float(dsp.median(np.abs(match[::4])))
    return Detector(template @ whitening.T, beats, 1 / (noise + TINY), dsp.mean_frequency(template))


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
