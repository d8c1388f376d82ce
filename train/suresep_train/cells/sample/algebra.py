"""Small vector algebra with any leading batch dimensions. Scalars have a last dimension of 1."""

import torch
from torch import Tensor

State = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def apply_transposed(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-1)).sum(-2)


def identity_like(matrix: Tensor) -> Tensor:
    """Ones on the diagonal, built so that a trace keeps both sizes dynamic."""
    rows, columns = torch.arange(matrix.shape[-2]), torch.arange(matrix.shape[-1])
    return (rows.unsqueeze(-1) == columns).to(matrix.dtype)


def any_of(flags: Tensor) -> Tensor:
    return flags.to(torch.float32).sum(-1, keepdim=True) > 0


def choose(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`a` where a scalar condition holds, else `b`. Both are vectors, or both matrices."""
    is_matrix = max(a.dim(), b.dim()) > condition.dim()
    return torch.where(condition.unsqueeze(-1) if is_matrix else condition, a, b)


def zero_state(
    shapes: Shapes, batch: tuple[int, ...] = (), dtype: torch.dtype = torch.float32
) -> State:
    return {name: torch.zeros(*batch, *shape, dtype=dtype) for name, shape in shapes.items()}
