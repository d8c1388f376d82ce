"""A matched filter for the fetal QRS, learned from the beats of the best track.

With h the mean beat over channels and time, and R the covariance of what lies between beats,

    kernel = R⁻¹ h / (h' R⁻¹ h)

so its output is near 1 at a beat. It draws on every channel and on the QRS's shape, where a
separated source has one direction. It is only ever applied to samples that it was not learned
from, so it cannot make a rhythm out of the noise that it was fitted to.
"""

import numpy as np

from suresep._fetal import dsp
from suresep._fetal.stage import HOP, RATE, TINY, Floats, Integers, Stage, push

HALF_WIDTH = 8
TAPS = 2 * HALF_WIDTH + 1
HISTORY = 16 * RATE
MEMORY = 8 * RATE  # a beat's weight falls by e in this time, since the fetus moves
FEWEST_BEATS = 4
DIRECTIONS = 3  # that are kept of the channels. A heart's field has no more
SPATIAL_RIDGE = 1e-5  # small: the fetus may lie in the differences of nearly equal channels
RIDGE = 0.4
LOUDNESS_LENGTH = 63  # loud stretches of about this length count for less
SEARCH = 4  # how far from the track's beat the filter's peak may lie
CLEAR_LEAN = 0.4
LEAST_MATCH = 0.3  # a lower peak says nothing of the beat's time

_TAPER = dsp.taper(TAPS, 3)[:, None]
_BEAT_MASK = 1 - dsp.taper(TAPS, 4)
_LAGS = np.arange(TAPS)[:, None] - np.arange(TAPS) + TAPS - 1


class FetalFilter(Stage):
    def __init__(self, n_channels: int) -> None:
        self.now = 0
        self.history = np.zeros((HISTORY, n_channels))
        self.kernel = np.zeros((TAPS, n_channels))
        self.r_wave = 0.0  # the template's, in samples from where the filter peaks
        self.frequency = self.size = 0.0  # of the QRS
        self.pattern = np.zeros(n_channels)  # the QRS's main direction over the channels
        self.lead: Floats = np.zeros(n_channels)  # the weights that give it with the least noise

    def step(self, residual: Floats) -> Floats:
        """Take a hop, and give the filter's output HALF_WIDTH samples earlier."""
        push(self.history, residual)
        self.now += HOP
        return dsp.correlate(self.history[-(HOP + TAPS - 1) :], self.kernel)

    def measure(self, beat: int) -> tuple[float, float]:
        """A recent beat's R wave, to a fraction of a sample, and its size."""
        centre, reach = beat - self.now + HISTORY, HALF_WIDTH + SEARCH + 1
        match = dsp.correlate(self.history[centre - reach : centre + reach + 1], self.kernel)
        top = int(match[1:-1].argmax())
        shift = top - SEARCH + dsp.vertex(*match[top : top + 3]) + self.r_wave
        height = float(match[top + 1])
        return beat + shift * (height > LEAST_MATCH), height * self.size

    def learn(self, beats: Integers) -> None:
        x = self.history[-min(self.now, HISTORY) :]
        beats, margin = beats - (self.now - len(x)), TAPS + SEARCH
        beats = beats[(beats >= margin) & (beats < len(x) - margin)]
        if len(beats) < FEWEST_BEATS:
            return
        loudness = dsp.smoothed(np.einsum("tc,tc->t", x, x), LOUDNESS_LENGTH)
        usual = dsp.median(loudness[beats])
        if usual < TINY:
            return
        weights = usual / np.maximum(loudness, usual)
        between = np.sqrt(weights)
        between[beats[:, None] + np.arange(-HALF_WIDTH, HALF_WIDTH + 1)] *= _BEAT_MASK
        noise = x * between[:, None]
        weights = weights[beats] * np.exp((beats - len(x)) / MEMORY)
        weights /= weights.sum()

        template = _mean_beat(x, beats, weights)
        whitening = _whitening(noise)
        _, _, axes = np.linalg.svd(template @ whitening, full_matrices=False)
        projection = whitening @ axes[:DIRECTIONS].T
        inverse = np.linalg.inv(_covariance(noise @ projection))

        def kernel_for(template: Floats) -> Floats:
            h = (template @ projection).ravel()
            return (inverse @ h / (h @ inverse @ h + TINY)).reshape(TAPS, -1) @ projection.T

        # A track's times are rough. Align each beat with the filter, and centre the R wave.
        near = dsp.around(x, beats, HALF_WIDTH + SEARCH, HALF_WIDTH + SEARCH + 1)
        windows = np.lib.stride_tricks.sliding_window_view(near, TAPS, axis=1)
        shifts = np.einsum("bsct,tc->bs", windows, kernel_for(template)).argmax(axis=1) - SEARCH
        shifts += round(dsp.energy_centre(template)) - HALF_WIDTH
        template = _mean_beat(x, beats + shifts, weights)

        self.kernel[:] = kernel_for(template)
        self.r_wave = dsp.energy_centre(template) - HALF_WIDTH
        self.frequency, self.size = dsp.mean_frequency(template), float(np.linalg.norm(template))
        self._set_lead(template, projection[:, 0])

    def _set_lead(self, template: Floats, lead: Floats) -> None:
        qrs = template @ lead
        # The R wave points upward. It is the first lobe after the high-pass filter, so it sets the
        # sign of the integral. Where that is unclear, the sign stays as it was.
        integral = np.cumsum(qrs)
        lean = (integral.max() + integral.min()) / (np.ptp(integral) + TINY)
        sign = np.sign(lean if abs(lean) > CLEAR_LEAN else lead @ self.pattern) or 1
        self.lead = sign * lead
        self.pattern = sign * qrs @ template / (qrs @ qrs + TINY)


def _mean_beat(x: Floats, beats: Integers, weights: Floats) -> Floats:
    examples = dsp.around(x, beats, HALF_WIDTH, HALF_WIDTH + 1)
    return np.einsum("b,btc->tc", weights, examples) * _TAPER


def _whitening(noise: Floats) -> Floats:
    scale = 1 / (np.sqrt(np.einsum("tc,tc->c", noise, noise) / len(noise)) + 1e-6)
    sizes, axes = np.linalg.eigh(scale[:, None] * (noise.T @ noise) * scale / len(noise))
    return scale[:, None] * axes / np.sqrt(np.maximum(sizes, 0) + SPATIAL_RIDGE)


def _covariance(noise: Floats) -> Floats:
    """Of TAPS successive rows, from the covariances at each lag."""
    lagged = np.stack([noise[lag:].T @ noise[: len(noise) - lag] for lag in range(TAPS)])
    lagged = np.concatenate([lagged[:0:-1].transpose(0, 2, 1), lagged]) / len(noise)
    size = TAPS * noise.shape[1]
    return lagged[_LAGS].transpose(0, 2, 1, 3).reshape(size, size) + RIDGE * np.eye(size)
