"""Simulated abdominal ECG at 250 Hz: a mother, often a fetus, and all that hides or mimics it.

Sizes are in units of the sensors' own noise.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, io, ndimage, signal

from suresep._support.errors import InputError
from suresep_train.simulation.hearts import RATE, Array, Draws, beat_shape, heart, premature, rhythm

NOISE_RATE, ADULT_RATE = 360, 1000  # Hz, of the two corpora
_BAND = signal.butter(2, 8, "high", fs=RATE, output="sos")  # in which sizes are measured


class Abdomen(NamedTuple):
    x: Array  # (channels, samples), with NaN for a gap
    fetal: Array  # the beats, in samples
    maternal: Array


class Recorded(NamedTuple):
    noises: Sequence[Array] = ()
    adults: Sequence[tuple[Array, Array]] = ()  # leads at ADULT_RATE, and the beats' rows


def recorded_in(folder: Path) -> Recorded:
    """Noise from nstdb/EM.mat and nstdb/MA.mat, and adults' leads from ptb/*.mat."""
    noises, adults = [], []
    for path in (folder / "nstdb" / f"{name}.mat" for name in ("EM", "MA")):
        if not path.is_file():
            raise InputError(f"There is no {path}. docs/fetal-ecg.md lists what --ecg holds.")
        for lead in io.loadmat(path)[path.stem].T.astype(float):
            lead = signal.resample_poly(lead - lead[0], RATE, NOISE_RATE)
            noises.append(lead / (2 * np.median(np.abs(signal.sosfilt(_BAND, lead)))))
    band = signal.butter(2, (8, 40), "band", fs=ADULT_RATE, output="sos")
    for path in sorted(folder.glob("ptb/*.mat")):
        table = max((v for v in io.loadmat(path).values() if np.ndim(v) == 2), key=np.size)
        leads = (table.T if len(table) > len(table.T) else table)[-15:].astype(float)
        leads = signal.sosfiltfilt(signal.butter(4, 90, fs=ADULT_RATE, output="sos"), leads)
        power = ndimage.gaussian_filter1d((signal.sosfiltfilt(band, leads) ** 2).mean(0), 20)
        beats = signal.find_peaks(power, 0.3 * np.percentile(power, 99), distance=300)[0]
        adults.append((leads / np.sqrt(60 * np.median(power[beats])), beats))
    return Recorded(noises, adults)


def random_abdomen(
    rng: np.random.Generator,
    channels: int,
    seconds: float,
    recorded: Recorded,
    absent: float = 0.25,
) -> Abdomen:
    """`absent` is the chance of no fetus."""
    d = Draws(rng, seconds)
    size = float(d.scale(4, 15) if d.chance(0.15) else d.scale(12, 300))
    width = d.uniform(0.8, 1.3) if d.chance(0.7) else d.uniform(0.42, 0.8)  # of her QRS
    x, hers = _mother(d, channels, width, recorded)
    x, beats = size * x, hers[:0] if d.chance(absent) else _fetal_rhythm(d)
    if d.chance(0.025):  # electrodes that are on nobody
        x, hers, beats = 0 * x, hers[:0], beats[:0]
    if len(beats):
        its_width = d.uniform(0.3, 0.72)
        fetal = min(d.scale(2.4, 12 if d.chance(0.65) else 80), size * d.scale(0.3, 0.8))
        if width > 0.7 and d.chance(0.22):  # only its width tells it from her
            its_width, fetal = width * d.uniform(0.33, 0.58), size * d.scale(0.5, 4)
        shape = beat_shape(d, its_width, d.uniform(0.45, 0.7))
        x += fetal * heart(d, beats, shape, channels, d.scale(0.02, 0.25))
    if d.chance(0.06 if len(beats) else 0.25):
        x += _mimic(d, channels, size, hers)
    x += _noise(d, channels, recorded)
    x, lost = _amplifier(d, x)
    if d.chance(0.03 if len(beats) else 0.2):
        x += _ticks(d, channels)
    beats, hers = (t[np.interp(t, d.times, lost) < 0.5] * RATE for t in (beats, hers))
    return Abdomen(x.astype(np.float32), beats, hers)


