"""What happens in real recordings while the mixing stays as it was.

Each mishap spoils the channels in place. Sizes are relative to channels of about unit power.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from suresep_train.simulation.sources import log_uniform, wander

Array = np.ndarray


def _onset(rng: Generator, x: Array) -> int:
    return int(rng.integers(200, max(400, len(x) - 4000)))


def _stretch(rng: Generator, x: Array) -> Array:
    at = _onset(rng, x)
    return x[at : at + int(log_uniform(rng, 10, 1000))]


def _some_channels(rng: Generator, x: Array) -> Array:
    """A mask of one channel or of all."""
    channels = x.shape[1]
    return np.eye(channels)[rng.integers(channels)] if rng.random() < 0.5 else np.ones(channels)


def burst(rng: Generator, x: Array) -> None:
    stretch = _stretch(rng, x)
    stretch += log_uniform(rng, 2, 1000) * rng.normal(size=stretch.shape) * _some_channels(rng, x)


def pause(rng: Generator, x: Array) -> None:
    stretch = _stretch(rng, x)
    stretch[:] = log_uniform(rng, 0.001, 0.1) * rng.normal(size=stretch.shape)


def glitches(rng: Generator, x: Array) -> None:
    rows = x[rng.integers(100) :: int(log_uniform(rng, 60, 1000))]
    rows += log_uniform(rng, 3, 100) * rng.normal(size=rows.shape) * _some_channels(rng, x)


def offset_step(rng: Generator, x: Array) -> None:
    step = log_uniform(rng, 1, 100) * rng.normal(size=x.shape[1])
    x[_onset(rng, x) :] += step * _some_channels(rng, x)


def baseline_wander(rng: Generator, x: Array) -> None:
    size, span = log_uniform(rng, 0.1, 3), log_uniform(rng, 3000, 20000)
    x += size * np.column_stack([wander(rng, len(x), span) for _ in range(x.shape[1])])


def ringing(rng: Generator, x: Array) -> None:
    """As a notch filter starts up."""
    time = np.arange(len(x))
    ring = np.sin(rng.uniform(0.2, 2) * time) * np.exp(-time / log_uniform(rng, 15, 150))
    x += np.outer(ring, log_uniform(rng, 3, 200) * rng.normal(size=x.shape[1]))


def gain_change(rng: Generator, x: Array) -> None:
    x[: _onset(rng, x)] *= log_uniform(rng, 0.05, 20)


MISHAPS: list[Callable[[Generator, Array], None]] = [
    burst,
    pause,
    glitches,
    offset_step,
    baseline_wander,
    ringing,
    gain_change,
]
