"""Small tensor operations that the whole cell uses."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from suresep_train.cells.block.state import Geometry

Branch = Callable[[], Sequence[Tensor]]


def choose(condition: Tensor, then: Branch, otherwise: Branch) -> Sequence[Tensor]:
    """Select each stream's branch by its `condition`, and run only the branches that are needed.

    The exporter turns a Where on a scalar into an If.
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
    """Return a running mean after one step."""
    return old + (new - old) * rate


def ramp(value: Tensor, onset: Tensor | float, width: float) -> Tensor:
    """Return 0 up to `onset`, rising linearly to 1 over `width`."""
    return ((value - onset) / width).clamp(0.0, 1.0)


def diagonal(matrix: Tensor, shape: Geometry) -> Tensor:
    """Return the diagonal of an (m, m) matrix as a column, (m, 1)."""
    return (matrix * shape.eye).sum(-1, keepdim=True)


def total(matrix: Tensor) -> Tensor:
    return matrix.sum((-2, -1), keepdim=True)


def first_of(marked: Tensor) -> Tensor:
    """Return 1 at the first true entry of one stream's matrix, and 0 elsewhere."""
    ones = marked.float()
    return ones * (ones.flatten().cumsum(0) < 1.5).reshape(ones.shape)


def solve(system: Tensor, n: int) -> Tensor:
    """Return A⁻¹ B from `system` [A B], for a positive definite A (n, n).

    It is Gauss-Jordan elimination, which is unrolled because ONNX has no solver.
    """
    for i in range(n):
        row, column = system[..., i : i + 1, :], system[..., i : i + 1]
        pivot = torch.tensor([[float(i == place)] for place in range(n)])
        system = system - (column - pivot) * (row / row[..., i : i + 1])
    return system[..., n:]


def over_pairs(matrix: Tensor, shape: Geometry) -> Tensor:
    """Return the mean of an (m, m) matrix off its diagonal."""
    return total(matrix * shape.pair_share)
