"""Least-squares fitting of each output's score φ, and each pair's gradient and curvature.

    r_k = a_k (y_k[t] - y_k[t-1]) + b_k (y_k[t] + y_k[t-1])     its prediction error, of unit power
    φ_k(r) = θ_kᵀ u(r)        u = (1, r, r over its block's variance, five trained softsign units)
    E[u uᵀ] θ_k = E[u']       both sides are running means
    g_kj = mean(φ_k(r_k) r_kj)        h_kj = mean(φ_k'(r_k) r_kj²)

r_kj is output j through output k's prediction filter. The fit to the unknown score -p'/p is that of
Pham and Garat (1997), IEEE Transactions on Signal Processing 45(7).
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from suresep_train.cells.block.algebra import solve, toward
from suresep_train.cells.block.constants import BASIS, BLOCK, HIDDEN, SMALL, WINDOW, Constants
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.heads import Head, LogFeatures
from suresep_train.cells.block.state import State

FIRST_SHARPNESS, FIRST_CENTRES = [2.0, 0.9, 0.9, 4.0, 4.0], [0.0, -0.55, 0.55, -1.75, 1.75]
FACTOR_RANGES = {"score_gain": 3.0, "prediction": 4.0, "floor": 3.0, "secant": 3.0, "fisher": 3.0}
RIDGE_RANGE = 12.0
# These describe each output to the controller, each with the unit that it is divided by.
DESCRIPTOR_UNITS = {
    "difference_level": 1.0,
    "sum_level": 1.0,
    "colour": 1.0,
    "excess_information": 1.0,
    "min_variance": 1.0,
    "score_power": 1.0,
    "first_unit_power": 0.1,
}
DESCRIPTOR_FLOOR, DESCRIPTOR_GAIN, ENVELOPE_GAIN = 1e-3, 0.4, 3.0
DESCRIPTORS = len(DESCRIPTOR_UNITS) + 1  # with the weight of r over its local variance


class Evidence(NamedTuple):
    """Means over a window. Entry (k, j) of the first three is about output j in output k."""

    gradient: Tensor  # g
    curvature: Tensor  # h
    t: Tensor  # g over its standard error, were the rows independent
    descriptors: Tensor  # (m, DESCRIPTORS)
    levels: Tensor  # (m, 2): the power of each output's difference and sum over two rows
    scores: Tensor  # (m, SCORE_SIZE): all that `summed_gradient` needs of this fit


class Basis(NamedTuple):
    """The functions u of the prediction error."""

    values: Tensor  # (m, BASIS, t)
    mean_slopes: Tensor  # (m, BASIS, 1)
    bends: Tensor  # (m, UNITS, t): each unit's slope over its sharpness
    local_slope: Tensor  # (m, t): the slope of r over its block's variance
    min_variance: Tensor  # (m, 1): of the blocks


def gram_matrix(values: Tensor) -> Tensor:
    """Return V Vᵀ for `values` V (..., n, t). Its symmetry halves the backward pass's cost."""
    half = values @ values.detach().mT
    return half + half.mT - half.detach() if half.requires_grad else half


