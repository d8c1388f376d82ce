"""Training the default model on simulated streams, or on a user's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy.linalg import block_diag
from torch import Tensor

from suresep_train.cells.block.cell import BlockCell
from suresep_train.cells.block.constants import BLOCK
from suresep_train.cells.block.pool import Draw, Pool
from suresep_train.recordings.remix import Remixer
from suresep_train.settings import Settings, options_as
from suresep_train.simulation.episodes import simulated
from suresep_train.simulation.scene import Episode, Scene, staged

DECIBELS = -10 / np.log(10)  # from the natural log of an error
TRAINING, VALIDATION = 0, 1
REHEARSED = 0.25  # of a user's streams are simulated, so that the model still follows change
POOL_SOURCES = 80  # in a batch of a user's streams
SAMPLES_A_SOURCE, MAX_SAMPLES = 300, 65536  # the range of their longest


@dataclass(frozen=True)
class Options:
    """Each pool is [streams, channels, sources]. Steps take the training pools in turn."""

    pools: list[list[int]] = field(default_factory=lambda: [[16, 4, 4]])
    validation_pools: list[list[int]] = field(default_factory=lambda: [[16, 4, 4]])
    longest: int = 65536  # samples in a stream
    depth: int = 16  # layers that a gradient passes through
    ceiling: float = 1.0  # on the risk. A higher one rewards progress on streams still mixed
    validation_rounds: int = 6  # of `depth` layers
    constants: dict[str, float] = field(default_factory=dict)  # in training, if not the cell's


@contextmanager
def _without_subnormals() -> Iterator[None]:
    """Subnormals are slow. The setting is the whole thread's, so it must not outlast the call."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


class BlockTask:
    def __init__(
        self, model: BlockCell, settings: Settings, draw: Draw = simulated, check: Draw = simulated
    ) -> None:
        """`draw` makes the training streams, and `check` those for validation."""
        self.model, self.settings, self.check = model, settings, check
        self.options = options_as(Options, settings.task)
        self.k = options_as(partial(replace, model.config.constants), self.options.constants)
        self.pools = self._pools(draw, self.options.pools, TRAINING, settings.seed)

    @_without_subnormals()
    def loss(self, step: int) -> Tensor:
        pool = self.pools[step % len(self.pools)]
        return pool.loss(self.model, self.k, self.settings.loss, self.options.ceiling)

    @torch.no_grad()
    @_without_subnormals()
    def validate(self) -> float:
        """Score the same streams each time, by the loss in use: SURE never sees a source."""
        risks = [
            pool.advance(self.model, self.model.config.constants, self.settings.loss)[0].mean()
            for pool in self._pools(self.check, self.options.validation_pools, VALIDATION, 0)
            for _ in range(self.options.validation_rounds)
        ]
        return DECIBELS * torch.stack(risks).mean().item()

    def carried(self) -> dict[str, Tensor]:
        return {
            f"{index}.{name}": tensor
            for index, pool in enumerate(self.pools)
            for name, tensor in pool.carried().items()
        }

    def restore(self, carried: dict[str, Tensor]) -> None:
        for index, pool in enumerate(self.pools):
            pool.restore({name: carried[f"{index}.{name}"] for name in pool.carried()})

    def _pools(self, draw: Draw, sizes: list[list[int]], use: int, seed: int) -> list[Pool]:
        longest, depth = self.options.longest, self.options.depth
        return [
            Pool(draw, (use, seed, index), (streams, channels, sources), longest, depth)
            for index, (streams, channels, sources) in enumerate(sizes)
        ]


def own_task(model: BlockCell, settings: Settings, remixer: Remixer) -> BlockTask:
    """Train on streams as wide and as long as the user's files."""
    pools = [[max(4, POOL_SOURCES // m), channels, m] for channels, m in remixer.sizes]
    length = int(np.median([len(array) for array in remixer.corpus.arrays]))
    longest = min(max(length, *(SAMPLES_A_SOURCE * m for *_, m in pools)), MAX_SAMPLES)
    checks = [[2 * streams, channels, m] for streams, channels, m in pools]
    task = settings.task | {"pools": pools, "validation_pools": checks, "longest": longest}
    draws = (partial(own_episode, part) for part in (remixer, remixer.validation))
    return BlockTask(model, replace(settings, task=task), *draws)


def own_episode(remixer: Remixer, rng: Generator, n: int, channels: int, m: int) -> Episode:
    if not remixer.held_back and rng.random() < REHEARSED:
        return simulated(rng, n, channels, m)
    x, s, mixing, sigma, weights = remixer.draw(rng, n, channels, m)
    if s is not None:
        return staged(rng, Scene(s, mixing, x - s @ mixing.T, weights))
    # With no sources to hand, the whole mixture stands in the probe's place for noise.
    probe = block_diag(np.zeros((m, m)), x.T @ x / n)
    path = np.tile(mixing, (n // BLOCK, 1, 1))
    return Episode(x, path, sigma**2 * np.eye(channels), probe, weights)
