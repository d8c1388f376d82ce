"""The centre, which follows the baseline, and the offset, which stands still.

    output = W (row - offset)

Each move of the offset is a step in the outputs. So it follows the centre only early on, early in
a new mixing, and when the channels' own offsets have stepped. The usual power of the baseline, by
which a step is judged, rises quickly and falls slowly, or the end of a lull in the wander would
pass for one.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import toward
from suresep_train.cells.block.baseline import Baseline
from suresep_train.cells.block.constants import MAX_SAMPLE, WINDOW, Constants
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import State


@torch.no_grad()
def track_centre(
    s: State, window: Window, b: Baseline, fresh: Tensor, rate: Tensor, k: Constants
) -> State:
    """Move the centre toward the window's mean. The covariance moves at `rate`."""
    usual, staying = k.wander_ratio * s.wander.exp(), 1 - window.jumps
    rate = usual / (usual + b.power) * torch.maximum(fresh / s.age, k.centre_gain * rate)
    centre = s.centre + window.mean * torch.maximum(window.jumps, rate)
    # A right unmixing may enlarge wander, which the limit on the outputs must then allow for.
    reach = ((s.centre - s.offset + window.mean) * staying) @ s.unmixing.mT
    reach = (reach.abs().amax(-1, keepdim=True) * s.converged).clamp_max(MAX_SAMPLE)
    now = (b.power + 1 / WINDOW).log()
    span = torch.where(now > s.wander, torch.minimum(s.age, k.wander_span + fresh), s.age)
    age = torch.where(s.mismatched > 0.0, s.memory, s.age)
    return s._replace(
        centre=centre,
        offset=toward(centre, s.offset, staying / (1 + (k.offset_age / age).square())),
        peak=torch.maximum(s.peak, reach),
        wander=toward(s.wander, now, fresh / span),
    )
