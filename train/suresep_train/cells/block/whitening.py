"""Moving B, whitening and subspace tracking, from matrix products alone: ONNX has no solver.

    B ← T B        R ← R Tᵀ        C ← T C Tᵀ        A = R C⁻¹

C equals B R, but is kept apart from it. As a sum of outer products it is positive definite, which
the Newton-Schulz iteration needs. B R is not, once the subspace moves or rounding meets a B of 1/δ.
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import choose, total
from suresep_train.cells.block.constants import (
    LONG_ITERATION,
    SHORT_ITERATION,
    SMALL,
    Constants,
)
from suresep_train.cells.block.state import Geometry, State


def transformed(s: State, T: Tensor) -> State:
    return s._replace(B=T @ s.B, R=s.R @ T.mT, C=T @ s.C @ T.mT)


def moved(s: State, step: Tensor, shape: Geometry, k: Constants) -> tuple[State, Tensor]:
    """Take the step, return the outputs to unit power, and give the whole move."""
    move = shape.eye + step
    power = (move @ s.C * move).sum(-1, keepdim=True).clamp_min(SMALL)
    move = move / power.sqrt()
    s = transformed(s, move)
    half = s.C / 2 + shape.eye * (k.loading / 2 * shape.sources)
    curvature = s.curvature * (power / power.mT)
    return s._replace(C=half + half.mT, power=s.power / power, curvature=curvature), move


def _iterated(root: Tensor, eye: Tensor, least: float, steps: int) -> tuple[Tensor, Tensor]:
    """The inverse root and the last factor, by the cubics that take [least, 1] to 1 fastest.

    Chen and Chow, 2014. With `least` 1, they are those of Newton and Schulz.
    """
    inverse = factor = eye
    for step in range(steps):
        stretch = math.sqrt(3 / (1 + least + least**2))
        linear, cubic = 1.5 * stretch, 0.5 * stretch**3
        least *= linear - cubic * least**2
        factor = linear * eye - cubic * (inverse @ root if step else root)
        root, inverse = root @ factor, factor @ inverse if step else factor
    return inverse, factor


def inverse_root(C: Tensor, shape: Geometry, k: Constants) -> tuple[Tensor, Tensor]:
    """C^(-1/2), and 1. If C is almost singular: as much whitening as is safe, and 0."""
    eye = shape.eye
    distance = total((C.detach() - eye).square())

    def from_near() -> tuple[Tensor, Tensor]:
        # In a batch, streams that take the other branch must keep a finite gradient.
        near = C if C.dim() == 2 else torch.where(distance < k.near_white, C, eye)
        return _iterated(near, eye, 1.0, SHORT_ITERATION)[0], torch.ones_like(distance)

    def from_far() -> tuple[Tensor, Tensor]:
        bound = k.norm_margin * C.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
        inverse, factor = _iterated(C / bound, eye, k.least_root, LONG_ITERATION)
        whole = total((factor.detach() - eye).square()) < k.whitening_tolerance
        return inverse / bound.sqrt(), whole.to(C.dtype)

    whitener, whole = choose(distance < k.near_white, from_near, from_far)
    return whitener, whole


def mended(s: State, A: Tensor, shape: Geometry) -> tuple[Tensor, Tensor]:
    """A and R after a Newton step toward B A = I.

    Keeping a silent source's place upsets that a little, and so does a step toward the subspace.
    Such a step then shrinks B, which upsets it more.
    """
    change = A @ (shape.eye - s.B.detach() @ A)
    return A + change, s.R + change @ s.C.detach()


def toward_subspace(s: State, A: Tensor, trust: Tensor, k: Constants) -> Tensor:
    """Lower B's gain for channel noise and keep B A: a step toward the principal subspace.

    Each output moves as far as its column of A has `trust`, or it could lose its source for good.
    """
    B, scale, good = s.B, s.scale, 1 - s.bad
    # Noise is taken to be equal in the channels' own units, unless these are far apart.
    log_scale = scale.log()
    typical = log_scale @ good.mT / good.sum(-1, keepdim=True).clamp_min(1.0)
    noise = (typical - log_scale).clamp(-k.noise_range, k.noise_range).exp()
    b, a = B * noise, A / noise.mT
    outside = b - (b @ b.mT) @ a.mT
    outside = outside - (outside @ a) @ b
    along = (b * outside).sum(-1, keepdim=True)
    length = (along / outside.square().sum(-1, keepdim=True).clamp_min(SMALL)).clamp(0.0, 1.0)
    return B - length * trust.mT * outside / noise
