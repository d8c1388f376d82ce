"""Small operations that every stage of the cell uses."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from suresep_train.cells.block.state import Geometry

Branch = Callable[[], Sequence[Tensor]]


def choose(condition: Tensor, then: Branch, otherwise: Branch) -> Sequence[Tensor]:
    """The results of one branch for each stream. Only a branch that some stream takes is run.

    `condition` has shape (..., 1, 1). The exporter makes an If of a Where on a scalar.
    """
    if torch.compiler.is_exporting():
        scalar = condition.reshape(())
        return [torch.where(scalar, a, b) for a, b in zip(then(), otherwise(), strict=True)]
    if condition.all():
        return then()
    if not condition.any():
        return otherwise()
    return [
        torch.where(condition.reshape(-1, *[1] * (a.dim() - 1)), a, b)
        for a, b in zip(then(), otherwise(), strict=True)
    ]


def toward(old: Tensor, new: Tensor, rate: Tensor) -> Tensor:
    """One step of a running mean."""
    return old + (new - old) * rate


def ramp(value: Tensor, onset: Tensor | float, width: float) -> Tensor:
    """0 up to `onset`, and 1 from `width` further on."""
    return ((value - onset) / width).clamp(0.0, 1.0)


def diagonal(matrix: Tensor, shape: Geometry) -> Tensor:
    """As a column."""
    return (matrix * shape.eye).sum(-1, keepdim=True)


def total(matrix: Tensor) -> Tensor:
    return matrix.sum((-2, -1), keepdim=True)


def over_pairs(matrix: Tensor, shape: Geometry) -> Tensor:
    """The mean off the diagonal."""
    return total(matrix * shape.pair_share)
