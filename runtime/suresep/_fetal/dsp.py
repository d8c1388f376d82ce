"""The little signal processing that the stages need, in NumPy alone."""

import numpy as np

from suresep._fetal.stage import HOP, RATE, TINY, Flags, Floats, Integers, Stage

Biquad = tuple[float, float, float, float, float]  # b0, b1, b2, a1, a2

BUTTERWORTH_Q = 0.5**0.5
MAD_TO_DEVIATION = 1.48


def _biquad(hertz: float, q: float, analog: tuple[float, float]) -> Biquad:
    """The bilinear transform of (high s² + low) / (s² + s / q + 1), for analog = (high, low)."""
    k, (high, low) = float(np.tan(np.pi * hertz / RATE)), analog
    a0 = 1 + k / q + k * k
    b0, b1 = (high + low * k * k) / a0, 2 * (low * k * k - high) / a0
    return b0, b1, b0, 2 * (k * k - 1) / a0, (1 - k / q + k * k) / a0


def highpass(hertz: float) -> Biquad:
    return _biquad(hertz, BUTTERWORTH_Q, (1, 0))


def lowpass(hertz: float) -> Biquad:
    return _biquad(hertz, BUTTERWORTH_Q, (0, 1))


def notch(hertz: float, width: float) -> Biquad:
    angle = 2 * np.pi * hertz / RATE
    return _biquad(hertz, np.sin(angle) / (2 * np.tan(np.pi * width / RATE)), (1, 1))


class Filter(Stage):
    """Biquads in series. A hop is one product: [output; new state] = M [input; state]."""

    def __init__(self, sections: list[Biquad], n_channels: int) -> None:
        self.state = np.zeros((2 * len(sections), n_channels))
        self._matrix = np.eye(HOP + len(self.state))
        samples, states = self._matrix[:HOP], self._matrix[HOP:].reshape(len(sections), 2, -1)
        for (b0, b1, b2, a1, a2), state in zip(sections, states, strict=True):
            for x in samples:
                y = b0 * x + state[0]
                state[:] = b1 * x - a1 * y + state[1], b2 * x - a2 * y
                x[:] = y

    def step(self, x: Floats) -> Floats:
        result = self._matrix @ np.concatenate([x, self.state])
        self.state = result[HOP:] * (np.abs(result[HOP:]) > TINY)  # denormals are slow
        return result[:HOP]


def median(x: Floats) -> Floats:
    """Along the first axis, less any NaN. Several times quicker than NumPy's at these sizes."""
    x = np.sort(x, axis=0)
    if not np.isnan(x[-1]).any():
        return (x[(len(x) - 1) // 2] + x[len(x) // 2]) / 2
    count = np.isfinite(x).sum(axis=0)
    return np.take_along_axis(x, np.stack([(count - 1) // 2, count // 2]), 0).mean(axis=0)


def robust_mean(examples: Floats) -> tuple[Floats, Floats]:
    """The mean along the first axis with outliers clipped, and the deviation. NaN is left out."""
    centre = median(examples)
    offsets = examples - centre
    deviation = MAD_TO_DEVIATION * median(np.abs(offsets))
    offsets = np.clip(offsets, -3 * deviation, 3 * deviation)
    return centre + np.where(np.isnan(offsets), 0, offsets).mean(axis=0), deviation


def taper(length: int, edge: int) -> Floats:
    """A window that is 1 but for a raised cosine of `edge` samples at each end."""
    inset = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inset / edge, 1)) ** 2


def smoothed(x: Floats, length: int) -> Floats:
    """A centred Hann average of one trace."""
    window = taper(length, length // 2)
    return np.convolve(x, window / window.sum(), "same")


def correlate(x: Floats, kernel: Floats) -> Floats:
    """Slide a (taps, channels) kernel along x. The result is shorter by taps - 1."""
    return sum(map(np.correlate, x.T, kernel.T), np.zeros(len(x) - len(kernel) + 1))


def is_peak(trace: Floats, height: float) -> Flags:
    """For each sample but the first and the last."""
    middle = trace[1:-1]
    return (middle > height) & (middle > trace[:-2]) & (middle >= trace[2:])


def find_peaks(trace: Floats, height: float, distance: int) -> Integers:
    """The peaks above `height`. Of two that are within `distance`, the higher stays."""
    peaks = np.flatnonzero(is_peak(trace, height)) + 1
    free, kept = np.ones(len(trace), bool), []
    for peak in peaks[np.argsort(-trace[peaks], kind="stable")].tolist():
        if free[peak]:
            free[max(peak - distance + 1, 0) : peak + distance] = False
            kept.append(peak)
    return np.array(sorted(kept), int)


def vertex(left: float, middle: float, right: float) -> float:
    """Where the parabola through three samples peaks, in samples from the middle one."""
    curvature = left - 2 * middle + right
    return min(max((left - right) / (2 * curvature), -1), 1) if curvature < 0 else 0.0


def around(x: Floats, centres: Integers, before: int, after: int) -> Floats:
    """The stretch of x at each centre, shaped (centres, before + after, channels)."""
    return x.take(centres[:, None] + np.arange(-before, after), axis=0)


def mean_frequency(beat: Floats) -> float:
    """The root mean square frequency in Hz of a (samples, channels) beat. Narrow is high."""
    ratio = (np.diff(beat, axis=0) ** 2).sum() / ((beat**2).sum() + TINY)
    return float(np.arcsin(min(np.sqrt(ratio) / 2, 1)) * RATE / np.pi)


def energy_centre(beat: Floats) -> float:
    """Where a (samples, channels) beat is strongest, in samples from its start."""
    weights = smoothed((beat**2).sum(axis=1), 5) ** 2
    return float(weights @ np.arange(len(beat)) / (weights.sum() + TINY))
