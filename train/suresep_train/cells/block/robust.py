"""Robust mode: detection of model misfit, and of a change in a signal that does not fit.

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
    """Return how far the stream is in robust mode, from 0 to 1."""
    return ramp(s.misfit_fraction, k.robust_onset, k.robust_width)


def unreliable(s: State, weight: Tensor, k: Constants) -> Tensor:
    """Return how likely the outputs are to be mixtures and not sources, from 0 to 1."""
    startup = (s.age < k.startup_rows).to(weight.dtype)
    return torch.maximum(torch.maximum(startup, s.mismatched), weight)


def cumulants_share(weight: Tensor, dims: Geometry, k: Constants) -> Tensor:
    """Return how far the cumulants replace the scores. Many outputs leave less room for misfit."""
    return weight * (k.robust_sources / dims.sources).square().clamp_max(1.0)


@torch.no_grad()
def track_misfit(
    s: State,
    envelope: Tensor,
    cov: Covariance,
    weight: Tensor,
    fresh: Tensor,
    dims: Geometry,
    k: Constants,
) -> State:
    """Update the dependence and the misfit fraction from `envelope` (m, m).

    Mixed outputs are loud together too, so the fraction grows more slowly than they separate. The
    cumulants drive the dependence down, so in robust mode far less of it is enough.
    """
    level = cov.power.clamp_min(1.0)
    bounded = envelope / (level * level.mT + envelope.abs())
    span = s.memory.clamp_max(k.robust_memory)
    dependence = toward(s.dependence, bounded, fresh / (span + fresh))

    overall = over_pairs(toward(dependence, dependence.abs(), weight), dims)
    overall = torch.where(s.memory < k.short_memory, overall.abs(), overall)
    onset = k.misfit_onset + k.misfit_scatter / dims.pairs - k.misfit_hysteresis * weight
    misfit = ramp(overall, onset, k.misfit_width).clamp_min(EPSILON)  # or it decays to denormals
    span = s.age.clamp_max(k.misfit_age) + (k.misfit_span + k.misfit_rows * dims.sources.square())
    fraction = toward(s.misfit_fraction, misfit, fresh / (span + fresh))
    return s._replace(dependence=dependence, misfit_fraction=fraction)


@torch.no_grad()
def correlation_shift(
    s: State, cov: Covariance, fresh: Tensor, dims: Geometry, k: Constants
) -> tuple[Tensor, State]:
    """Return the distance of the recent correlations from the older ones, over its usual value.

    In robust mode single windows seldom fit, so this detects a change of mixing instead.
    """
    span = s.memory.clamp_max(k.shift_spans * k.shift_span)
    spans, slow = torch.where(dims.upper > 0.0, k.shift_spans, 1.0), fresh / (span + fresh)
    now = cov.C / (cov.power * cov.power.mT).clamp_min(SMALL).sqrt()
    correlations = toward(s.correlations, now, fresh / (span / spans + fresh))
    shift = total((correlations - correlations.mT).square()) + k.min_shift
    usual = torch.where(s.memory > k.shift_span, s.usual_shift, shift).clamp_min(k.min_shift)
    usual_shift = toward(s.usual_shift, shift, slow)
    return shift / usual, s._replace(correlations=correlations, usual_shift=usual_shift)
