"""Simulated biosignals, which have more sources than channels and so fit no square mixing.

What does not fit in m sources counts as noise of known covariance.
"""

import numpy as np
from numpy.random import Generator
from scipy import signal

from suresep_train.block.scene import Scene, standard
from suresep_train.block.sources import coloured, heart_dipole, log_uniform, rhythm, wander

Array = np.ndarray


def muscle(rng: Generator, n: int, rate: float) -> Array:
    """Band-limited noise whose size is steady, wanders, or comes in bursts."""
    top = min(0.9, log_uniform(rng, 12, 150) * 2 / rate)
    band = signal.lfilter(*signal.butter(2, top), rng.normal(size=n))
    if rng.random() < 0.5:
        band = signal.lfilter([1, -1], [1, top - 1], band)
    effort = wander(rng, n, rate * log_uniform(rng, 0.3, 4))
    bursts = 1 + log_uniform(rng, 1, 6) * (4 * effort - rng.uniform(0, 5)).clip(0, 1)
    return band * (1, np.exp(0.5 * effort), bursts)[rng.integers(3)]


def blinks(rng: Generator, n: int, rate: float) -> Array:
    """Rare smooth pulses over a floor of eye movements. The first comes early."""
    onsets = rng.random(n) < 1 / (rate * log_uniform(rng, 2, 15))
    onsets[rng.integers(min(n, 1500))] = True
    pulse = signal.windows.hann(int(rate * rng.uniform(0.25, 0.5))) ** 2
    pulses = np.convolve(onsets * np.exp(0.3 * rng.normal(size=n)), pulse)[:n]
    return pulses + log_uniform(rng, 0.005, 0.05) * wander(rng, n, rate * 0.2)


def amplified(rng: Generator, s: Array, rate: float, highpass: float) -> Array:
    """Sources as an amplifier and a high-pass filter leave them, at unit power."""
    top = min(0.9, rng.uniform(60, 200) * 2 / rate)
    low = signal.butter(2, highpass * 2 / rate, "highpass", output="sos")
    return standard(
        signal.sosfilt(np.vstack([signal.butter(4, top, output="sos"), low]), s, axis=0)
    )


def abdomen(rng: Generator, n: int, channels: int, m: int) -> Scene:
    """A weak heart beside a strong one. Every size is relative to the fetus."""
    rate = rng.choice([250, 500, 1000, 1000, 1000])
    slow, fast = rng.uniform(0.5, 0.95), rng.uniform(0.33, 0.5)
    mother = heart_dipole(rng, n, slow * rate, rng.uniform(0.008, 0.016) / slow, 4)
    fetus = heart_dipole(rng, n, fast * rate, rng.uniform(0.0035, 0.008) / fast, 2)
    hum = np.exp(2j * np.pi * 50 / rate * np.arange(n))
    muscles = [muscle(rng, n, rate) for _ in range(m - 3 + channels)]
    s = np.column_stack([fetus[:, 0], mother, *muscles, fetus[:, 1], hum.real, hum.imag])
    s = amplified(rng, s, rate, log_uniform(rng, 0.5, 5))

    def spread(*sizes: float) -> Array:
        return rng.normal(size=(channels, len(sizes))) * sizes

    second, mains = log_uniform(rng, 0.4, 5), log_uniform(rng, 0.005, 0.7)
    third = second * log_uniform(rng, 0.06, 0.5)
    first = max(1.3 * second, log_uniform(rng, 1.2, 10) ** rng.choice([1, 1, 2]))
    maternal = spread(first, second, third, third * rng.uniform(0.1, 0.5))
    shared = spread(*(log_uniform(rng, 0.1, 1.2) for _ in range(m - 3)))
    own = np.diag(log_uniform(rng, 0.1, 0.7) * np.exp(0.5 * rng.normal(size=channels)))
    weak = spread(rng.uniform(0.05, 0.5), mains, 0.3 * mains)
    mixing = np.hstack([spread(1), maternal, shared, own, weak])
    floor = log_uniform(rng, 0.003, 0.1) * rng.normal(size=(n, channels))
    # The mother's leads depend on each other, so only the fetus is scored. Her beats peak twice
    # as high as noise of the same power, and pass for its beats, so they count four times.
    noise, weights = s[:, m:] @ mixing[:, m:].T + floor, 2 * m * np.eye(m)[0]
    return Scene(s[:, :m], mixing[:, :m], noise, weights, 3 * maternal @ maternal.T)


def head(rng: Generator, n: int, channels: int, m: int) -> Scene:
    """Blinks and a few strong rhythms among many weak ones, with overlapping scalp maps."""
    rate, extra = rng.choice([128, 250]), 3 + m // 2
    arousal = np.exp(rng.uniform(0, 0.4) * wander(rng, n, rate * log_uniform(rng, 0.5, 5)))
    kinds = [rhythm, rhythm, lambda rng, n: coloured(rng, muscle(rng, n, rate))]
    brain = [kinds[rng.integers(3)](rng, n) * arousal for _ in range(m + extra - 1)]
    s = amplified(rng, np.column_stack([blinks(rng, n, rate), *brain]), rate, rng.uniform(0.3, 1.5))
    sizes = np.append(log_uniform(rng, 0.3, 3), np.arange(1, m + extra) ** -rng.uniform(0.3, 0.9))
    overlap = np.linalg.qr(rng.normal(size=(channels, channels)))[0]
    overlap *= np.arange(1, channels + 1) ** -rng.uniform(0, 0.8)
    mixing = overlap @ rng.normal(size=(channels, m + extra)) * sizes
    floor = log_uniform(rng, 0.003, 0.05) * rng.normal(size=(n, channels))
    weights = 1.5 * m * np.append([0.6, 0.2, 0.2], np.zeros(m - 3))
    return Scene(s[:, :m], mixing[:, :m], s[:, m:] @ mixing[:, m:].T + floor, weights)
