"""Baseline removal, and the test for slow sources, which must keep theirs.

    baseline = mean + trend        the cubic in time that fits a channel's window best
    p_j = the baseline's power in output j
    w = 0 to 1, as the mean of p, less the slow sources', rises from `wander_onset` to thrice that

Mixing commutes with filtering, so the cell learns from the rows less w times their baseline, and
separates the rows as they came. A slow source would lose almost all of itself that way, and then
leak into every output. Once the rest is separated, the two can be told apart. Wander shows in all
the outputs. A slow source dominates one, which holds little else and so has a high gain. And if
the rest cannot be separated at all, it is noise, and every source is slow.

On either sign the stream starts again, and spares as many outputs as it has found slow sources.
A converged stream always spares one, for single events such as blinks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import ramp, solve, toward
from suresep_train.cells.block.constants import MAX_RANGE, TERMS, WINDOW, Constants
from suresep_train.cells.block.state import Geometry, State, due_rows

POWERS = torch.linspace(-1, 1, WINDOW + 1) ** torch.arange(TERMS)[:, None]  # of the rows' times


class Baseline(NamedTuple):
    mean: Tensor  # (1, l), about the centre
    deviations: Tensor  # (l, t + 1): the rows less that mean, and less w times their trend
    weight: Tensor  # w
    power: Tensor  # the mean of p
    largest: Tensor  # the largest p
    dominated: Tensor  # true if one more output has far more of it than the rest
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

    rank, slow = (p.mT > p).to(p.dtype).sum(-2, keepdim=True), s.slow_sources
    unspared = torch.where(
        rank < torch.maximum(slow, s.converged), 0.0, p - k.slow_leak * slow.sign() * largest
    )
    lead = torch.where(rank > slow, -p, k.slow_leak * (dims.sources - 1 - slow) * p)
    dominated = torch.where(rank < slow, 0.0, lead).sum(-1, keepdim=True) > 0.0

    wander = unspared.mean(-1, keepdim=True) * rows / WINDOW
    lasting = in_channels.amax(-1, keepdim=True) > (k.baseline_rows * one_row).square()
    # After a new start the baseline stays for a while, so that slow sources find their outputs.
    removed = lasting & (s.age >= k.placing_rows * slow.sign())
    weight = torch.where(removed, ramp(wander, k.wander_onset, 2 * k.wander_onset), 0.0)
    stepped = flat > k.wander_ratio * (s.wander.exp() + (power - flat))
    deviations = deviations - (weight * terms).mT @ POWERS
    return Baseline(mean, deviations, weight, power, largest, dominated, stepped.to(mean.dtype))


@torch.no_grad()
def find_slow_sources(
    s: State, b: Baseline, fresh: Tensor, dims: Geometry, k: Constants
) -> tuple[Tensor, State]:
    """Return true if the baseline has proved to be a source's, so the stream must start again."""
    mixed = (s.memory < k.placing_rows) & (s.separation < k.converged_separation)
    every = mixed & (s.age >= due_rows(dims, k))
    sign = torch.where(every | b.dominated, b.weight, 0.0)
    fraction = toward(s.slow_fraction, sign, fresh / (s.age + WINDOW))
    found = fraction > k.slow_onset
    return found, s._replace(
        slow_fraction=torch.where(found, 0.0, fraction),
        slow_sources=torch.where(
            found, torch.where(every, dims.sources, s.slow_sources + 1), s.slow_sources
        ),
    )
