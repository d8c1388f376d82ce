"""Two bounds that need nothing learned but each channel's level."""

import numpy as np

from suresep._eeg.signals import TINY, Mask, one_pole, peak_hold
from suresep._eeg.stored import Stored
from suresep._engine.checks import Doubles

SWING_HEIGHT = 6.0  # times a channel's level. Alpha bursts and evoked responses stay under it
SWING_SMOOTHING_S, SWING_RELEASE_S = 0.025, 0.15

POWER_WINDOW_S = 0.25
# Brain signal and a small artefact can cancel by chance, so a right subtraction can add this.
MOST_ADDED_POWER, MOST_ADDED_TO_A_CHANNEL = 0.1, 1.0


class SwingGate(Stored):
    """Turns down a channel during a slow swing far beyond its level, such as the first blink."""

    FIXED = ("_smooth", "_envelope")

    def __init__(self, n_channels: int, rate: float) -> None:
        self._pole, self._decay = np.exp(
            -1 / (rate * np.array([SWING_SMOOTHING_S, SWING_RELEASE_S]))
        )
        self._smooth, self._envelope = np.zeros((2, n_channels))

    def artefact(self, x: Doubles, level: Doubles) -> tuple[Doubles, Mask]:
        heights = x * ((level > 0) / (SWING_HEIGHT * level + TINY))
        smooth = one_pole((1 - self._pole) * heights, self._pole, self._smooth)
        envelope = peak_hold(smooth**2, self._decay, self._envelope)
        self._smooth, self._envelope = smooth[-1], envelope[-1]
        gain = 1 - 1 / np.maximum(envelope, 1) ** 2
        return gain * x, gain.any(axis=1)


class PowerGuard(Stored):
    """Scales a subtraction r from x by the largest a ≤ 1 with |x - a r|² ≤ (1 + ε) |x|² of late.

    That holds for all channels together, and more loosely for each, so that a pop in one
    electrode is not spread over its neighbours.
    """

    FIXED = ("_sums",)

    def __init__(self, n_channels: int, rate: float) -> None:
        self._pole = np.exp(-1 / (POWER_WINDOW_S * rate))
        self._sums = np.zeros(3 * n_channels)

    def bounded(self, x: Doubles, removal: Doubles) -> Doubles:
        sums = one_pole(np.hstack([x * x, x * removal, removal * removal]), self._pole, self._sums)
        self._sums = sums[-1]
        if not removal.any():
            return removal
        each = np.stack(np.hsplit(sums, 3))
        overall = _largest_scale(each.sum(axis=2, keepdims=True), MOST_ADDED_POWER)
        return np.minimum(overall, _largest_scale(each, MOST_ADDED_TO_A_CHANNEL)) * removal


def _largest_scale(sums: Doubles, added: float) -> Doubles:
    xx, xr, rr = sums
    return np.minimum(xr + np.sqrt(xr * xr + added * xx * rr), rr) / (rr + TINY)
