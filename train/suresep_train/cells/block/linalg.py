"""Whitening and subspace tracking from matrix products alone, as ONNX has no solver."""

import math

import torch
from torch import Tensor

from suresep_train.cells.block.state import Geometry


def _newton_schulz_steps(smallest: float, steps: int) -> list[tuple[float, float]]:
    """Coefficients of the cubics that take [smallest, 1] to 1 fastest (Chen and Chow, 2014)."""
    coefficients = []
    for _ in range(steps):
        stretch = math.sqrt(3 / (1 + smallest + smallest**2))
        coefficients.append((1.5 * stretch, 0.5 * stretch**3))
        smallest = 1.5 * stretch * smallest - 0.5 * (stretch * smallest) ** 3
    return coefficients


NEWTON_SCHULZ = _newton_schulz_steps(0.04, 7)


def inverse_root(correlation: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
    """C^(-1/2), and how far it falls short: near 0, or near 1 if C is almost singular."""
    bound = 1.01 * correlation.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    root, inverse = correlation / bound, eye
    for linear, cubic in NEWTON_SCHULZ:
        factor = linear * eye - cubic * (inverse @ root)
        root, inverse = root @ factor, factor @ inverse
    shortfall = (factor.detach() - eye).square().sum((-2, -1), keepdim=True)
    return inverse / bound.sqrt(), 4 * shortfall


def over_pairs(matrix: Tensor, shape: Geometry) -> Tensor:
    """The mean off the diagonal."""
    total = (matrix * shape.others).sum((-2, -1), keepdim=True)
    return total / (shape.sources * (shape.sources - 1))


def toward_subspace(
    filters: Tensor, mixing: Tensor, scale: Tensor, good: Tensor, shape: Geometry
) -> Tensor:
    """Lower B's gain for channel noise and keep B A: a step toward the principal subspace."""
    # Noise is taken to be equal in the channels' own units, unless these are far apart.
    log_scale = scale.log()
    typical = log_scale @ good.mT / good.sum(-1, keepdim=True).clamp_min(1.0)
    noise = (typical - log_scale).clamp(-1.2, 1.2).exp()
    b, a = filters * noise, mixing / noise.mT
    outside = b - (b @ b.mT) @ a.mT
    outside = outside - (outside @ a) @ b
    along = (b * outside).sum(-1, keepdim=True)
    length = (along / outside.square().sum(-1, keepdim=True).clamp_min(1e-20)).clamp(0.0, 1.0)
    return torch.where(shape.tall > 0.0, filters - length * outside / noise, filters)
