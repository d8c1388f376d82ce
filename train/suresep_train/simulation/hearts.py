"""Simulated hearts: rhythms, and a moving dipole as electrodes see it.

A beat is a sum of Gaussians in each dimension, after R. Sameni, G. Clifford, C. Jutten and
M. Shamsollahi, "Multichannel ECG and noise modeling", 2007. Times are in seconds.
"""

import numpy as np
from scipy import ndimage

RATE = 250
DIMENSIONS = 5  # a dipole's three, and two weaker ones, since a heart is no point
_TABLE_STEP = 0.001
_TABLE = np.arange(-0.36, 0.62, _TABLE_STEP)  # from the R wave

Array = np.ndarray


class Draws:
    """Random numbers and slow random signals, for a recording of one length."""

    def __init__(self, rng: np.random.Generator, seconds: float) -> None:
        self.rng, self.seconds = rng, seconds
        self.uniform, self.normal = rng.uniform, rng.normal
        self.times = np.arange(round(seconds * RATE)) / RATE

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def scale(self, low: float, high: float, *shape: int) -> Array:
        """Uniform in its logarithm."""
        return np.exp(self.uniform(np.log(low), np.log(high), shape))

    def wander(self, seconds: float | Array) -> Array:
        """A signal of about unit size that changes in this time."""
        knots = self.normal(size=int(self.seconds / seconds) + 3)
        return np.interp(self.times / seconds + self.rng.random(), np.arange(len(knots)), knots)

    def episode(self, shortest: float, longest: float) -> Array:
        middle = self.uniform(0, self.seconds)
        return np.abs(self.times - middle) < self.scale(shortest, longest) / 2


def rhythm(d: Draws, per_minute: float, limits: tuple[float, float], jitter: float) -> Array:
    """Beats whose rate wanders, and at times falls or rises for a while, slowly or at once."""
    log = d.scale(0.003, 0.06) * d.wander(d.scale(1.5, 8))
    if d.chance(0.25):  # with breathing
        log += d.scale(0.01, 0.1) * np.sin(2 * np.pi * d.times / d.uniform(1.3, 5))
    if d.chance(0.1):
        log += d.uniform(-0.2, 0.2) * np.tanh((d.times - d.uniform(0, d.seconds)) / d.scale(0.3, 4))
    if d.chance(0.3):
        distance = (d.times - d.uniform(0, d.seconds)) / d.scale(0.8, 12)
        log += d.uniform(-0.8, 0.3) * np.exp(-(distance**2))
    cycles = np.cumsum(np.clip(per_minute * np.exp(log), *limits)) / (60 * RATE)
    beats = np.interp(np.arange(d.rng.random(), cycles[-1]), cycles, d.times)
    steps = d.scale(jitter / 5, 1.5 * jitter) * d.normal(size=len(beats))
    beats = np.sort(beats + (steps / 2 if d.chance(0.5) else np.cumsum(steps)))
    return beats[(beats > 0) & (beats < d.seconds)]


def premature(d: Draws, beats: Array, which: Array) -> Array:
    return beats - which * np.diff(beats, prepend=beats[0]) * d.uniform(0.15, 0.35)


def beat_shape(d: Draws, width: float, waves: float) -> Array:
    """One beat, (DIMENSIONS, times). Its QRS's width and its waves' spacing are 1 in an adult."""
    qrs = np.r_[d.uniform(-0.034, -0.014), 0, d.uniform(0.014, 0.036), d.uniform(-0.04, 0.04, 4)]
    p_wave = d.uniform(-0.19, -0.11) + np.array([-0.015, 0.015, d.uniform(-0.03, 0.03)])
    t_wave = d.uniform(0.19, 0.3) + np.array([-0.03, 0.02])
    centres = np.r_[qrs * width, p_wave * waves, t_wave * waves]
    qrs_widths = width * np.r_[d.uniform(0.006, 0.014, 3), d.uniform(0.003, 0.009, 4)]
    wave_widths = waves * d.uniform(0.6, 1.4, 5) * [0.018, 0.018, 0.008, 0.05, 0.03]
    widths = np.r_[qrs_widths, wave_widths]
    notches = d.scale(0.015, 0.35) * d.scale(0.3, 1.5, 4)
    qrs_sizes = np.r_[d.uniform(0.1, 0.6), 1, d.uniform(0.2, 0.9), notches]
    sizes = np.r_[qrs_sizes, d.scale(0.3, 1.5, 5) * [0.1, 0.1, 0.03, 0.2, 0.2]]
    axes = d.normal(size=(DIMENSIONS, len(sizes))) * np.array([1, 0.7, 0.4, 0.1, 0.05])[:, None]
    axes[0, :3] = np.array([-1, 1.5, -1]) + 0.4 * d.normal(size=3)

    def shape(shift: float) -> Array:
        bumps = np.exp(
            -0.5 * np.minimum((_TABLE + shift - centres[:, None]) / widths[:, None], 9) ** 2
        )
        return ndimage.gaussian_filter1d((axes * sizes) @ bumps, 1.6)  # against aliasing

    # The beat's time is the centre of its slope's energy, which is all that a detector can know.
    energy = (np.gradient(shape(0), axis=1) ** 2).sum(0) * (np.abs(_TABLE) < 0.07 * width)
    beat = shape(float(energy @ _TABLE / energy.sum()))
    return beat / np.linalg.norm(beat, axis=0).max()


def heart(d: Draws, beats: Array, shape: Array, channels: int, motion: float | Array) -> Array:
    """The beats through leads that change with breathing, with posture and from beat to beat."""
    stretch = 1 + d.scale(0.002, 0.025) * d.normal(size=(len(beats), 1))
    samples = np.rint(beats * RATE).astype(int)[:, None] + np.arange(-80, 140)
    place = ((samples / RATE - beats[:, None]) * stretch - _TABLE[0]) / _TABLE_STEP
    index = place.astype(int).clip(0, len(_TABLE) - 2)
    pieces = shape.T[index] + np.diff(shape).T[index] * (place - index)[..., None]
    breath = np.sin(2 * np.pi * d.uniform(0.15, 0.45) * beats + d.uniform(0, 7))
    posture = np.interp(beats, d.times, d.wander(d.scale(6, 40))) * d.scale(0.3, 2)
    changes = np.c_[breath, posture, 0.2 * d.normal(size=(len(beats), 2))]
    turns = 0.6 * d.normal(size=(4, DIMENSIONS, DIMENSIONS))
    turns += d.normal(size=(4, 1, 1)) * np.eye(DIMENSIONS)
    leads = d.normal(size=(channels, DIMENSIONS))
    leads[:, 0] += d.chance(0.5) * d.uniform(0, 3)  # a shared reference
    drift = leads @ turns + d.scale(0.1, 1) * d.normal(size=(4, channels, DIMENSIONS))
    seen = (leads + motion * np.tensordot(changes, drift, 1)) @ pieces.swapaxes(1, 2)
    seen /= max(np.sqrt(np.mean(leads[:, 0] ** 2)), 0.7)
    rows = np.clip(samples + 1, 0, len(d.times) + 1).ravel()
    sums = [np.bincount(rows, lead.ravel(), len(d.times) + 2) for lead in seen.swapaxes(0, 1)]
    return np.stack(sums)[:, 1:-1]
