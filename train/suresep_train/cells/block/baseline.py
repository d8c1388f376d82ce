"""Baseline removal, and the centre and offset that follow the baseline.

    baseline = mean + trend        the cubic in time that fits a channel's window best
    p_j = the baseline's power in output j
    w = 0 to 1, as the mean of p, without the largest, rises from `wander_onset` to thrice that

Mixing commutes with filtering, so the cell learns from the rows less w times their baseline, and
separates the rows as they came. A baseline in one output is a slow source's, and stays. One in
several is wander. The first window keeps its baseline, so that a slow source can find its output.

Each move of the offset is a step in the outputs. So it stands still through wander, and follows
only a baseline that is far beyond its usual power.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import ramp, solve, toward
from suresep_train.cells.block.constants import (
    EPSILON,
    MAX_RANGE,
    MAX_SAMPLE,
    TERMS,
    WINDOW,
    Constants,
)
from suresep_train.cells.block.state import Geometry, State

POWERS = torch.linspace(-1, 1, WINDOW + 1) ** torch.arange(TERMS)[:, None]  # of the rows' times


class Baseline(NamedTuple):
    mean: Tensor  # (1, l), about the centre
    deviations: Tensor  # (l, t + 1): the rows less that mean, and less w times their trend
    weight: Tensor  # w
    power: Tensor  # the mean of p
    largest: Tensor  # the largest p
    stepped: Tensor  # 1 if the offsets have stepped: the baseline is flat, and far from usual


@torch.no_grad()
def fit(
    centred: Tensor,
    average: Tensor,
    rows: Tensor,
    one_row: Tensor,
    per_scale: Tensor,
    s: State,
    dims: Geometry,
    k: Constants,
) -> Baseline:
    """Fit `centred` (l, t + 1) in the `rows` that have a weight in `average` (1, t + 1).

    `one_row` is the most that a row adds to a channel's mean, times `per_scale` (1, l).
    """
    mean = average @ centred.mT
    deviations, weighted = centred - mean.mT, POWERS * average
    sums = weighted @ deviations.mT
    ridge = k.gap_ridge * (1 - rows / (WINDOW + 1)).square() * torch.eye(TERMS)
    terms = solve(torch.cat([weighted @ POWERS.mT + ridge, sums], -1), TERMS)

    # A least-squares fit's power is the product of its terms and its right side.
    scaled_mean, scaled_terms, scaled_sums = mean * per_scale, terms * per_scale, sums * per_scale
    in_channels = scaled_mean.square() + (scaled_terms * scaled_sums).sum(-2, keepdim=True)
    flat = (scaled_mean @ s.B.mT).square().clamp_max(MAX_RANGE)
    bend = ((scaled_terms @ s.B.mT) * (scaled_sums @ s.B.mT)).sum(-2, keepdim=True)
    p = flat + torch.where(bend < MAX_RANGE, bend.relu(), MAX_RANGE)
    power, largest, flat = p.mean(-1, True), p.amax(-1, True), flat.mean(-1, True)

    others = (power - (1 + k.slow_leak) * largest / dims.sources) * rows / WINDOW
    lasting = in_channels.amax(-1, keepdim=True) > (k.baseline_rows * one_row).square()
    weight = torch.where(
        lasting & (s.age >= WINDOW), ramp(others, k.wander_onset, 2 * k.wander_onset), 0.0
    )
    stepped = weight * flat > k.wander_ratio * (s.wander.exp() + (power - flat))
    deviations = deviations - (weight * terms).mT @ POWERS
    return Baseline(mean, deviations, weight, power, largest, stepped.to(mean.dtype))


@torch.no_grad()
def track_centre(
    s: State,
    b: Baseline,
    mean: Tensor,
    jumps: Tensor,
    fresh: Tensor,
    rate: Tensor,
    dims: Geometry,
    k: Constants,
) -> State:
    """Move the centre toward the kept rows' `mean` (1, l), and the offset after it if it must.

    Both go straight to that mean where `jumps` (1, l) is 1. The covariance moves at `rate`.
    """
    age, usual = (s.age + fresh).clamp_max(k.max_age), k.wander_ratio * s.wander.exp()
    rate = usual / (usual + b.power) * torch.maximum(fresh / age, k.centre_gain * rate)
    centre, staying = s.centre + mean * torch.maximum(jumps, rate), 1 - jumps
    kept = staying * (1 - s.bad)
    # A right unmixing may enlarge wander, which the limit on the outputs must then allow for.
    reach = (((s.centre - s.offset + mean) * kept) @ s.unmixing.mT).abs().amax(-1, keepdim=True)
    gap = ((centre - s.offset) * kept / s.scale).clamp(-1 / EPSILON, 1 / EPSILON)
    far = (gap @ s.B.mT).square().amax(-1, keepdim=True) / (1 + usual * dims.sources)
    stay = staying / (1 + far.clamp_max(1 / EPSILON).square() + (k.offset_age / age).square())
    span = s.age.clamp_max(k.wander_span)
    return s._replace(
        elapsed=(s.elapsed + fresh).clamp_max(k.max_age),
        age=age,
        held=torch.zeros_like(s.held),
        centre=centre,
        offset=toward(centre, s.offset, stay),
        peak=torch.maximum(s.peak, (reach * s.converged).clamp_max(MAX_SAMPLE)),
        wander=toward(s.wander, (b.power + 1 / WINDOW).log(), fresh / (fresh + span)),
    )
