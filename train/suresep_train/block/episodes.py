"""Training streams: many kinds of source, noise, length and change."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import signal

from suresep_train.block.sources import SOURCES, heart_dipole, log_uniform, wander
from suresep_train.block.state import BLOCK

Array = np.ndarray
PROBE = 4096


@dataclass
class Scene:
    """Sources of unit power, how they are mixed at first, and the noise in the channels."""

    sources: Array  # (n, m)
    mixing: Array  # (l, m)
    noise: Array  # (n, l)
    weights: Array  # (m,): each source's share of the loss


@dataclass
class Episode:
    x: Array  # (n, l)
    mixing: Array  # (blocks, l, m)
    noise: Array  # (l, l): the known covariance of the noise
    probe: Array  # (m + l, m + l): sample covariance of held-out sources and noise
    weights: Array


PLAIN = ["uniform", "binary", "sine", "laplace", "student", "gamma"]
REAL = ["speech", "heartbeat", "wave", "knocks", "rhythm", "filtered", "ramp", "noise"]
CASTS = [  # share, kinds of source, range of the noise level
    (0.33, PLAIN, (1e-5, 0.03)),
    (0.09, ["uniform"], (1e-5, 0.01)),
    (0.11, ["laplace"], (1e-5, 0.01)),
    (0.12, ["speech"], (1e-5, 0.003)),
    (0.05, ["rhythm", "rhythm", "knocks", "filtered"], (0.003, 0.1)),
    (0.18, REAL, (1e-5, 0.01)),
    (0.12, PLAIN + REAL, (1e-4, 0.1)),
]


def standard(s: Array) -> Array:
    centred = s - s.mean(0)
    return centred / (centred.std(0) + 1e-12)


def plain_scene(rng: Generator, n: int, channels: int, m: int) -> Scene:
    _, kinds, noise = CASTS[rng.choice(len(CASTS), p=[cast[0] for cast in CASTS])]
    s = standard(np.stack([SOURCES[kind](rng, n) for kind in rng.choice(kinds, m)], 1))
    level = log_uniform(rng, *((0.01, 0.3) if channels > m else noise))
    weights = np.ones(m)
    if m > 2 and channels == m and rng.random() < 0.06:  # fewer sources than channels
        weights[rng.integers(max(2, m // 2), m) :] = 0
    mixing = rng.normal(size=(channels, m)) * weights / np.sqrt(m)
    return Scene(s, mixing, level * rng.standard_normal((n, channels), np.float32), weights)


def muscle(rng: Generator, n: int, rate: float) -> Array:
    """Band-limited noise whose size is steady, wanders, or comes in bursts."""
    top = min(0.9, log_uniform(rng, 12, 150) * 2 / rate)
    band = signal.lfilter(*signal.butter(2, top), rng.normal(size=n))
    if rng.random() < 0.5:
        band = signal.lfilter([1, -1], [1, top - 1], band)
    effort = wander(rng, n, rate * log_uniform(rng, 0.3, 4))
    bursts = 1 + log_uniform(rng, 1, 6) * (4 * effort - rng.uniform(0, 5)).clip(0, 1)
    return band * rng.choice([np.ones(n), np.exp(0.5 * effort), bursts])


def abdomen_scene(rng: Generator, n: int, channels: int, m: int) -> Scene:
    """A weak heart beside a strong one. What does not fit in m sources counts as noise."""
    rate = rng.choice([250, 500, 1000, 1000, 1000])
    slow, fast = rng.uniform(0.5, 0.95), rng.uniform(0.33, 0.5)
    mother = heart_dipole(rng, n, slow * rate, rng.uniform(0.008, 0.016) / slow, 3)
    fetus = heart_dipole(rng, n, fast * rate, rng.uniform(0.0035, 0.008) / fast, 2)
    hum = np.exp(2j * np.pi * 50 / rate * np.arange(n))
    muscles = [muscle(rng, n, rate) for _ in range(m - 3 + channels)]
    s = np.column_stack([fetus[:, 0], mother, *muscles, fetus[:, 1], hum.real, hum.imag])
    amplifier = signal.butter(4, min(0.9, rng.uniform(80, 200) * 2 / rate), output="sos")
    if rng.random() < 0.8:
        highpass = signal.butter(2, rng.uniform(1, 4) * 2 / rate, "highpass", output="sos")
        amplifier = np.vstack([amplifier, highpass])
    s = standard(signal.sosfilt(amplifier, s, axis=0))

    def spread(*sizes: float) -> Array:
        return rng.normal(size=(channels, len(sizes))) * sizes

    # Every size is relative to the fetus.
    second, mains = log_uniform(rng, 0.3, 6), log_uniform(rng, 0.005, 0.7)
    maternal = (
        max(2 * second, log_uniform(rng, 2, 40)),
        second,
        second * log_uniform(rng, 0.03, 0.4),
    )
    shared = [log_uniform(rng, 0.1, 1.5) for _ in range(m - 3)]
    own = np.diag(log_uniform(rng, 0.1, 0.8) * np.exp(0.5 * rng.normal(size=channels)))
    weak = rng.uniform(0.05, 0.4), mains, 0.3 * mains
    mixing = np.hstack([spread(1, *maternal, *shared), own, spread(*weak)])
    noise = s[:, m:] @ mixing[:, m:].T + log_uniform(rng, 0.003, 0.1) * rng.normal(
        size=(n, channels)
    )
    # The mother's leads depend on each other, so no separator can tell them apart.
    return Scene(s[:, :m], mixing[:, :m], noise, 2 * m * np.eye(m)[0])


def moving(rng: Generator, mixing: Array, blocks: int) -> Array:
    """A mixing for each block: still, redrawn now and then in whole or part, or turning."""
    path, kind, m = np.tile(mixing, (blocks, 1, 1)), rng.random(), mixing.shape[1]
    sizes = np.linalg.norm(mixing, axis=0) / np.sqrt(len(mixing))
    if kind < 0.22:
        for at in np.sort(rng.integers(blocks // 6, blocks, 1 + blocks // 500)):
            columns = np.arange(m) if rng.random() < 0.7 else rng.choice(m, 1 + m // 4)
            path[at:, :, columns] = (rng.normal(size=mixing.shape) * sizes)[:, columns]
    elif kind < 0.42:
        spin = np.triu(rng.normal(size=(m, m)), 1) * (rng.random((m, m)) < rng.choice([2 / m, 1]))
        speeds, axes = np.linalg.eigh(1j * (spin - spin.T) * np.outer(sizes > 0, sizes > 0))
        speeds *= log_uniform(rng, 3e-4, 1e-2) * min(1, 4 / m) / (speeds.max() + 1e-9)
        begins = rng.integers(blocks // 2) * (rng.random() < 0.4)
        turns = np.exp(1j * np.outer((np.arange(blocks) - begins).clip(0), speeds))
        path = mixing @ ((axes * turns[:, None]) @ axes.conj().T).real
    return path


def staged(rng: Generator, scene: Scene, path: Array) -> Episode:
    """Mix a scene along a path of mixings, and hold a probe out for the loss."""
    (n, channels), m = scene.noise.shape, scene.sources.shape[1]
    x = (scene.sources.reshape(-1, BLOCK, m) @ path.transpose(0, 2, 1)).reshape(n, channels)
    noise = (scene.noise.T @ scene.noise).astype(float) / n
    powers, axes = np.linalg.eigh(noise)
    unseen = rng.normal(size=(PROBE, channels)) * np.sqrt(powers.clip(0)) @ axes.T
    probe = np.column_stack([scene.sources[rng.integers(n, size=PROBE)], unseen])
    return Episode(x + scene.noise, path, noise, probe.T @ probe / PROBE, scene.weights)


def simulated(rng: Generator, n: int, channels: int, m: int) -> Episode:
    if 4 <= m == channels <= 8 and rng.random() < 1 / m:
        scene = abdomen_scene(rng, n, channels, m)
        return staged(rng, scene, np.tile(scene.mixing, (n // BLOCK, 1, 1)))
    scene = plain_scene(rng, n, channels, m)
    return staged(rng, scene, moving(rng, scene.mixing, n // BLOCK))
