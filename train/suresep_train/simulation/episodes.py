"""Training streams: many kinds of source, noise, length and change."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from suresep_train.cells.block.constants import BLOCK
from suresep_train.simulation.bodies import abdomen, head
from suresep_train.simulation.mishaps import MISHAPS
from suresep_train.simulation.scene import Episode, Scene, staged
from suresep_train.simulation.sources import SOURCES, log_uniform, standard

Array = np.ndarray

PLAIN = ["uniform", "binary", "sine", "laplace", "student", "gamma"]
REAL = ["speech", "heartbeat", "wave", "knocks", "rhythm", "filtered", "ramp", "noise"]
CASTS = [  # share, kinds of source, range of the noise level
    (0.30, PLAIN, (1e-5, 0.03)),
    (0.09, ["uniform"], (1e-5, 0.01)),
    (0.11, ["laplace"], (1e-5, 0.01)),
    (0.12, ["speech"], (1e-5, 0.003)),
    (0.05, ["rhythm", "rhythm", "knocks", "filtered"], (0.003, 0.1)),
    (0.05, ["clicks", "clicks", "clicks", "knocks"], (1e-5, 0.003)),
    (0.17, REAL, (1e-5, 0.01)),
    (0.11, [*PLAIN, *REAL, "clicks"], (1e-4, 0.1)),
]
# Shares of the plain streams.
OVERSAMPLED_SHARE, INTERMITTENT_SHARE, ILL_CONDITIONED_SHARE, MISHAP_SHARE = 0.15, 0.1, 0.08, 0.2


def oversampled(rng: Generator, s: Array) -> Array:
    """By 1.25 to 3, which is as much as the cell's stride leaves."""
    up = int(rng.integers(5, 13))
    return signal.resample_poly(s[: len(s) * 4 // up + 1], up, 4)[: len(s)]


def intermittent(rng: Generator, s: Array) -> Array:
    """Sources that take turns, or that each come and go. All are heard in the first round."""
    (n, m), length = s.shape, int(log_uniform(rng, 300, 4000))
    length = min(length, n // (2 * m))
    turns = n // length + 1
    on = np.eye(m, dtype=bool)[np.arange(turns) % m]
    if m > 4 or rng.random() < 0.6:
        on |= rng.random((turns, m)) < 0.4
    return s * np.repeat(on, length, 0)[:n]


def plain_scene(rng: Generator, n: int, channels: int, m: int) -> Scene:
    _, kinds, noise = CASTS[rng.choice(len(CASTS), p=[cast[0] for cast in CASTS])]
    s = standard(np.stack([SOURCES[kind](rng, n) for kind in rng.choice(kinds, m)], 1))
    if rng.random() < OVERSAMPLED_SHARE:
        s = standard(oversampled(rng, s))
    if rng.random() < INTERMITTENT_SHARE:
        s, noise = standard(intermittent(rng, s)), (1e-4, 0.01)
    level = log_uniform(rng, *((0.01, 0.3) if channels > m else noise))
    weights = np.ones(m)
    if m > 2 and channels == m and rng.random() < 0.06:  # fewer sources than channels
        weights[rng.integers(max(2, m // 2), m) :] = 0
    mixing = rng.normal(size=(channels, m)) * weights / np.sqrt(m)
    if channels == m and rng.random() < ILL_CONDITIONED_SHARE:
        weakest = log_uniform(rng, 0.01, 0.3)
        axes = np.linalg.qr(rng.normal(size=(m, m)))[0]
        mixing, level = axes * np.geomspace(1, weakest, m) @ axes.T @ mixing, level * weakest
    return Scene(s, mixing, level * rng.standard_normal((n, channels), np.float32), weights)


def moving(rng: Generator, mixing: Array, blocks: int) -> Array:
    """A mixing for each block: still, redrawn now and then in whole or part, or turning."""
    path, kind, m = np.tile(mixing, (blocks, 1, 1)), rng.random(), mixing.shape[1]
    sizes = np.linalg.norm(mixing, axis=0) / np.sqrt(len(mixing))
    if kind < 0.24:
        for at in np.sort(rng.integers(blocks // 6, blocks, 1 + blocks // 500)):
            columns = np.arange(m) if rng.random() < 0.7 else rng.choice(m, 1 + m // 4)
            path[at:, :, columns] = (rng.normal(size=mixing.shape) * sizes)[:, columns]
    elif kind < 0.48:
        spin = np.triu(rng.normal(size=(m, m)), 1) * (rng.random((m, m)) < rng.choice([2 / m, 1]))
        speeds, axes = np.linalg.eigh(1j * (spin - spin.T) * np.outer(sizes > 0, sizes > 0))
        speeds *= log_uniform(rng, 3e-4, 1e-2) * 4 / m / (speeds.max() + 1e-9)
        begins = rng.integers(blocks // 2) * (rng.random() < 0.4)
        turns = np.exp(1j * np.outer((np.arange(blocks) - begins).clip(0), speeds))
        path = mixing @ ((axes * turns[:, None]) @ axes.conj().T).real
    return path


def simulated(rng: Generator, n: int, channels: int, m: int) -> Episode:
    kind = rng.random()
    if 4 <= m == channels <= 8 and kind < 0.4 / m:
        return staged(rng, abdomen(rng, n, channels, m))
    if 5 <= m == channels and kind > 0.8 - m / 400:  # the more channels, the likelier it is EEG
        return staged(rng, head(rng, n, channels, m))
    scene = plain_scene(rng, n, channels, m)
    episode = staged(rng, scene, moving(rng, scene.mixing, n // BLOCK))
    if rng.random() < MISHAP_SHARE:
        MISHAPS[rng.integers(len(MISHAPS))](rng, episode.x)
    return episode