def _mother(d: Draws, channels: int, width: float, recorded: Recorded) -> tuple[Array, Array]:
    if recorded.adults and d.chance(0.08):
        leads, beats = recorded.adults[int(d.rng.integers(len(recorded.adults)))]
        step = min(d.uniform(0.9, 1.4) * ADULT_RATE, (leads.shape[1] - 1) / d.seconds)
        start = d.uniform(0, leads.shape[1] - step * d.seconds)
        mixed = d.normal(size=(channels, len(leads))) @ leads
        rows = np.arange(leads.shape[1])
        x = np.stack([np.interp(start + step * d.times, rows, lead) for lead in mixed])
        beats = (beats - start) / step
        return x, beats[(beats > 0) & (beats < d.seconds)]
    rate = d.uniform(62, 110) if d.chance(0.62) else d.uniform(110, 155)
    rate = d.uniform(42, 180) if d.chance(0.1) else rate
    beats = rhythm(d, rate, (40, 185), 0.02 * 70 / rate)
    early = d.rng.random(len(beats)) < d.chance(0.1) * d.scale(0.02, 0.15)
    if d.chance(0.04):  # bigeminy or trigeminy
        early = np.arange(len(beats)) % d.rng.integers(2, 4) == 1
    beats, ectopic = premature(d, beats, early), early & d.chance(0.7)
    motion, waves = d.scale(0.015, 0.15), (80 / rate) ** 0.4
    x = heart(d, beats[~ectopic], beat_shape(d, width, waves), channels, motion)
    if ectopic.any():
        wide = beat_shape(d, d.uniform(1.3, 2.6), waves)
        x += d.scale(0.7, 2.5) * heart(d, beats[ectopic], wide, channels, motion)
    if d.chance(0.03):  # a pacemaker, whose spikes the amplifier has widened
        sizes = d.scale(0.3, 4) * d.uniform(0.7, 1.3, len(beats))
        x += _field(d, channels) * _pulses(d, beats - d.uniform(0.03, 0.16), sizes, 0.6)
    return x, beats


def _fetal_rhythm(d: Draws) -> Array:
    rate = float(d.scale(52, 275)) if d.chance(0.35) else d.normal(140, 14)
    beats = rhythm(d, rate, (50, 280), 0.003 if d.chance(0.9) else 0.02)
    if d.chance(0.2):  # decelerations that come and go within a few beats
        distances = (np.arange(len(beats))[:, None] - d.uniform(0, len(beats), 3)) / d.scale(1, 4)
        slowing = (np.exp(-(distances**2)) * d.uniform(0.2, 1, 3)).max(1)
        beats = beats + np.cumsum(slowing * np.diff(beats, prepend=beats[0]))
        beats = beats[beats < d.seconds]
    if d.chance(0.08):
        beats = premature(d, beats, d.rng.random(len(beats)) < d.scale(0.02, 0.15))
    if d.chance(0.13):  # heart block
        is_regular = d.chance(0.6)
        turns = np.arange(len(beats)) if is_regular else d.rng.integers(1000, size=len(beats))
        beats = beats[(turns % d.rng.integers(3, 12) > 0) | (beats < d.uniform(-8, 16))]
    if d.chance(0.15):  # the heart stops, or comes into view
        beats = beats[(beats < d.uniform(0.2, 0.9) * d.seconds) == d.chance(0.75)]
    return beats


def _pulses(d: Draws, times: Array, sizes: Array, width: float | Array, order: int = 0) -> Array:
    """Gaussians or their derivatives, of this width in samples. Under 0.2, each is one sample."""
    train = np.zeros(len(d.times))
    train[np.rint(times * RATE).astype(int).clip(0, len(train) - 1)] = sizes
    train = ndimage.gaussian_filter1d(train, float(width), order=order)
    return train * np.abs(sizes).max(initial=0) / (np.abs(train).max() + 1e-9)


def _ticks(d: Draws, channels: int) -> Array:
    """A device's interference, one sample wide."""
    period = d.uniform(0.25, 1)
    times = np.arange(d.uniform(0, period), d.seconds, period)
    return d.scale(4, 150) * _field(d, channels) * _pulses(d, times, np.ones(len(times)), 0.1)


def _mimic(d: Draws, channels: int, size: float, hers: Array) -> Array:
    """Waves that are too wide for any QRS: footsteps, or ones that follow her beats."""
    times = rhythm(d, d.uniform(80, 170), (60, 190), 0.01)
    height, order = d.scale(3, 2 * size), int(d.rng.integers(2))
    if d.chance(0.2):
        times = hers[:: d.rng.integers(1, 4)] + d.uniform(0.16, 0.3)
    elif d.chance(0.5):
        height = size * d.scale(1, 15)
    waves = _pulses(d, times, d.uniform(0.7, 1.3, len(times)), d.uniform(4.5, 10) + order, order)
    return height * _field(d, channels) * waves


def _coloured(d: Draws, count: int) -> Array:
    """Noises of one random spectrum, each of unit power above 8 Hz."""
    hz = fft.rfftfreq(len(d.times), 1 / RATE)
    gain = (hz + 3) ** d.uniform(-1.7, 0.8) / (1 + (hz / d.scale(35, 150)) ** 4)
    gain *= np.exp(0.4 * np.interp(hz, np.linspace(0, RATE / 2, 9), d.normal(size=9)))
    gain *= np.sqrt(len(d.times) / 2 / np.mean(gain**2 * (hz > 8)))
    white = d.rng.standard_normal((count, 2 * len(hz)), np.float32).view(np.complex64)
    return fft.irfft(white * gain.astype(np.float32), len(d.times))


def _field(d: Draws, channels: int) -> Array:
    """How a disturbance spreads: to one electrode, to the reference, or anyhow."""
    spread = d.normal(size=(channels, 1))
    one = np.arange(channels)[:, None] == d.rng.integers(channels)
    return [one + 0.05 * spread, 1 + 0.1 * spread, spread, spread * abs(spread)][d.rng.integers(4)]


