"""What an EEG cap picks up: the brain, its events, and each kind of artefact.

A source is (samples, parts) waveforms with their (parts, sites) scalp maps. Sizes are in units of
the background EEG's level, and times in seconds.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy import fft, ndimage, signal

from suresep._engine.checks import Doubles
from suresep_train.simulation.eeg_corpus import RATE, Donor

Source = tuple[Doubles, Doubles]

_TURNS, _HEIGHTS = 2.4 * np.arange(160), np.linspace(1, -0.4, 160)
# A Fibonacci lattice over the scalp: right, forward, up.
SCALP = np.c_[np.c_[np.sin(_TURNS), np.cos(_TURNS)] * np.sqrt(1 - _HEIGHTS**2)[:, None], _HEIGHTS]
SPARSE_CAP = 8  # with this few channels, one alone may see the blinks


class Sources:
    def __init__(self, rng: np.random.Generator, sites: Doubles, rate: int, seconds: int) -> None:
        self.rng, self.sites, self.rate, self.length = rng, sites, rate, rate * seconds
        self.time, self.hertz = np.arange(self.length) / rate, fft.rfftfreq(self.length, 1 / rate)
        self.uniform: Callable[..., Any] = rng.uniform
        self.normal: Callable[..., Any] = rng.normal

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def spread(self, low: float, high: float, size: int | None = None) -> Any:
        """Log-uniform."""
        return np.exp(self.uniform(np.log(low), np.log(high), size))

    def noise(self, spectrum: Doubles, parts: int = 1) -> Doubles:
        """Of unit variance, with this amplitude spectrum, or with one for each part."""
        white = self.rng.standard_normal((parts, 2 * len(self.hertz)), np.float32)
        x = fft.irfft(white.view(np.complex64) * spectrum.astype(np.float32))
        return (x / x.std(1, keepdims=True)).T

    def scatter(self, piece: Callable[[], Doubles], gap: float, jitter: float = 0.6) -> Doubles:
        """Pieces of shape (samples,) or (samples, parts), about `gap` apart."""
        one, at = piece(), int(self.uniform(0, min(2 * gap, 12)) * self.rate)
        out = np.zeros((self.length, *one.shape[1:]))
        while at < self.length:
            out[at : at + len(one)] += one[: self.length - at]
            one, at = piece(), at + int(self.rate * max(0.3, gap * np.exp(self.normal(0, jitter))))
        return out.reshape(self.length, -1)

    def bumps(self, *shapes: tuple[float, float, float]) -> Doubles:
        """Two seconds of summed Gaussians, each given by its time, width and height."""
        at, width, height = np.array(shapes).T
        return np.exp(-0.5 * ((self.time[: 2 * self.rate, None] - at) / width) ** 2) @ height

    def taper(self, shortest: float, longest: float) -> Doubles:
        length = int(self.rate * self.spread(shortest, longest))
        return signal.windows.tukey(length, self.uniform(0.1, 0.8))[:, None]

    def bursts(self, x: Doubles, shortest: float, longest: float, gap: float) -> Doubles:
        return x * self.scatter(lambda: self.taper(shortest, longest), gap).clip(max=1)

    def dipole(self, at: Doubles, moment: Doubles, falloff: float = 2) -> Doubles:
        """A scalp map whose largest value anywhere on the head is 1."""
        offsets = np.vstack([self.sites, SCALP[::2]]) - at
        potential = offsets @ moment / (norm(offsets, axis=1) + 0.05) ** (1 + falloff)
        return potential[: len(self.sites)] / abs(potential).max()

    def patch(self, at: Doubles, width: float) -> Doubles:
        return np.exp(-((norm(self.sites - at, axis=1) / width) ** 2))

    def cortex(self, towards: Doubles | None = None) -> Doubles:
        at = self.normal([0, 0, 0.7]) if towards is None else self.normal(towards, 0.25)
        moment = self.normal(at / norm(at), 0.7 if towards is None else 0.2)
        return self.dipole(at / norm(at) * self.uniform(0.25, 0.7), moment)

    def brain(self, parts: int) -> Source:
        """Dipoles with 1/f spectra and an alpha peak, which wax and wane."""
        usual = self.uniform(0.5, 1.1) if self.chance(0.8) else self.uniform(-0.1, 0.5)
        slope = self.normal(usual, 0.15, (parts, 1)).astype(np.float32)
        alpha = self.normal(self.uniform(7, 12), 0.5, (parts, 1))
        height = self.spread(0.3, 25) * self.rng.random((parts, 1)) ** 3 * alpha**-slope
        floor = np.hypot(self.hertz, self.uniform(0.5, 3)).astype(np.float32) ** -slope
        waves = self.noise(floor + height / (1 + ((self.hertz - alpha) / 0.8) ** 2), parts)
        waxing = np.exp(self.uniform(0.1, 0.4) * self.noise(np.exp(-2 * self.hertz.clip(0, 9)), 4))
        maps = np.array([self.cortex() * self.spread(0.3, 1) for _ in range(parts)])
        return waves * waxing[:, np.arange(parts) % 4], maps / np.sqrt((maps**2).sum(0).mean())

    def sleep_waves(self) -> Source:
        """K-complexes or runs of slow waves, which are largest near the top of the head."""
        u = self.uniform

        def k_complex() -> Doubles:
            trough, crest = (
                (0.7, u(0.07, 0.15), u(-1, -0.6)),
                (u(0.95, 1.25), u(0.1, 0.22), u(0.4, 0.9)),
            )
            return self.bumps((0.5, 0.06, max(0, u(-0.3, 0.4))), trough, crest) * u(0.7, 1.2)

        if self.chance(0.65):
            wave = self.scatter(k_complex, self.spread(3, 14)) * self.spread(4, 16)
        else:
            slow = self.noise(1 / (1 + (self.hertz / u(1.5, 4)) ** 8))
            wave = self.bursts(slow, 1.5, 6, self.spread(3, 14)) * u(1.5, 5)
        top = np.array([0, u(0, 0.65), 0.9])
        scalp = self.patch(self.normal(top / norm(top), 0.1), u(0.5, 1.4))
        return wave, (scalp if self.chance(0.5) else self.cortex(top))[None]

    def discharges(self) -> Source:
        """Spikes with their slow waves, evoked responses, or the rhythm of a seizure."""
        u, what = self.uniform, self.uniform()
        if what < 0.35:
            spike = self.qrs(u(0.012, 0.03)) + self.bumps((u(0.45, 0.6), u(0.05, 0.1), u(0.1, 0.8)))
            wave = self.scatter(lambda: -spike * u(0.6, 1.2), self.spread(1.5, 8)) * u(3, 12)
        elif what < 0.5:
            peaks = np.array([(0.1, 0.02, -0.6), (0.18, 0.03, 0.6), (0.35, 0.07, u(0.4, 1))])
            response = self.bumps(*peaks * [u(0.7, 1.4), 1, 1])
            wave = self.scatter(lambda: response, self.spread(0.6, 3), 0.1) * u(0.5, 2.5)
        else:
            wander = 1 + u(0.03, 0.25) * self.noise(np.exp(-self.hertz.clip(0, 20)))
            phase = 2 * np.pi * np.cumsum(self.spread(2.5, 14) * wander, 0) / self.rate
            overtone, lag = u(0, 0.7), u(-2, 2)
            rhythm = sum(overtone**k * np.cos((k + 1) * phase + k * lag) for k in range(4))
            wave = self.bursts(np.asarray(rhythm), 1.5, 25, self.spread(4, 25)) * self.spread(
                1.5, 9
            )
        scalp = self.patch(self.normal(self.rng.choice(self.sites), 0.1), u(0.4, 1.4))
        return wave, (scalp if self.chance(0.4) else self.cortex())[None]

    def louder_brain(self) -> Source:
        waves, maps = self.brain(int(self.rng.integers(2, 8)))
        waves = ndimage.gaussian_filter1d(waves, self.rate * self.spread(0.003, 0.03), axis=0)
        return self.bursts(waves / waves.std(), 1, 25, 18) * self.uniform(1.5, 5), maps

    def electrode_trouble(self) -> Source:
        """Pops, or a wandering contact, in one electrode."""
        if len(self.sites) > SPARSE_CAP + 1 and self.chance(0.2):  # only its map is no blink's
            width = self.spread(0.03, 0.1)
            bump = self.bumps(
                (0.5, width, 1), (0.5 + 1.5 * width, 1.3 * width, self.uniform(0, 0.6))
            )
            wave = self.scatter(lambda: bump, self.spread(2, 10)) * self.spread(6, 40)
        elif self.chance(0.65):
            t = self.time[: 3 * self.rate]
            pop = np.exp(-t / self.spread(0.04, 0.8)) * (1 - np.exp(-t / self.spread(0.002, 0.02)))
            wave = self.scatter(lambda: pop * self.normal(0.6, 0.7), self.spread(4, 40))
            wave = wave * self.spread(6, 40)
        else:
            wander = self.noise(1 / (1 + (self.hertz / self.spread(0.7, 10)) ** 2))
            wave = self.bursts(wander, 0.5, 15, self.spread(4, 30)) * self.spread(2, 20)
        return wave, np.eye(len(self.sites))[self.rng.integers(len(self.sites))][None]

    def movements(self, eye_maps: Doubles) -> Source:
        """Large waves that are none of the four kinds, even where they have the blinks' map."""
        u, what, sites = self.uniform, self.uniform(), len(self.sites)
        if what < 0.55:  # a knock, a tugged lead, or a turn of the head
            parts = int(self.rng.integers(1, 5))
            smooth = self.noise(1 / (1 + (self.hertz / self.spread(0.7, 5)) ** u(2, 5)), parts)
            waves = self.bursts(smooth, 0.3, 4, self.spread(2, 20)) * self.spread(2, 25)
        elif what < 0.7:  # breathing or sweat
            phase = 2 * np.pi * self.spread(0.15, 0.6) * self.time[:, None] + u(0, 7)
            waves = np.sin(phase) * self.spread(2, 25)
        elif what < 0.85:  # a tremor
            phase = 2 * np.pi * u(7, 14) * self.time[:, None]
            waves = self.bursts(np.sin(phase), 0.5, 3, self.spread(2, 10)) * self.spread(3, 25)
        else:  # static
            spike = self.bumps((0.1, self.spread(0.004, 0.014), self.rng.choice([-1, 1])))
            waves = self.scatter(lambda: spike * u(0.7, 1.3), self.spread(2.5, 9))
            waves = waves * self.spread(6, 100)
        if what > 0.55 and self.chance(0.5):
            return waves, eye_maps[:1]
        shape = waves.shape[1], sites
        return waves, self.normal(self.normal(0, 0.5), 0.5, shape) * self.rng.random(shape) ** u(
            0, 3
        )

    def eye_maps(self) -> Doubles:
        """Of the eyes' dipoles as they turn up, move forward and turn sideways."""
        eye, falloff = self.normal([0.36, 0.78, -0.42], 0.05), self.uniform(1.2, 2.6)
        left, right = eye * [-1, 1, 1], eye
        moments = self.normal([[0, 0.5, 1], [0, 1, 0.3], [1, 0, 0]], 0.15)
        balance = self.uniform(0.4, 0.6)
        maps = [
            balance * self.dipole(left, m, falloff) + (1 - balance) * self.dipole(right, m, falloff)
            for m in moments
        ]
        if self.chance(0.3):
            temple, width = self.normal([0.65, 0.7, -0.3], 0.08), self.uniform(0.6, 1.1)
            maps[2] = (self.patch(temple, width) - self.patch(temple * [-1, 1, 1], width)) / 2
        return 1.6 * np.array(maps)

    def blinks(self, eye_maps: Doubles, donors: list[Donor], genuine: bool) -> Source:
        """A donor's or simulated ones, alone or in trains.

        Unless `genuine`, each looks like a blink, but together they go both ways as movements do,
        or keep time as T waves do.
        """
        maps, pace, bell = eye_maps[:2], self.spread(0.45, 1.9), self.chance(0.3)
        donor = donors[self.rng.integers(len(donors))] if donors and self.chance(0.6) else None
        if donor:
            near = (norm(self.sites[:, None] - donor.sites, axis=2) + 0.01) ** -4
            maps = (
                donor.maps @ (near / near.sum(1, keepdims=True)).T * [[1], [self.rng.integers(3)]]
            )
        # A lid that lingers adds a slower wave to the first.
        linger, delay = self.uniform(0.1, 0.7) * self.chance(0.4), self.uniform(0.03, 0.2)
        recorded, trains = donor and self.chance(0.75), self.rng.choice([0, 0, 0.1, 0.3, 0.8])
        pace *= 0.7 if trains > 0.2 else 1  # a flutter is quick
        apart = max(pace * self.uniform(0.28, 0.5), self.uniform(0.17, 0.25))

        def blink() -> Doubles:
            t = self.time[: 2 * self.rate] / (pace * self.spread(0.85, 1.2))
            if donor and recorded:
                own = self.rng.choice(donor.blinks)
                wave = np.c_[*(np.interp(t * pace**0.4 * RATE, range(len(v)), v) for v in own.T)]
            else:
                lid = (t / 0.11 * np.exp(1 - t / 0.11)) ** self.uniform(2, 5)
                lid = np.sin(np.pi * (t / 0.38).clip(max=1)) ** 2 if bell else lid
                wave = np.c_[lid, self.normal(0.003, 0.0015) * self.rate * np.gradient(lid)]
            slower = ndimage.gaussian_filter1d(wave, delay * self.rate / 2, axis=0)
            share = linger * self.uniform(0.5, 1.5)
            wave = (1 - share / 3) * wave + share * np.roll(slower, int(delay * self.rate), 0)
            if self.chance(trains):
                starts = (np.arange(self.rng.integers(2, 8)) * apart * self.rate).astype(int)
                padded = np.pad(wave, ((0, starts[-1]), (0, 0)))
                wave = sum(np.roll(padded, at, 0) * self.uniform(0.7, 1) for at in starts)
            return wave * self.uniform(0.55, 1.3)

        gap, signs = self.spread(1.5 + 3 * trains, 10), itertools.cycle([1, -1])
        if genuine:
            waves = self.scatter(blink, gap, self.uniform(0.25 * (gap < 2), 0.8))
        elif self.chance(0.6):
            waves = self.scatter(lambda: blink() * next(signs), gap)
        else:
            beat = self.bumps((0.3, self.uniform(0.035, 0.08), 1))[:, None] * [1, 0]
            waves = self.scatter(lambda: beat, self.uniform(0.55, 1.1), self.uniform(0, 0.06))
        if len(self.sites) <= SPARSE_CAP + 1 and self.chance(0.06 if genuine else 0.3):
            maps = maps * (abs(maps[0]) == abs(maps[0]).max())
        return waves * self.spread(3.5, 45), maps

    def gaze(self, gap: float) -> Doubles:
        """Jumps, which are either glances that come back or lasting turns."""
        gaze, at = np.zeros((self.length, 1)), self.rng.integers(5 * self.rate)
        returns, climbs = self.chance(0.6), self.chance(0.1)
        while at < self.length:
            stay = int(self.rate * self.spread(0.3, 1.5))
            turn = self.normal(self.rng.choice([-0.9, 0.9]), 0.3)
            gaze[at:] = gaze[at] + abs(turn) if climbs else turn
            gaze[at + stay :] *= not returns
            at += stay + int(self.rate * gap * self.spread(0.3, 2))
        gaze[-2 * self.rate :] *= np.linspace(1, 0, 2 * self.rate)[:, None]
        return ndimage.gaussian_filter1d(gaze, self.rate * self.spread(0.003, 0.02), axis=0)

    def saccades(self, eye_maps: Doubles) -> Source:
        """Sideways, and at times up and down too, or only so."""
        what, size = self.uniform(), self.spread(3, 20)
        sideways, up = self.gaze(self.spread(0.7, 6)), self.gaze(self.spread(2, 12))
        return np.c_[sideways * (what > 0.12), up * (what < 0.3)] * size, eye_maps[[2, 0]]

    def muscles(self, tonic: bool = False) -> Source:
        """Bursts in up to eight muscles at once, or else a steady tone that has to stay."""
        parts, rim = int(self.rng.integers(1, 9)), SCALP[SCALP[:, 2] < 0.35]
        centres = [self.rng.choice(rim if self.chance(0.6) else self.sites) for _ in range(parts)]
        distances = norm(self.sites - self.normal(centres, 0.12)[:, None], axis=2)
        maps = (1 + (distances / self.spread(0.25, 0.7)) ** 2) ** -self.uniform(1.5, 4, (parts, 1))
        rise = np.hypot(1, (self.spread(10, 35) / (self.hertz + 0.01)) ** self.uniform(1.5, 6))
        waves = self.noise(1 / rise / np.hypot(1, (self.hertz / self.spread(40, 150)) ** 6), parts)
        waves *= np.exp(self.uniform(0, 0.5) * self.noise(1.0 * (self.hertz < 25), parts))
        if tonic:
            swell = np.exp(self.uniform(0, 0.3) * self.noise(1.0 * (self.hertz < 0.5)))
            return waves * swell * self.spread(0.1, 1.2), maps
        on = self.scatter(
            lambda: self.taper(0.3, 4) * self.spread(0.5, 1.4, parts), self.spread(4, 16)
        )
        return waves * on * self.spread(1.5, 14), maps

    def qrs(self, width: float) -> Doubles:
        q, s = self.uniform(-0.25, 0), self.uniform(-0.6, 0)
        return self.bumps(
            (0.3 - 2.2 * width, width, q), (0.3, width, 1), (0.3 + 2.5 * width, width, s)
        )

    def heart(self) -> Source:
        u = self.uniform
        peak = self.qrs(u(0.007, 0.016))
        p_and_t = self.bumps((0.14, 0.025, u(0, 0.12)), (u(0.5, 0.62), 0.05, u(-0.1, 0.35)))
        beat = np.c_[peak + p_and_t, np.gradient(peak) * self.rate / RATE][: self.rate]

        def one_beat() -> Doubles:
            late = u()  # a beat falls between two samples
            return (late * beat[:-1] + (1 - late) * beat[1:]) * u(0.85, 1.15)

        axes = self.normal(size=(2, 3))
        maps = axes / norm(axes, axis=1, keepdims=True) @ self.sites.T
        if self.chance(0.4):
            maps[0] = self.patch(axes[0] / norm(axes[0]), u(1, 1.8)) - self.patch(
                axes[1], u(1, 1.8)
            )
        size = self.spread(1.5, 8 if self.chance(0.75) else 50) * np.array([[1], [u(0, 0.3)]])
        return self.scatter(one_beat, u(0.5, 1.2), u(0.02, 0.1)), maps * size
