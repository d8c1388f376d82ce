"""A whole new cell: EASI with one learned number, the age at which its step has halved."""

from dataclasses import dataclass

import torch
from torch import nn

from suresep_train.cells import Cell
from suresep_train.cells.sample.cascade import Cascade
from suresep_train.cells.sample.config import SampleConfig
from suresep_train.cells.sample.task import SampleTask


@dataclass(frozen=True)
class ToyConfig(SampleConfig):
    recursion: str = "easi"
    nonlinearity: tuple[str, ...] = ("cubic",)
    rate: float = 0.01  # the first step
    half_life: float = 3000.0  # where training starts

    name = "toy"


class Cooling(nn.Module):
    def __init__(self, config):
        super().__init__()
        self.rate = config.rate
        self.log_half_life = nn.Parameter(torch.tensor(config.half_life).log())

    def forward(self, age, pace=None):
        return self.rate / (1 + age / self.log_half_life.exp())


class Toy(Cascade):
    def __init__(self, config):
        super().__init__(config)
        self.layer.rate = Cooling(config)


TOY = Cell("toy", family="sample", version=1, config=ToyConfig, module=Toy, task=SampleTask)
