"""Adaptive decimation: the stride is the number of samples for each row of the window.

    roughness = rms(y[t] - y[t-1]) / rms(y) / stride        stride ← target_roughness / roughness

Mixing commutes with decimation, so an oversampled signal is learned from every n-th sample. The
outputs are measured, not the channels, so that one loud and smooth source does not set it alone.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import toward
from suresep_train.cells.block.constants import EPSILON, MAX_STRIDE, SMALL, WINDOW, Constants
from suresep_train.cells.block.state import State


@torch.no_grad()
def update(s: State, levels: Tensor, robust_weight: Tensor, fresh: Tensor, k: Constants) -> State:
    """Set the stride from `levels` (m, 2): each output's power in two rows' difference and sum."""
    rough, smooth = levels.sum(-2, keepdim=True).split(1, -1)
    last = s.stride.clamp_min(1.0)
    latest = 2 * (rough / (rough + smooth).clamp_min(SMALL)).sqrt() / last
    span = (k.roughness_share * s.age).clamp_max(k.usual_span)
    roughness = toward(s.roughness, latest, fresh / (span + fresh))
    target = k.target_roughness + (k.robust_roughness - k.target_roughness) * robust_weight
    stride = target / roughness.clamp_min(EPSILON)
    # A part of a window is too short to lose its wander, which would pass for a smooth signal.
    stride = torch.where(s.age < WINDOW, 1.0, stride.floor())
    return s._replace(roughness=roughness, stride=stride.clamp(1.0, float(MAX_STRIDE)))


def is_settling(s: State, k: Constants) -> Tensor:
    """Return true while the window may hold rows so smooth that they would outweigh the rest."""
    return (s.stride > 1.0) & (s.age < k.stride_rows + k.slow_rows * s.slow_sources.sign())
