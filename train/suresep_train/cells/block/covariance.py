"""Second-order statistics: what a window excites, whether it fits, and the running covariances.

    Ĉ = mean(y yᵀ) + δ² B Bᵀ        R̂ = mean(x yᵀ) + δ² Bᵀ
    e_j = min(1, (Ĉ_jj - max over louder k of Ĉ_kj² / Ĉ_kk) / (excited_power m min(1, max Ĉ_kk)))
    ρ = the mean squared correlation between outputs
    C ← C + rate (Ĉ + D C D - C)        R ← R + rate (R̂ + R D² - R)        D² = diag(1 - e)

A change of mixing raises ρ, and a change of loudness does not. Only what a window excites may be
forgotten: this is the directional forgetting of RLS, and it keeps a silent source's place.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import choose, diagonal, over_pairs, toward
from suresep_train.cells.block.constants import Constants
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import Geometry, State


class Covariance(NamedTuple):
    """Of one window."""

    C: Tensor  # Ĉ
    real: Tensor  # mean(y yᵀ): the signal's part of it
    virtual: Tensor  # δ² B Bᵀ: the virtual noise's part
    R: Tensor  # R̂
    power: Tensor  # (m, 1): the diagonal of Ĉ
    virtual_power: Tensor  # and that of the virtual noise's part
    level: Tensor  # the outputs' mean power
    explained: Tensor  # (m, m): Ĉ_kj² / Ĉ_jj, where output j is the louder
    excitation: Tensor  # (1, m): e
    silence: Tensor  # true if any of it is below 1
    correlation: Tensor  # (m, m): the squared correlations
    correlation_ratio: Tensor  # ρ over its usual value
    fits: Tensor  # true if the window is like those before it


def squared_correlations(C: Tensor, power: Tensor, k: Constants) -> Tensor:
    floored = power.clamp_min(k.correlation_floor)
    return C.square() / (floored * floored.mT)


def measure(
    window: Window, s: State, doubt: Tensor, shape: Geometry, k: Constants
) -> tuple[Covariance, State]:
    shares = window.y * window.share
    real, virtual = window.y @ shares.mT, s.B @ s.B.mT * k.virtual_noise**2
    C, R = real + virtual, window.x @ shares.mT + k.virtual_noise**2 * s.B.mT
    power, virtual_power = diagonal(C, shape), diagonal(virtual, shape)
    with torch.no_grad():
        explained = torch.where(power < power.mT, C.square() / power.mT, 0.0)
        doubt = torch.maximum(doubt, 1 - s.memory.sign())
        excitation = _excitation(power, explained, doubt, shape, k)
        correlation = squared_correlations(C, power, k)
        rho, usual = over_pairs(correlation, shape), s.usual_correlation + k.least_correlation
        # A disturbance must not become the usual.
        capped = torch.where(s.settled > 0.0, torch.minimum(rho, k.fit_ratio * usual), rho)
        behind = (k.correlation_share * s.memory).clamp_max(k.correlation_span)
        followed = toward(s.usual_correlation, capped, window.fresh / (behind + window.fresh))
        ratio = rho / usual
    level, silence = power.mean(-2, keepdim=True), excitation.amin(-1, keepdim=True) < 1.0
    # A low ρ is not enough: a pause has one too, and so has a B that a dead channel has rewired.
    fits = (ratio < k.fit_ratio) & (level > k.least_level) & (s.memory > 0.0)
    moments = C, real, virtual, R, power, virtual_power, level
    seen = Covariance(*moments, explained, excitation, silence, correlation, ratio, fits)
    return seen, s._replace(usual_correlation=followed)


def _excitation(
    power: Tensor, explained: Tensor, doubt: Tensor, shape: Geometry, k: Constants
) -> Tensor:
    """Silence is believed only of outputs that are taken for sources."""
    loudest = power.amax(-2, keepdim=True).clamp(k.least_loudest, 1.0)
    enough = (k.excited_power * shape.sources).clamp_max(k.most_excited_power)
    excitation = (power - explained.amax(-1, keepdim=True)).mT / (enough * loudest)
    return torch.maximum(excitation, doubt).clamp_max(1.0)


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


def accumulated(s: State, seen: Covariance, rate: Tensor) -> State:
    """A source that the window does not excite enters it as it is remembered."""
    silent = 1 - seen.excitation
    R, C = choose(
        seen.silence,
        lambda: (seen.R + s.R * silent, seen.C + s.C * (silent.mT * silent).sqrt()),
        lambda: (seen.R, seen.C),
    )
    return s._replace(R=toward(s.R, R, rate), C=toward(s.C, C, rate))
