"""The MLP that serves every bin and talker, and what its four outputs mean."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from suresep_train.cells.room import bands
from suresep_train.cells.room.constants import BINS, Constants
from suresep_train.cells.room.features import (
    GAINS,
    N_BAND_FEATURES,
    N_BIN_FEATURES,
    OFFSETS,
    Inputs,
)


class Controls(NamedTuple):
    weight: Tensor  # φ
    decay: Tensor  # -log λ
    keep: Tensor  # the mask on the filter's output
    restore: Tensor  # the mask on its residual


def controls(outputs: Tensor, variance: Tensor, age: Tensor, k: Constants) -> Controls:
    """Map the network's `outputs` (4, ...) to controls. Zeros give AuxIVA with Gaussian sources."""
    weight, decay, keep, restore = outputs
    bias = k.decay_bias + k.start_decay_bias * (-age / k.short_start).exp()
    return Controls(
        (k.max_log_weight * (weight / k.max_log_weight).tanh()).exp() / variance,
        k.max_decay * (decay + bias).sigmoid(),
        (keep + k.mask_bias).sigmoid(),
        (restore - k.mask_bias).sigmoid(),
    )


class Network(nn.Module):
    def __init__(self, first: int, second: int) -> None:
        super().__init__()
        self.first = nn.Linear(N_BIN_FEATURES + N_BAND_FEATURES, first)
        self.second = nn.Linear(first, second)
        self.last = nn.Linear(second, len(Controls._fields))
        nn.init.kaiming_normal_(self.first.weight, nonlinearity="linear")
        nn.init.kaiming_normal_(self.second.weight, nonlinearity="relu")
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def layers(self) -> list[Tensor]:
        """Return each weight and bias in turn. The features' gains and offsets are folded in."""
        weight, bias, *later = self.parameters()
        return [weight * GAINS.to(weight), bias + weight @ OFFSETS.to(weight), *later]


def on_sample(features: Tensor, layers: list[Tensor]) -> Tensor:
    """Map `features` (..., features) at a sample of bins to (4, ...), for training."""
    hidden = nn.functional.linear(features, *layers[:2])
    for weight, bias in (layers[2:4], layers[4:]):
        hidden = nn.functional.linear(hidden.relu_(), weight, bias)
    return hidden.movedim(-1, 0)


def on_frame(inputs: Inputs, layers: list[Tensor]) -> Tensor:
    """Run on all bins, to (4, K, F). The band features pass the first layer once a band."""
    of_bins, of_bands = layers[0].split([N_BIN_FEATURES, N_BAND_FEATURES], 1)
    context = torch.addmm(layers[1][:, None], of_bands, inputs.in_bands.flatten(1))
    context = context.reshape(-1, len(bands.INTERPOLATION)) @ bands.INTERPOLATION
    hidden = torch.addmm(context.reshape(len(of_bins), -1), of_bins, inputs.in_bins.flatten(1))
    for weight, bias in (layers[2:4], layers[4:]):
        hidden = torch.addmm(bias[:, None], weight, hidden.relu())
    return hidden.unflatten(1, (-1, BINS))
