"""The networks' output layers."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from suresep_train.cells.block.gradients import Dense


class Head(nn.Module):
    """Positive knobs, each with its log bounded by its range. Untrained, each is 1."""

    ranges: Tensor

    def __init__(self, inputs: int, ranges: list[float]) -> None:
        super().__init__()
        self.layer = Dense(inputs, len(ranges))
        nn.init.zeros_(self.layer.weight)
        nn.init.zeros_(self.layer.bias)
        self.register_buffer("ranges", torch.tensor(ranges), persistent=False)

    def forward(self, hidden: Tensor) -> Tensor:
        return (self.ranges * softsign(self.layer(hidden))).exp()
