"""Running covariances with directional forgetting, and a test for a change of mixing.

    Ĉ = mean(y yᵀ) + δ² B Bᵀ        R̂ = mean(x yᵀ) + δ² Bᵀ
    e_j = min(1, (Ĉ_jj - max over louder k of Ĉ_kj² / Ĉ_kk) / (excited_power m min(1, max Ĉ_kk)))
    ρ = the mean squared correlation between outputs
    C ← C + rate (Ĉ + D C D - C)        R ← R + rate (R̂ + R D² - R)        D² = diag(1 - e)

A change of mixing raises ρ, and a change of loudness does not. Only what a window excites is
forgotten, so a silent source keeps its output. Lai and Bernstein (2024), arXiv:2404.10844, describe
such directional forgetting for RLS. The excitation e is this cell's own measure.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import choose, diagonal, over_pairs, toward
from suresep_train.cells.block.constants import Constants
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import Geometry, State


class Covariance(NamedTuple):
    """The second-order statistics of one window."""

    C: Tensor  # (m, m): Ĉ
    signal: Tensor  # mean(y yᵀ): the signal's part of it
    virtual: Tensor  # δ² B Bᵀ: the virtual noise's part
    R: Tensor  # (l, m): R̂
    power: Tensor  # (m, 1): the diagonal of Ĉ
    virtual_power: Tensor  # (m, 1): the diagonal of `virtual`
    level: Tensor  # the outputs' mean power
    explained: Tensor  # (m, m): Ĉ_kj² / Ĉ_jj, where output j is the louder
    excitation: Tensor  # (1, m): e
    silence: Tensor  # true if any of it is below 1
    correlation: Tensor  # (m, m): the squared correlations
    correlation_ratio: Tensor  # ρ over its usual value
    calm: Tensor  # true if the window is no disturbance
    fits: Tensor  # true if it is also like those before it


def squared_correlations(C: Tensor, power: Tensor, k: Constants) -> Tensor:
    """Return (m, m) from a covariance C (m, m) and its diagonal, `power` (m, 1)."""
    floored = power.clamp_min(k.correlation_floor)
    return C.square() / (floored * floored.mT)


def measure(
    window: Window, s: State, unreliable: Tensor, dims: Geometry, k: Constants
) -> tuple[Covariance, State]:
    shares = window.y * window.share
    signal, virtual = window.y @ shares.mT, s.B @ s.B.mT * k.virtual_noise**2
    C, R = signal + virtual, window.x @ shares.mT + k.virtual_noise**2 * s.B.mT
    power, virtual_power = diagonal(C, dims), diagonal(virtual, dims)
    with torch.no_grad():
        explained = torch.where(power < power.mT, C.square() / power.mT, 0.0)
        unreliable = torch.maximum(unreliable, 1 - s.memory.sign())
        excitation = _excitation(power, explained, unreliable, dims, k)
        correlation = squared_correlations(C, power, k)
        rho, usual = over_pairs(correlation, dims), s.usual_correlation + k.min_correlation
        # The cap keeps a disturbance from becoming the usual correlation.
        capped = torch.where(s.settled > 0.0, torch.minimum(rho, k.fit_ratio * usual), rho)
        span = (k.correlation_share * s.memory).clamp_max(k.correlation_span)
        next_usual = toward(s.usual_correlation, capped, window.fresh / (span + window.fresh))
        ratio = rho / usual
    level, silence = power.mean(-2, keepdim=True), excitation.amin(-1, keepdim=True) < 1.0
    # A low ρ is not enough: a pause has one too, and so has B just after a channel has died.
    calm = (ratio < k.alarm_ratio) & (level > k.min_level) & (s.memory > 0.0)
    fits = calm & (ratio < k.fit_ratio)
    moments = C, signal, virtual, R, power, virtual_power, level
    cov = Covariance(*moments, explained, excitation, silence, correlation, ratio, calm, fits)
    return cov, s._replace(usual_correlation=next_usual)


def _excitation(
    power: Tensor, explained: Tensor, unreliable: Tensor, dims: Geometry, k: Constants
) -> Tensor:
    """Return e (1, m). Unreliable outputs may be no sources, so they never count as silent."""
    loudest = power.amax(-2, keepdim=True).clamp(k.min_loudest, 1.0)
    enough = (k.excited_power * dims.sources).clamp_max(k.max_excited_power)
    excitation = (power - explained.amax(-1, keepdim=True)).mT / (enough * loudest)
    return torch.maximum(excitation, unreliable).clamp_max(1.0)


def alarm_factor(cov: Covariance, s: State, k: Constants) -> Tensor:
    """Return a factor on the process noise: 1, or far more if a settled stream stops fitting."""
    excess = cov.correlation_ratio * s.settled / k.alarm_ratio
    return excess.clamp(1.0, k.alarm_limit) ** k.alarm_power


def window_weight(
    trusted: Tensor, factor: Tensor, fresh: Tensor, s: State, m: Tensor, k: Constants
) -> Tensor:
    """Return the window's weight in C and R, whose memory is a share of the `trusted` rows.

    That memory is at least m² rows, since smooth outputs need many.
    """
    min_span = torch.minimum(s.age, m.square()) * s.memory.detach().sign()
    return fresh / (fresh + torch.maximum(trusted / (k.covariance_gain * factor), min_span))


def accumulate(s: State, cov: Covariance, rate: Tensor) -> State:
    """Update C and R. A source that the window does not excite keeps its old statistics."""
    silent = 1 - cov.excitation
    R, C = choose(
        cov.silence,
        lambda: (cov.R + s.R * silent, cov.C + s.C * (silent.mT * silent).sqrt()),
        lambda: (cov.R, cov.C),
    )
    return s._replace(R=toward(s.R, R, rate), C=toward(s.C, C, rate))
