"""Robust mode: telling when a signal does not fit the model, and when such a signal has changed.

The fitted scores separate by the quiet moments, which is best for independent sources. With more
sources than channels, as in ECG and EEG, that leaves one source's peaks in another. The sign of
it is correlation between the outputs' powers.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import over_pairs, ramp, total, toward
from suresep_train.cells.block.constants import EPSILON, SMALL, Constants
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.state import Geometry, State


def robust_weight(s: State, k: Constants) -> Tensor:
    """From 0 to 1: how surely the signal does not fit."""
    return ramp(s.misfit_fraction, k.robust_onset, k.robust_width)


def doubt(s: State, weight: Tensor, k: Constants) -> Tensor:
    """From 0 to 1: how far the outputs may be no sources, so that one alone means little."""
    opening = (s.age < k.opening_rows).to(weight.dtype)
    return torch.maximum(torch.maximum(opening, s.remixed), weight)


def cumulants_share(weight: Tensor, shape: Geometry, k: Constants) -> Tensor:
    """How far the cumulants take the scores' place. Many outputs leave less room for misfit."""
    return weight * (k.robust_sources / shape.sources).square().clamp_max(1.0)


@torch.no_grad()
def with_misfit(
    s: State,
    envelope: Tensor,
    seen: Covariance,
    weight: Tensor,
    fresh: Tensor,
    shape: Geometry,
    k: Constants,
) -> State:
    """Mixed outputs are loud together too, so the fraction grows more slowly than they separate.

    The cumulants drive the dependence down, so in robust mode far less of it counts.
    """
    level = seen.power.clamp_min(1.0)
    bounded = envelope / (level * level.mT + envelope.abs())
    behind = k.dependence_share * s.memory.clamp_max(k.robust_memory)
    dependence = toward(s.dependence, bounded, fresh / (behind + fresh))

    overall = over_pairs(toward(dependence, dependence.abs(), weight), shape)
    overall = torch.where(s.memory < k.restless_memory, overall.abs(), overall)
    onset = k.misfit_onset + k.misfit_scatter / shape.pairs - k.misfit_hysteresis * weight
    misfit = ramp(overall, onset, k.misfit_width).clamp_min(EPSILON)  # or it decays to denormals
    behind = s.age.clamp_max(k.misfit_age) + (
        k.misfit_span + k.misfit_rows * shape.sources.square()
    )
    fraction = toward(s.misfit_fraction, misfit, fresh / (behind + fresh))
    return s._replace(dependence=dependence, misfit_fraction=fraction)


@torch.no_grad()
def correlation_shift(
    s: State, seen: Covariance, fresh: Tensor, shape: Geometry, k: Constants
) -> tuple[Tensor, State]:
    """How many times further than usual the outputs' recent correlations are from the older ones.

    Single windows of such a signal seldom fit, so this tells a change in their place.
    """
    behind = s.memory.clamp_max(k.shift_spans * k.shift_span)
    spans, slow = torch.where(shape.upper > 0.0, k.shift_spans, 1.0), fresh / (behind + fresh)
    now = seen.C / (seen.power * seen.power.mT).clamp_min(SMALL).sqrt()
    correlations = toward(s.correlations, now, fresh / (behind / spans + fresh))
    shift = total((correlations - correlations.mT).square()) + k.least_shift
    usual = torch.where(s.memory > k.shift_span, s.usual_shift, shift).clamp_min(k.least_shift)
    usual_shift = toward(s.usual_shift, torch.minimum(shift, k.shift_growth * usual), slow)
    return shift / usual, s._replace(correlations=correlations, usual_shift=usual_shift)
