"""What the cell publishes: W and A in the channels' units, and whether they can be trusted.

Each output is scaled by the norm of its column of A, not by its running power, so its gain stands
still while the source comes and goes.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import over_pairs
from suresep_train.cells.block.constants import TINY, WIDEST_RANGE, Constants
from suresep_train.cells.block.state import Geometry, State
from suresep_train.cells.block.step import mean_curvature


def published(s: State, A: Tensor, rate: Tensor, k: Constants) -> State:
    """W moves at `rate`, so that B can take long steps out of a saddle while outputs stay calm."""
    good = 1 - s.bad
    scale = s.scale * good
    relative = scale / scale.amax(-1, keepdim=True).clamp_min(TINY)
    A, weights = A * relative.mT, s.B * (good / relative.clamp_min(1 / WIDEST_RANGE))
    # A faint source's column is mostly error from the strong ones, so it is averaged for longer.
    power = A.square().sum(-2, keepdim=True)
    share = power / power.sum(-1, keepdim=True).clamp_min(TINY)
    slow = torch.maximum(share / k.faint_share, k.column_memory / s.memory.detach())
    slow = slow.clamp_max(1.0).square() * rate.detach()
    response = (weights.detach().mT * s.mixing).sum(-2, keepdim=True)
    same = response * power.sqrt() > k.least_response
    kept = same.to(A.dtype) * (1 - slow)
    A = kept / response.clamp_min(TINY) * s.mixing + (1 - kept) * A
    size = A.square().sum(-2, keepdim=True).clamp_min(TINY).sqrt()
    W = (weights * size.mT).clamp(-WIDEST_RANGE, WIDEST_RANGE)
    return s._replace(unmixing=W * rate + s.unmixing * (1 - rate), mixing=A / size)


@torch.no_grad()
def _beyond_chance(s: State, shape: Geometry, k: Constants) -> Tensor:
    """Scores that are fitted to Gaussian noise find a mean contrast of up to u (1 + u) in it."""
    u = k.chance_contrast / s.memory.clamp(1.0, k.score_memory).sqrt()
    return over_pairs(mean_curvature(s)[1], shape) * (1 + s.converged) > u * (1 + u)


def judged(s: State, silence: Tensor, shape: Geometry, k: Constants) -> State:
    """Settled with enough memory for this many sources. Converged if separated as well."""
    enough = (k.settled_memory + k.settled_rows * shape.sources) / (1 + s.settled)
    settled = (s.memory > enough).to(s.memory.dtype)
    separated = s.separation > k.converged_separation - k.separation_hysteresis * s.converged
    converged = settled * (separated & _beyond_chance(s, shape, k)).to(settled.dtype)
    # A source that was never heard looks separated too.
    sure = ((s.separation > k.sure_separation) & ~silence).to(settled.dtype)
    no = torch.zeros_like(settled)
    return s._replace(settled=settled, converged=converged, sure=sure, changed=no, remixed=no)