def _noise(d: Draws, channels: int, recorded: Recorded) -> Array:
    x, length = _coloured(d, channels) * d.scale(0.6, 1.6, channels, 1), len(d.times)
    for _ in range(d.rng.integers(5 + channels // 4)):  # muscle and electrode motion
        if recorded.noises and d.chance(0.35):
            source = recorded.noises[int(d.rng.integers(len(recorded.noises)))]
            source = source[d.rng.integers(len(source) - length) :][:length]
        else:
            envelope = np.exp(d.uniform(0, 1.2) * d.wander(d.scale(0.15, 5)))
            source = _coloured(d, 1)[0] * envelope / envelope.mean()
        if d.chance(0.25):
            source = source * d.episode(0.3, 10) * d.scale(1, 8)
        x += _field(d, channels) * (source * d.scale(0.3, 4))
    if d.chance(0.2):  # she strains, and every electrode hears its own muscle
        bursts = np.maximum(d.wander(d.scale(0.3, 4)) - d.uniform(0, 1.2), 0) * d.scale(1, 12)
        x += d.normal(size=(channels, channels)) @ _coloured(d, channels) * (bursts / channels**0.5)
    if d.chance(0.08):  # a cable is pulled
        jolt = ndimage.gaussian_filter1d(_coloured(d, 1)[0] * d.episode(0.1, 4), d.scale(0.5, 5))
        x += _field(d, channels) * jolt * d.scale(20, 3000)
    for _ in range(d.rng.poisson(0.7)):  # spikes, steps and motor units
        times = d.uniform(0, d.seconds, 1 + int(d.scale(0.1, 12) * d.seconds))
        sizes = d.scale(0.3, 1, len(times)) * d.rng.choice([-1, 1], len(times) ** d.chance(0.5))
        pulses = d.scale(2, 40) * _pulses(d, times, sizes, d.scale(0.6, 5), int(d.rng.integers(3)))
        x += _field(d, channels) * (np.cumsum(pulses) / 3 if d.chance(0.2) else pulses)
    if d.chance(0.4):
        hz = d.rng.choice([50, 60]) * (1 + d.uniform(-1, 1) * (0.035 if d.chance(0.3) else 0.002))
        turns = 2 * np.pi * (hz * d.times + d.scale(0.002, 0.03) * d.wander(2))
        swell = d.scale(1, 500) * (1 + d.scale(0.003, 0.1) * d.wander(d.scale(0.5, 5)))
        swell *= 1 + d.chance(0.2) * d.scale(0.3, 5) * d.episode(0.5, 10)
        waves = np.stack([np.sin(turns), np.cos(turns), 0.05 * np.sin(2 * turns)]) * swell
        x += d.normal(size=(channels, 3)) @ waves
    return x


def _amplifier(d: Draws, x: Array) -> tuple[Array, Array]:
    """The leads as they are recorded, mishaps and all, and where nothing of her is in them."""
    channels, lost = len(x), np.zeros(len(d.times), bool)
    later = d.times > d.uniform(0.2, 0.8) * d.seconds
    if d.chance(0.3):  # nearly collinear channels
        x = x + d.scale(1, 20) * x[0] + 0.2 * d.normal(size=x.shape)
    if d.chance(0.3):
        x = signal.sosfiltfilt(signal.butter(1, d.uniform(45, 110), fs=RATE, output="sos"), x)
    if d.chance(0.15):  # a notch that rings after each of her beats
        x = signal.lfilter(*signal.iirnotch(d.rng.choice([50, 60]), d.scale(3, 30), RATE), x)
    if d.chance(0.03):
        x[:, later] *= d.scale(0.1, 5)
    if d.chance(0.03):  # the electrodes are moved
        x[:, later] = np.linalg.qr(d.normal(size=(channels, channels)))[0] @ x[:, later]
    if d.chance(0.03):  # they come off
        lost = later if d.chance(0.6) else d.episode(1, 8)
        x[:, lost] = d.scale(0.3, 300) * _coloured(d, channels)[:, lost]
    if d.chance(0.08 if channels > 2 else 0.03):  # a channel that is no ECG, such as contractions
        hold = int(d.scale(1, 125))
        steps = np.rint(
            d.scale(1, 100) * d.wander(d.scale(1, 20)) + d.scale(0.01, 2) * d.wander(0.1)
        )
        x[d.rng.integers(channels)] = np.repeat(steps[::hold], hold)[: len(steps)]
    if d.chance(0.05):  # her R wave is beyond a channel's range
        lead = x[d.rng.integers(channels)]
        limit = np.percentile(lead, 100 - d.scale(0.1, 1.5))
        lead[lead > limit] = limit if d.chance(0.5) else np.nan
    if d.chance(0.1):
        x[d.rng.integers(channels), d.episode(0.02, 40)] = np.nan
    if d.chance(0.08):  # one gap, or lost packets
        packets = np.repeat(d.rng.random(len(lost)) < d.scale(0.01, 0.1), 5)[: len(lost)]
        gap = d.episode(0.1, 6) if d.chance(0.5) else packets
        x[:, gap], lost = np.nan, lost | ndimage.binary_erosion(gap, iterations=8)
    return x, lost
