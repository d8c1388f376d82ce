"""The read-out: W and A in the channels' units, and the stream's status.

Each output is scaled by the norm of its column of A, not by its running power, so its gain stands
still while the source comes and goes.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import over_pairs
from suresep_train.cells.block.constants import MAX_RANGE, TINY, Constants
from suresep_train.cells.block.state import Geometry, State
from suresep_train.cells.block.step import mean_curvature


def publish(s: State, A: Tensor, rate: Tensor, k: Constants) -> State:
    """Update W and A from the mixing A (l, m). W moves at `rate`, so B may take long steps."""
    good = 1 - s.bad
    scale = s.scale * good
    relative = scale / scale.amax(-1, keepdim=True).clamp_min(TINY)
    A, weights = A * relative.mT, s.B * (good / relative.clamp_min(1 / MAX_RANGE))
    # A faint source's column is mostly error from the strong ones, so it is averaged for longer.
    power = A.square().sum(-2, keepdim=True)
    share = power / power.sum(-1, keepdim=True).clamp_min(TINY)
    slow = torch.maximum(share / k.faint_share, k.column_memory / s.memory.detach())
    slow = slow.clamp_max(1.0).square() * rate.detach()
    response = (weights.detach().mT * s.mixing).sum(-2, keepdim=True)
    same = response * power.sqrt() > k.min_response
    kept = same.to(A.dtype) * (1 - slow)
    A = kept / response.clamp_min(TINY) * s.mixing + (1 - kept) * A
    size = A.square().sum(-2, keepdim=True).clamp_min(TINY).sqrt()
    W = (weights * size.mT).clamp(-MAX_RANGE, MAX_RANGE)
    return s._replace(unmixing=W * rate + s.unmixing * (1 - rate), mixing=A / size)


@torch.no_grad()
def _is_beyond_chance(s: State, dims: Geometry, k: Constants) -> Tensor:
    """Test the mean contrast against u (1 + u), which fitted scores find in Gaussian noise.

    The mean is tested, and not each pair, since most recordings leave some outputs of pure noise.
    """
    u = k.chance_contrast / s.memory.clamp(1.0, k.score_memory).sqrt()
    return over_pairs(mean_curvature(s)[1], dims) * (1 + s.converged) > u * (1 + u)


def update_status(s: State, silence: Tensor, dims: Geometry, k: Constants) -> State:
    """Mark a stream settled if its memory is long, and converged if it is also separated."""
    enough = (k.settled_memory + k.settled_rows * dims.sources) / (1 + s.settled)
    settled = (s.memory > enough).to(s.memory.dtype)
    separated = s.separation > k.converged_separation - k.separation_hysteresis * s.converged
    converged = settled * (separated & _is_beyond_chance(s, dims, k)).to(settled.dtype)
    no, silent = torch.zeros_like(settled), silence.to(settled.dtype)
    return s._replace(
        settled=settled, converged=converged, silent=silent, changed=no, mismatched=no
    )
