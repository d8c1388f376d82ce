"""Output layers that give way to trained constants when the signal does not fit the model."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from suresep_train.block.gradients import Dense
from suresep_train.block.linalg import over_pairs
from suresep_train.block.state import Geometry, State

# Each knob's log is bounded by its range, and starts from a second value under caution.
# None leaves a knob to the network throughout.
Table = list[tuple[float, float | None]]


def caution(s: State, shape: Geometry) -> Tensor:
    """Near 1 while smooth outputs are loud together, as the leads of one heart are.

    Separating such signals by their quiet moments, which is best for independent ones, leaves
    one's peaks in another.
    """
    together = 50 * (over_pairs(s.dependence, shape) - 1.12)
    # White outputs, whose roughness is a half, are loud together only while they are still mixed.
    roughness = s.power[..., :1] / s.power.sum(-1, keepdim=True).clamp_min(1e-20)
    smooth = 50 * (0.33 - roughness.mean(-2, keepdim=True))
    return torch.minimum(together, smooth).sigmoid().detach()


class Head(nn.Module):
    """Positive knobs. Untrained and without caution, each is 1."""

    ranges: Tensor
    yields: Tensor

    def __init__(self, inputs: int, table: Table) -> None:
        super().__init__()
        ranges = torch.tensor([size for size, _ in table])
        share = torch.tensor([start or 0.0 for _, start in table]) / ranges
        self.cautious = nn.Parameter((share / (1 - share.abs()))[None])
        self.layer = Dense(inputs, len(table))
        nn.init.zeros_(self.layer.weight)
        nn.init.zeros_(self.layer.bias)
        yields = torch.tensor([float(start is not None) for _, start in table])
        self.register_buffer("ranges", ranges, persistent=False)
        self.register_buffer("yields", yields, persistent=False)

    def forward(self, hidden: Tensor, caution: Tensor) -> Tensor:
        bold = self.layer(hidden)
        blend = bold + (self.cautious - bold) * (caution * self.yields)
        return (self.ranges * softsign(blend)).exp()
