"""Tell a blink from other events by its shape, in a few seconds of signal."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from suresep._engine.checks import Doubles

HOP_S = 0.25  # each window is searched over this span, and the next starts this much later
FLANK_S = 0.25  # a pulse is measured against the signal up to this long either side of its peak
QUIET_S = 2.5  # longer than the gap between heartbeats, or between the beats of a steady rhythm
SMOOTH_S = 0.1  # a Hann window that keeps a blink, and removes hum and muscle
FINE_S = 0.05  # one that still removes hum, but keeps spikes and alpha waves

MOST_BEFORE = 0.6  # the tallest pulse in the quiet spell, as a share of this one
# The fine detail, as a share of the height: blinks have up to 0.17, a QRS complex over 0.5.
MOST_ROUGHNESS = 0.2


class PulseFinder:
    """Finds a tall, gentle pulse that follows a quiet spell."""

    def __init__(self, rate: float) -> None:
        self.hop, self._flank, self._quiet = (round(s * rate) for s in (HOP_S, FLANK_S, QUIET_S))
        self._smooth_taps = _hann(SMOOTH_S * rate)
        fine = _hann(FINE_S * rate)
        self._fine_taps = np.pad(fine, (len(self._smooth_taps) - len(fine)) // 2)
        self.window_rows = self._quiet + self.hop + 2 * self._flank + len(self._smooth_taps) - 1

    def smoothed(self, window: Doubles) -> Doubles:
        return sliding_window_view(window, len(self._smooth_taps), 0) @ self._smooth_taps

    def swings(self, smooth: Doubles) -> Doubles:
        """How far each row is from the middle of its flanks. This ignores offset and drift."""
        flank = self._flank // 2
        return smooth[flank:-flank] - (smooth[: -2 * flank] + smooth[2 * flank :]) / 2

    def ripples(self, window: Doubles) -> Doubles:
        """The change over half an alpha wave: brain rhythms, without drift or hum."""
        lag = len(self._smooth_taps) // 2 + 1
        fine = sliding_window_view(window, len(self._fine_taps), 0) @ self._fine_taps
        return fine[lag:] - fine[:-lag]

    def find(self, window: Doubles, smooth: Doubles, views: Doubles) -> Doubles | None:
        """The channel weights of a blink that peaks in the window's last hop, if there is one.

        Each row of `views` weights the channels, so that a height over 1 is worth a look.
        """
        latest = smooth[self._quiet :] @ views.T
        if np.ptp(latest, axis=0).max() <= 1:
            return None
        heights = self._heights(np.hstack([latest, -latest]))
        at, view = np.unravel_index(heights.argmax(), heights.shape)
        height, weights = heights[at, view], np.vstack([views, -views])[view]
        trace = smooth @ weights
        if height <= 1 or self._heights(trace)[: self._quiet].max() > MOST_BEFORE * height:
            return None
        start = self._quiet + int(at)
        peak, end = start + self._flank, start + 2 * self._flank
        rough = abs(np.convolve(window @ weights, self._fine_taps, "valid") - trace)
        if rough[start:end].max() > MOST_ROUGHNESS * height:
            return None
        feet = [start + trace[start:peak].argmin(), peak + trace[peak : end + 1].argmin()]
        return smooth[peak] - smooth[feet].mean(0)

    def _heights(self, traces: Doubles) -> Doubles:
        """Each peak's height over the higher of its two feet, and 0 between peaks."""
        flank = self._flank
        lowest = sliding_window_view(traces, flank + 1, 0).min(-1)
        middle = traces[flank:-flank]
        is_peak = (middle > traces[flank - 1 : -flank - 1]) & (
            middle >= traces[flank + 1 : len(traces) - flank + 1]
        )
        return is_peak * (middle - np.maximum(lowest[:-flank], lowest[flank:]))


def _hann(length: float) -> Doubles:
    taps = np.hanning(2 * max(1, round(length / 2)) + 1)[1:-1]
    return taps / taps.sum()
