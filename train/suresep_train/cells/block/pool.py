"""A batch of training streams, each at its own age, with state carried between steps.

They have no snapshot to return to, so the network must cope with each mishap itself. Every row is
learned from, whatever the stride: a stream stands for a signal that is already decimated.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from suresep_train.cells.block.cell import BlockCell, waiting
from suresep_train.cells.block.constants import BLOCK, ROWS, WINDOW, Constants
from suresep_train.cells.block.gradients import clipped_mean, copies
from suresep_train.cells.block.risk import log_risk
from suresep_train.cells.block.state import geometry, pack, state_size, unpack
from suresep_train.simulation.scene import Episode
from suresep_train.simulation.sources import log_uniform

Draw = Callable[[Generator, int, int, int], Episode]  # from samples, channels and sources


class Pool:
    def __init__(
        self,
        draw: Draw,
        seed: tuple[int, ...],
        sizes: tuple[int, int, int],
        longest: int,
        depth: int,
    ) -> None:
        """`sizes` counts streams, channels and sources. Gradients pass through `depth` layers."""
        self.draw, self.seed, self.longest, self.depth = draw, seed, longest, depth
        streams, channels, sources = sizes
        self.channels, self.sources, self.shape = channels, sources, geometry(channels, sources)
        self.margin = (depth + 1) * WINDOW
        self.x = torch.zeros(streams, ROWS + longest + self.margin, channels)
        self.mixing = torch.zeros(streams, (longest + self.margin) // BLOCK, channels, sources)
        self.noise = torch.zeros(streams, channels, channels).double()
        self.probe = torch.zeros(streams, channels + sources, channels + sources).double()
        self.weights, self.end = torch.zeros(streams, sources), torch.zeros(streams).long()
        # These three are all that a resumed run needs.
        self.episode = torch.arange(streams)
        self.position = torch.zeros(streams).long()
        self.state = torch.zeros(streams, state_size(channels, sources))
        for stream in range(streams):
            self._start_episode(stream, stream)

    def carried(self) -> dict[str, Tensor]:
        return {"episode": self.episode, "position": self.position, "state": self.state}

    def restore(self, carried: dict[str, Tensor]) -> None:
        for stream, number in enumerate(carried["episode"].tolist()):
            self._start_episode(stream, number)
        self.position, self.state = carried["position"].clone(), carried["state"].clone()

    def loss(self, cell: BlockCell, k: Constants, loss: str, ceiling: float) -> Tensor:
        with copies(cell, len(self.x)) as stacks:
            risks, memory = self.advance(cell, k, loss, ceiling)
        # Forgetting costs for as long as the memory was, but a gradient sees only `depth` layers.
        return clipped_mean((risks * (1 + memory / 4096).sqrt()).mean(0), stacks, cell)

    def advance(
        self, cell: BlockCell, k: Constants, loss: str, ceiling: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """Run `depth` layers. Return the log risk and the memory, as (layers, streams)."""
        streams, state = torch.arange(len(self.x))[:, None], self.state
        unmixings, middles, memories = [], [], []
        for _ in range(self.depth):
            window = self.x[streams, self.position[:, None] + torch.arange(ROWS)]
            before = unpack(state, self.channels, self.sources)
            learned, span, *_ = cell.learn(window, before, self.shape, k)
            state = pack(learned)
            if span.hold.any():
                state = torch.where(span.hold[:, 0], pack(waiting(before, span)), state)
                learned = unpack(state, self.channels, self.sources)
            hop = learned.hop[:, 0, 0].detach().nan_to_num(BLOCK).long()
            unmixings.append(learned.unmixing)
            memories.append(learned.memory[:, 0, 0].detach())
            middles.append((self.position + hop // 2) // BLOCK)
            self.position = self.position + hop
        mixing = self.mixing[streams.T, torch.stack(middles)]
        self.state = state.detach().clone()
        unmixing = torch.stack(unmixings).nan_to_num()
        risks = log_risk(loss, unmixing, mixing, self.noise, self.probe, ceiling)
        risks = (risks * self.weights).mean(-1)
        over = (self.position >= self.end) | ~self.state.isfinite().all(1)
        self.noise, self.probe = self.noise.clone(), self.probe.clone()  # backward needs the old
        self.weights = self.weights.clone()
        for stream in over.nonzero()[:, 0].tolist():
            self._start_episode(stream, int(self.episode.max()) + 1)
        return risks, torch.stack(memories).nan_to_num()

    def _start_episode(self, stream: int, number: int) -> None:
        rng = np.random.default_rng([*self.seed, number])
        end = int(log_uniform(rng, 150 * self.sources, self.longest)) // BLOCK * BLOCK
        episode = self.draw(rng, end + self.margin, self.channels, self.sources)
        self.x[stream, ROWS : ROWS + len(episode.x)] = torch.as_tensor(episode.x)
        self.mixing[stream, : len(episode.mixing)] = torch.as_tensor(episode.mixing)
        self.noise[stream] = torch.as_tensor(episode.noise)
        self.probe[stream] = torch.as_tensor(episode.probe)
        self.weights[stream] = torch.as_tensor(episode.weights)
        self.episode[stream], self.end[stream], self.state[stream] = number, end, 0
        self.position[stream] = BLOCK * (1 + 3 * self.sources // (2 * BLOCK))
