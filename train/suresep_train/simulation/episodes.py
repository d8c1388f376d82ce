"""Training streams: many kinds of source, noise, length and change."""

import numpy as np
from numpy.random import Generator

from suresep_train.cells.block.state import BLOCK
from suresep_train.simulation.bodies import abdomen, head
from suresep_train.simulation.scene import Episode, Scene, staged, standard
from suresep_train.simulation.sources import SOURCES, log_uniform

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


def plain_scene(rng: Generator, n: int, channels: int, m: int) -> Scene:
    _, kinds, noise = CASTS[rng.choice(len(CASTS), p=[cast[0] for cast in CASTS])]
    s = standard(np.stack([SOURCES[kind](rng, n) for kind in rng.choice(kinds, m)], 1))
    level = log_uniform(rng, *((0.01, 0.3) if channels > m else noise))
    weights = np.ones(m)
    if m > 2 and channels == m and rng.random() < 0.06:  # fewer sources than channels
        weights[rng.integers(max(2, m // 2), m) :] = 0
    mixing = rng.normal(size=(channels, m)) * weights / np.sqrt(m)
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
        speeds *= log_uniform(rng, 3e-4, 1e-2) * min(1, 4 / m) / (speeds.max() + 1e-9)
        begins = rng.integers(blocks // 2) * (rng.random() < 0.4)
        turns = np.exp(1j * np.outer((np.arange(blocks) - begins).clip(0), speeds))
        path = mixing @ ((axes * turns[:, None]) @ axes.conj().T).real
    return path


def disturb(rng: Generator, x: Array) -> None:
    """A mishap that leaves the mixing as it was: a burst, a step, a ring or a change of gain."""
    at, kind = rng.integers(200, max(400, len(x) - 4000)), rng.integers(5)
    stretch = x[at : at + int(log_uniform(rng, 10, 1000))]
    if kind == 0:
        stretch += log_uniform(rng, 2, 1000) * rng.normal(size=stretch.shape)
    elif kind == 1:
        stretch[:, 0] += log_uniform(rng, 2, 1000) * rng.normal(size=len(stretch))
    elif kind == 2:
        x[at:, 0] += log_uniform(rng, 1, 100)
    elif kind == 3:  # as a notch filter starts up
        time = np.arange(len(x))
        ring = np.sin(rng.uniform(0.2, 2) * time) * np.exp(-time / log_uniform(rng, 15, 150))
        x += np.outer(ring, log_uniform(rng, 3, 200) * rng.normal(size=x.shape[1]))
    else:
        x[:at] *= log_uniform(rng, 0.01, 100)


def simulated(rng: Generator, n: int, channels: int, m: int) -> Episode:
    kind = rng.random()
    if 4 <= m == channels <= 8 and kind < 0.4 / m:
        return staged(rng, abdomen(rng, n, channels, m))
    if 5 <= m == channels and kind > 0.78:
        return staged(rng, head(rng, n, channels, m))
    scene = plain_scene(rng, n, channels, m)
    episode = staged(rng, scene, moving(rng, scene.mixing, n // BLOCK))
    if rng.random() < 0.12:
        disturb(rng, episode.x)
    return episode
