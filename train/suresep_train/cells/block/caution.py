"""Telling when a signal does not fit the model, and when such a signal has changed.

The fitted scores separate by the quiet moments, which is best for independent sources. With more
sources than channels, as in ECG and EEG, that leaves one source's peaks in another.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.cumulants import Moments
from suresep_train.cells.block.linalg import over_pairs
from suresep_train.cells.block.state import Geometry, State

SEASONED = 4096.0  # samples of memory before a change is looked for


def caution(s: State) -> Tensor:
    """From 0 to 1: how surely the signal does not fit."""
    return (10 * s.doubt - 3).clamp(0.0, 1.0)


def deference(care: Tensor, shape: Geometry) -> Tensor:
    """How far the cumulants take the scores' place. Many outputs leave less room for misfit."""
    return care * (64 / shape.sources.square()).clamp_max(1.0)


@torch.no_grad()
def doubted(s: State, seen: Moments, fresh: Tensor, shape: Geometry) -> State:
    """Doubt is the share of recent time for which outputs were loud together.

    Mixed outputs are too, so it grows more slowly than sources separate. The cumulants drive that
    sign down, so under caution any dependence counts, however slight.
    """
    level = seen.power.clamp_min(1.0)
    bounded = seen.together / (level * level.mT + seen.together.abs())
    rate = fresh / (0.5 * s.memory.clamp_max(65536.0) + fresh)
    dependence = s.dependence + (bounded - s.dependence) * rate

    care = caution(s)
    overall = over_pairs(dependence + care * (dependence.abs() - dependence), shape)
    # A stream that keeps starting over fits no better, whichever way its dependence swings.
    overall = torch.where(s.memory < 160.0, overall.abs(), overall)
    misfit = (50 * overall + 2.6 * care - 2.5).clamp(1e-6, 1.0)
    rate = fresh / (s.age.clamp_max(8192.0) + (1536 + 32 * shape.sources.square()) + fresh)
    return s._replace(dependence=dependence, doubt=s.doubt + (misfit - s.doubt) * rate)


@torch.no_grad()
def upheaval(s: State, seen: Moments, fresh: Tensor, shape: Geometry) -> tuple[Tensor, State]:
    """How many times further than usual the outputs' recent correlations are from their past.

    A signal that does not fit surprises the network all the time, so this tells a change instead.
    """
    spans = torch.cat([(s.memory / 4).clamp_max(SEASONED), s.memory.clamp_max(4 * SEASONED)], -1)
    quick, slow = (fresh / (spans + fresh)).split(1, -1)
    coefficients = seen.correlation / (seen.power * seen.power.mT).clamp_min(1e-20).sqrt()
    pattern = s.pattern + (coefficients - s.pattern) * torch.where(shape.upper > 0.0, quick, slow)
    gap = (pattern - pattern.mT).square().sum((-2, -1), keepdim=True) + 1e-4
    settled = s.memory > SEASONED
    usual = torch.where(settled, s.unrest, gap).clamp_min(1e-4)
    unrest = s.unrest + (torch.minimum(gap, 2 * usual) - s.unrest) * slow
    return gap / usual, s._replace(pattern=pattern, unrest=unrest)
