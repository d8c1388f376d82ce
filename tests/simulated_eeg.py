"""A simulated head, with each part of its EEG apart. Arrays are (samples, channels), in µV."""

import numpy as np
from scipy import signal

# Right and forward of the vertex, with the rim of the cap at 1.
PLACES = {
    **{"Fp1": (-0.3, 0.95), "Fp2": (0.3, 0.95), "F7": (-0.8, 0.6), "F8": (0.8, 0.6)},
    **{"T7": (-1, 0), "T8": (1, 0), "O1": (-0.3, -0.95), "O2": (0.3, -0.95)},
    **{"Fz": (0, 0.5), "Cz": (0, 0), "Pz": (0, -0.5), "C3": (-0.5, 0), "C4": (0.5, 0)},
    **{"F3": (-0.4, 0.5), "F4": (0.4, 0.5), "P3": (-0.4, -0.5), "P4": (0.4, -0.5)},
    **{"P7": (-0.8, -0.6), "P8": (0.8, -0.6)},
}


class Head:
    def __init__(self, channels=8, rate=128, seconds=40, seed=0):
        self.rate, self.rng = rate, np.random.default_rng(seed)
        self.time = np.arange(round(seconds * rate)) / rate
        self.names = list(PLACES)[:channels]
        more = self.rng.uniform(-0.8, 0.8, (max(channels - len(PLACES), 0), 2))
        self.places = np.vstack([list(PLACES.values()), more])[:channels]
        self.brain = self._brain()

    def bump(self, right, forward, width):
        return np.exp(-((self.places - (right, forward)) ** 2).sum(1) / width**2)

    def moments(self, shortest, longest):
        moments = 2 + np.cumsum(self.rng.uniform(shortest, longest, 1000))
        return moments[moments < self.time[-1] - 1]

    def pulses(self, moments, width):
        return np.exp(-0.5 * ((self.time[:, None] - moments) / width) ** 2)

    def blinks(self, moments=None, width=0.05, right=0):
        """The lid opens more slowly than it closes."""
        moments = self.moments(2, 5) if moments is None else np.asarray(moments)
        widths = width * self.rng.uniform(0.8, 1.3, len(moments))
        shapes = self.pulses(moments, widths * np.where(self.time[:, None] < moments, 1, 1.8))
        sizes = 280 * self.rng.uniform(0.7, 1.2, len(moments))
        return np.outer(shapes @ sizes, self.bump(right, 1.2, 0.8))

    def saccades(self, size=80, rise=0.04):
        moments = self.moments(1, 3)
        gaze = size * self.rng.uniform(0.3, 0.7, len(moments)) * (-1) ** np.arange(len(moments))
        jumps = np.clip((self.time[:, None] - moments) / rise, 0, 1) @ np.diff(gaze, prepend=0)
        return np.outer(jumps, self.bump(1, 0.7, 0.6) - self.bump(-1, 0.7, 0.6))

    def muscle(self):
        on = (abs(self.time[:, None] - self.moments(4, 8)) < 0.5).any(1)
        fibres = self._noise(3, 20, min(200, 0.45 * self.rate)) * on[:, None]
        return 70 * fibres @ [self.bump(*at, 0.5) for at in [(-1, 0.1), (1, 0.1), (0.9, 0.5)]]

    def heart(self, size=60):
        beats = self.moments(0.75, 0.9) - 2
        waves = self.pulses(beats, 0.011) + 0.2 * self.pulses(beats + 0.25, 0.045)
        return np.outer(size * waves.sum(1), self.places @ (-0.8, -0.5))

    def evoked(self, moments):
        waves = 15 * self.pulses(moments + 0.3, 0.06) - 8 * self.pulses(moments + 0.1, 0.02)
        return np.outer(waves.sum(1), self.bump(0, -0.2, 1))

    def hum(self, hertz=50.03, size=300):
        phases = self.rng.uniform(0, 2 * np.pi, self.brain.shape[1])
        turns = 2 * np.pi * hertz * self.time[:, None] + phases
        return size * (np.sin(turns) + 0.1 * np.sin(2 * turns))

    def high_passed(self, x):
        return signal.sosfilt(signal.butter(2, 1, "high", fs=self.rate, output="sos"), x, axis=0)

    def _noise(self, count, low, high, order=2):
        band = signal.butter(order, [low, high], "band", fs=self.rate, output="sos")
        noise = signal.sosfilt(band, self.rng.normal(size=(len(self.time), count)), axis=0)
        return noise / noise.std(0)

    def _brain(self):
        maps = np.array([self.bump(*at, 0.6) for at in self.rng.uniform(-1, 1, (60, 2))])
        background = self._noise(60, 0.5, 8, order=1) @ (10 * maps / np.linalg.norm(maps, axis=0))
        eyes_closed = 1 + 4 * self.pulses(self.moments(8, 14), 1).sum(1, keepdims=True)
        alpha = 5 * eyes_closed * self._noise(1, 9, 11) * self.bump(0, -1, 0.8)
        return background + alpha + self.rng.normal(size=background.shape)
