"""Second-order statistics: what a window excites, whether it fits, and the running covariances.

    Ĉ = mean(y yᵀ) + δ² B Bᵀ
    e_j = min(1, (Ĉ_jj - max over louder k of Ĉ_kj² / Ĉ_kk) / (excited_power min(1, max Ĉ_kk)))
    ρ = the mean squared correlation between outputs

A change of mixing raises ρ, and a change of loudness does not. Only what a window excites may be
forgotten: this is the directional forgetting of RLS, and it keeps a silent source's place.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import diagonal, over_pairs, toward
from suresep_train.cells.block.constants import Constants
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import Geometry, State


class Covariance(NamedTuple):
    """Of one window."""

    C: Tensor  # Ĉ
    virtual: Tensor  # δ² B Bᵀ: the virtual noise's part of it
    power: Tensor  # (m, 1): its diagonal
    explained: Tensor  # (m, m): Ĉ_kj² / Ĉ_jj, where output j is the louder
    excitation: Tensor  # (1, m): e
    correlation: Tensor  # (m, m): the squared correlations
    correlation_ratio: Tensor  # ρ over its usual value


def squared_correlations(C: Tensor, power: Tensor, k: Constants) -> Tensor:
    floored = power.clamp_min(k.correlation_floor)
    return C.square() / (floored * floored.mT)


def measure(
    window: Window, s: State, robust_weight: Tensor, shape: Geometry, k: Constants
) -> tuple[Covariance, State]:
    virtual = s.B @ s.B.mT * k.virtual_noise**2
    C = window.y @ window.y.mT / window.rows + virtual
    power = diagonal(C, shape)
    with torch.no_grad():
        explained = torch.where(power < power.mT, C.square() / power.mT, 0.0)
        excitation = _excitation(power, explained, s, robust_weight, k)
        correlation = squared_correlations(C, power, k)
        rho, usual = over_pairs(correlation, shape), s.usual_correlation + k.least_correlation
        # A disturbance must not become the usual.
        capped = torch.where(s.settled > 0.0, torch.minimum(rho, k.fit_ratio * usual), rho)
        behind = (k.correlation_share * s.memory).clamp_max(k.correlation_span)
        followed = toward(s.usual_correlation, capped, window.fresh / (behind + window.fresh))
    seen = Covariance(C, virtual, power, explained, excitation, correlation, rho / usual)
    return seen, s._replace(usual_correlation=followed)


def _excitation(
    power: Tensor, explained: Tensor, s: State, robust_weight: Tensor, k: Constants
) -> Tensor:
    """Silence is believed only after the opening, and only of a signal that fits the model."""
    loudest = power.amax(-2, keepdim=True).clamp(k.least_loudest, 1.0)
    excitation = (power - explained.amax(-1, keepdim=True)).mT / (k.excited_power * loudest)
    lowest = torch.where(s.age < k.opening_rows, 1.0, robust_weight)
    return torch.maximum(excitation, lowest).clamp_max(1.0)


def alarm(seen: Covariance, s: State, k: Constants) -> Tensor:
    """A factor on the process noise: 1, or far more when a settled stream stops fitting."""
    excess = seen.correlation_ratio * s.settled / k.alarm_ratio
    return excess.clamp(1.0, k.alarm_limit) ** k.alarm_power


def gain(
    trusted: Tensor, factor: Tensor, fresh: Tensor, s: State, m: Tensor, k: Constants
) -> Tensor:
    """The window's weight in C and R, which remember a share of the `trusted` rows."""
    fewest = torch.minimum(s.age, k.covariance_rows * m.square()) * s.memory.detach().sign()
    return fresh / (fresh + torch.maximum(trusted / (k.covariance_gain * factor), fewest))


def accumulated(s: State, window: Window, seen: Covariance, rate: Tensor, k: Constants) -> State:
    """A source that the window does not excite enters it as it is remembered."""
    silent = (1 - seen.excitation).mT * s.C
    R = window.x @ window.y.mT / window.rows + k.virtual_noise**2 * s.B.mT + s.R @ silent
    return s._replace(R=toward(s.R, R, rate), C=toward(s.C, seen.C + s.C @ silent, rate))