class Score(nn.Module):
    envelope_gain: Tensor
    pivots: Tensor
    ridged: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.log_sharpness = nn.Parameter(torch.tensor(FIRST_SHARPNESS).log().view(1, -1, 1))
        self.centre = nn.Parameter(torch.tensor(FIRST_CENTRES).view(1, -1, 1))
        self.factors = Head(HIDDEN, [*FACTOR_RANGES.values()])
        self.ridges = Head(HIDDEN, [RIDGE_RANGE] * BASIS)
        self.describe = LogFeatures([*DESCRIPTOR_UNITS.values()], DESCRIPTOR_FLOOR, DESCRIPTOR_GAIN)
        self.register_buffer("envelope_gain", torch.tensor([ENVELOPE_GAIN]))
        self.register_buffer("pivots", torch.eye(BASIS)[..., None], persistent=False)
        ridged = torch.eye(BASIS, BASIS + 1)
        ridged[1] = 0  # so that E[φ(r) r] = 1 whatever the other ridges are
        self.register_buffer("ridged", ridged, persistent=False)

    def forward(
        self, window: Window, cov: Covariance, s: State, k: Constants
    ) -> tuple[Evidence, State]:
        """Fit each output's score to the window, and measure each pair through it."""
        speed, prediction, floor, secant, fisher = self.factors(s.hidden).split(1, -1)
        fresh = window.fresh * k.score_gain * speed
        rate = fresh / (fresh + s.memory.clamp_max(k.score_memory))
        usable = window.usable
        share = 1 / usable.sum(-1, keepdim=True).clamp_min(1.0)

        now, before = window.y[..., 1:], window.y[..., :-1]
        rise, sum_ = (now - before) * usable, (now + before) * usable
        own_noise = 2 * cov.virtual_power
        rise2, sum2 = rise.square() + own_noise * usable, sum_.square() + own_noise * usable
        level = torch.cat([rise2.sum(-1, keepdim=True), sum2.sum(-1, keepdim=True)], -1) * share
        power = toward(s.power, level, rate).clamp_min(SMALL)

        rough, smooth = power.split(1, -1)
        colour = k.max_tap * (smooth - rough) / (smooth + rough)
        # Prediction makes a source more Gaussian, but the smoother it is, the more it gains.
        odds = k.prediction_odds * (1 - colour.square()).square()
        tap = colour * prediction / (prediction + odds)
        size = ((1 + tap).square() * rough + (1 - tap).square() * smooth).sqrt()
        a, b = (1 + tap) / size, (1 - tap) / size
        r, a2, b2 = a * rise + b * sum_, a.square(), b.square()
        r2, noise = r.square(), own_noise * (a2 + b2)

        floor = noise + k.variance_floor * floor.square()
        basis = self._basis(r, r2, usable, share, floor)
        values, slope = basis.values, basis.mean_slopes
        gram = gram_matrix(values) * share[..., None] + (noise[..., None] * slope) @ slope.mT
        gram = toward(s.gram, torch.cat([gram, slope], -1), rate[..., None])
        ridges = self.ridges(s.hidden) * (k.early_ridge * rate + k.ridge) + k.min_ridge
        ridged = gram + (gram + k.min_basis_power) * (ridges[..., None] * self.ridged)
        theta = solve(ridged, BASIS)
        phi = (theta.mT @ values).squeeze(-2)
        tangent = ((theta[..., 3:, :] * self.log_sharpness.exp()).mT @ basis.bends).squeeze(-2)
        tangent = tangent + theta[..., 1, :] + theta[..., 2, :] * basis.local_slope

        # φ' alone can be negative, so the curvature mixes it with two positive stand-ins.
        phi2, fisher = phi.square() + noise, k.fisher_weight * fisher
        weight = k.tangent_weight * tangent + secant * (phi * r / (r2 + k.secant_floor))
        weight = (weight.relu() + fisher * phi2) * (share / (k.tangent_weight + secant + fisher))
        gradient = (a * (phi @ rise.mT) + b * (phi @ sum_.mT)) * share
        gradient = gradient + cov.virtual * (2 * (theta * slope).sum(-2) * (a2 + b2))
        curvature = a2 * (weight @ rise2.mT) + b2 * (weight @ sum2.mT)
        with torch.no_grad():
            variance = a2 * (phi2 @ rise2.mT) + b2 * (phi2 @ sum2.mT)
            t = gradient / (variance.clamp_min(SMALL).sqrt() * share)
            sizes = [
                level / power,
                rough / smooth,
                ((theta * gram[..., BASIS : BASIS + 1]).sum(-2) - 1).abs(),
                basis.min_variance,
                phi2.sum(-1, keepdim=True) * share,
                gram[..., 3, 3:4].square(),
            ]
            envelope = softsign(self.envelope_gain * theta[..., 2, :])
            descriptors = torch.cat([self.describe(torch.cat(sizes, -1)), envelope], -1)
            scores = torch.cat([a, b, floor, theta[..., 0]], -1)
        evidence = Evidence(gradient, curvature, t, descriptors, level, scores)
        return evidence, s._replace(power=power, gram=gram)

    def summed_gradient(self, y: Tensor, scores: Tensor) -> Tensor:
        """Return g times the rows of `y` (m, t + 1), under `scores` from an earlier window."""
        a, b, floor, theta = scores.split([1, 1, 1, BASIS], -1)
        now, before, usable = y[:, 1:], y[:, :-1], torch.ones(1, WINDOW)
        rise, sum_ = now - before, now + before
        r = a * rise + b * sum_
        values = self._basis(r, r.square(), usable, usable[:, :1] / WINDOW, floor).values
        phi = (theta[:, None] @ values).squeeze(-2)
        return a * (phi @ rise.mT) + b * (phi @ sum_.mT)

    def _basis(self, r: Tensor, r2: Tensor, usable: Tensor, share: Tensor, floor: Tensor) -> Basis:
        blocks = (WINDOW // BLOCK, BLOCK)
        rows = usable.unflatten(-1, blocks).sum(-1, keepdim=True).clamp_min(1.0)
        r2 = r2.unflatten(-1, blocks)
        local = r2.sum(-1, keepdim=True) / rows + floor[..., None]
        local_slope = ((1 - r2 * (2 / (local * rows))) / local).flatten(-2)
        row, sharpness = r[..., None, :], self.log_sharpness.exp()
        scaled = (r.unflatten(-1, blocks) / local).reshape(row.shape)
        affine = torch.cat([usable[..., None, :].expand_as(row), row], -2)
        units = softsign(torch.cat([-sharpness * self.centre, sharpness], -1) @ affine)
        bends = (1 - units.abs()).square()

        values = torch.cat([affine, scaled, units], -2)
        weights = usable.mT * share
        plain = (local_slope @ weights)[..., None] * self.pivots[2, :3] + self.pivots[1, :3]
        slopes = torch.cat([plain, bends @ weights[..., None, :, :] * sharpness], -2)
        return Basis(values, slopes, bends, local_slope, local.amin(-2))
