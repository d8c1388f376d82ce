"""Steady windows, which are only summed, until a later window takes the step for them all.

    Σ x yᵀ        Σ φ_k(r_k) r_kj        t_kj² = (Σ φ_k(r_k) r_kj)² / (h_kj rows)

With a long memory each step is tiny, so B and the scores can stand still for a few windows. The
sums are all that a step needs of those, and they cost a fraction of a whole update. A window is
steady if its rows need nothing from the front end, and the sums show no change: t² is about 1.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import choose, diagonal, over_pairs
from suresep_train.cells.block.constants import EPSILON, TINY, WINDOW, Constants
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.score import Evidence, Score
from suresep_train.cells.block.state import Geometry, Pending, State, pack


def _is_level(power: Tensor, k: Constants) -> Tensor:
    """Return true if each output's `power` (m, 1) is near 1."""
    return torch.maximum(power, 1 / power).amax(-2, keepdim=True) < k.steady_ratio


def allowed_rows(s: State, cov: Covariance, doubt: Tensor, dims: Geometry, k: Constants) -> Tensor:
    """Return how many rows may be only summed after this window. There are none in a stream
    that has not converged, or with any `doubt`.

    In a drift each step lags behind, which the slow mean of t shows.
    """
    lag = over_pairs(s.trends[..., 1].square(), dims) * (2 / k.slow_trend - 1)
    steady = (
        (s.converged > 0.0)
        & (doubt <= 0.0)
        & (lag < k.steady_ratio)
        & _is_level(cov.power - cov.virtual_power, k)
    )
    return torch.where(steady, (k.deferred_share * s.memory).clamp_max(k.max_deferred), 0.0)


def begin(allowed: Tensor, scores: Tensor, pending: Pending) -> Tensor:
    """Return packed sums of no rows, for these `scores` (m, SCORE_SIZE)."""
    empty = Pending(*(torch.zeros_like(field) for field in pending))
    begun = empty._replace(scores=scores, allowed_rows=allowed)
    return choose(allowed >= WINDOW, lambda: [pack(begun)], lambda: [pack(empty)])[0]


def add_window(
    score: Score, rows: Tensor, s: State, pending: Pending, dims: Geometry, k: Constants
) -> tuple[Tensor, Pending]:
    """Return whether `rows` (ROWS, l) are steady, and the sums with them."""
    gain = (1 - s.bad) / s.scale.clamp_min(TINY)
    x = ((rows[1:].mT - s.centre.mT) * gain.mT).clamp(-1 / EPSILON, 1 / EPSILON)
    y = s.B @ x
    R = x[:, 1:] @ y[:, 1:].mT
    gradient = pending.summed_gradient + score.summed_gradient(y, pending.scores)
    summed_rows, squares = pending.summed_rows + WINDOW, y.square()

    power = squares.sum(-2, keepdim=True)
    others = power - squares.amax(-2, keepdim=True)
    usual = torch.maximum(power / k.max_rms**2, others / k.outlier_power)
    plain = usual.amax(-1, keepdim=True) < dims.sources
    t2 = over_pairs(gradient.square() * s.count / s.curvature.clamp_min(TINY), dims) / summed_rows
    steady = plain & (t2 < k.steady_ratio) & _is_level(diagonal(s.B @ R / WINDOW, dims), k)
    left = pending.allowed_rows - WINDOW
    return steady, Pending(pending.summed_R + R, gradient, summed_rows, pending.scores, left)


def merge(
    pending: Pending, evidence: Evidence, cov: Covariance, s: State, fresh: Tensor
) -> tuple[Evidence, Covariance, Tensor]:
    """Add the sums to a window's means, and to its `fresh` rows. After a change they are stale."""

    def merged() -> list[Tensor]:
        rows, R = fresh + pending.summed_rows, pending.summed_R
        pairs = (evidence.gradient, pending.summed_gradient), (cov.C, s.B @ R), (cov.R, R)
        return [*((own * fresh + summed) / rows for own, summed in pairs), rows]

    valid = cov.fits & ~cov.silence & (pending.summed_rows > 0.0)
    gradient, C, R, fresh = choose(valid, merged, lambda: (evidence.gradient, cov.C, cov.R, fresh))
    return evidence._replace(gradient=gradient), cov._replace(C=C, R=R), fresh
