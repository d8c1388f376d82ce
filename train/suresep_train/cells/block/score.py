"""Each output's score function, and what a window says through it about each pair of outputs.

The score is a one-layer MLP of the output's prediction error. Its hidden layer is trained.
Its output layer is fitted on line, by recursive least squares (Pham and Garat, 1997).
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from suresep_train.cells.block.front import Window
from suresep_train.cells.block.heads import Head
from suresep_train.cells.block.state import BASIS, BLOCK, DITHER, HIDDEN, WINDOW, State


class Evidence(NamedTuple):
    """Means over a window. Entry (k, j) is about the share of output j in output k."""

    gradient: Tensor
    curvature: Tensor
    t: Tensor  # the gradient over its standard error, were the samples independent
    traits: Tensor  # (m, TRAITS): level, colour and shape of each output


class Basis(NamedTuple):
    """Functions of the prediction error r: 1, r, r over its block's variance, and the units."""

    values: Tensor  # (m, BASIS, t)
    mean_slopes: Tensor  # (m, BASIS, 1)
    bends: Tensor  # (m, UNITS, t): each unit's slope over its sharpness
    local_slope: Tensor  # (m, t)
    local: Tensor  # (m, blocks): the variances


TRAITS = 8
KNOBS, RIDGES = [3.0, 4.0, 3.0, 3.0, 3.0], [12.0] * BASIS
# An output of steady size makes two basis functions equal. Their ridge must outweigh rounding.
LEAST_RIDGE = 2e-5


def products(values: Tensor) -> Tensor:
    """V Vᵀ. Its symmetry halves the cost of the backward pass."""
    half = values @ values.detach().mT
    return half + half.mT - half.detach() if half.requires_grad else half


class Score(nn.Module):
    pivots: Tensor
    ridge: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.log_sharpness = nn.Parameter(torch.tensor([2.0, 0.9, 0.9, 4, 4]).log().view(1, -1, 1))
        self.centre = nn.Parameter(torch.tensor([0, -0.55, 0.55, -1.75, 1.75]).view(1, -1, 1))
        self.knobs, self.ridges = Head(HIDDEN, KNOBS), Head(HIDDEN, RIDGES)
        self.register_buffer("pivots", torch.eye(BASIS)[..., None], persistent=False)
        ridge = torch.eye(BASIS, BASIS + 1)
        ridge[1] = 0  # so that E[φ(r) r] = 1 whatever the other ridges are
        self.register_buffer("ridge", ridge, persistent=False)

    def forward(
        self, window: Window, s: State, fresh: Tensor, noise: Tensor
    ) -> tuple[Evidence, State]:
        """`noise` is the covariance of the virtual noise in the outputs."""
        haste, whiten, floor, secant_odds, fisher = self.knobs(s.hidden).split(1, -1)
        gain = 1 / (1 + s.memory.clamp_max(32768.0) / (4 * haste * fresh))
        usable = window.usable
        share = 1 / usable.sum(-1, keepdim=True).clamp_min(1.0)

        now, before = window.y[..., 1:], window.y[..., :-1]
        rise, mean = (now - before) * usable, (now + before) * usable
        own_dither = s.filters.square().sum(-1, keepdim=True) * (2 * DITHER**2)
        rise2, mean2 = rise.square() + own_dither * usable, mean.square() + own_dither * usable
        seen = torch.cat([rise2.sum(-1, keepdim=True), mean2.sum(-1, keepdim=True)], -1) * share
        power = s.power + gain * (seen - s.power) + 1e-20

        # The prediction error y(t) - tap y(t-1), at unit power, is a·rise + b·mean.
        rough, smooth = power.split(1, -1)
        colour = 0.995 * (smooth - rough) / (smooth + rough)
        tap = colour * whiten / (whiten + 0.15)
        taps = torch.cat([1 + tap, 1 - tap], -1)
        taps = taps / (taps.square() * power).sum(-1, keepdim=True).sqrt()
        a, b = taps.split(1, -1)
        a2, b2 = taps.square().split(1, -1)
        r = a * rise + b * mean
        r2, virtual = r.square(), own_dither * (a2 + b2)

        basis = self._basis(r, r2, usable, share, virtual + 1e-3 * floor.square())
        values, slope = basis.values, basis.mean_slopes
        gram = products(values) * share[..., None] + (virtual[..., None] * slope) @ slope.mT
        gram = s.gram + gain[..., None] * (torch.cat([gram, slope], -1) - s.gram)
        ridges = self.ridges(s.hidden) * (0.01 * gain + 1e-3) + LEAST_RIDGE
        mix = self._solve(gram, ridges)
        phi = (mix.mT @ values).squeeze(-2)
        tangent = ((mix[..., 3:, :] * self.log_sharpness.exp()).mT @ basis.bends).squeeze(-2)
        tangent = tangent + mix[..., 1, :] + mix[..., 2, :] * basis.local_slope
        mean_tangent = (mix * slope).sum(-2)

        phi2 = phi.square() + virtual
        secant = phi * r / (r2 + 1e-3)
        weight = (3 * tangent + secant_odds * secant).relu() + 0.3 * fisher * phi2
        weight = weight * (share / (3 + secant_odds + 0.3 * fisher))
        gradient = (a * (phi @ rise.mT) + b * (phi @ mean.mT)) * share
        gradient = gradient + noise * (2 * mean_tangent * (a2 + b2))
        curvature = a2 * (weight @ rise2.mT) + b2 * (weight @ mean2.mT)
        with torch.no_grad():
            variance = a2 * (phi2 @ rise2.mT) + b2 * (phi2 @ mean2.mT)
            t = gradient / (variance.clamp_min(1e-20).sqrt() * share)
            sizes = [
                seen / power,
                rough / smooth,
                ((mix * gram[..., BASIS:]).sum(-2) - 1).abs(),
                basis.local.amin(-1, keepdim=True),
                phi2.sum(-1, keepdim=True) * share,
                gram[..., 3, 3:4].square() * 10,
            ]
            traits = (torch.cat(sizes, -1) + 1e-3).log() * 0.4
            traits = torch.cat([traits, softsign(3 * mix[..., 2, :])], -1)
        s = s._replace(power=power, gram=gram)
        return Evidence(gradient, curvature, t, traits), s

    def _basis(self, r: Tensor, r2: Tensor, usable: Tensor, share: Tensor, floor: Tensor) -> Basis:
        blocks = (WINDOW // BLOCK, BLOCK)
        rows = usable.unflatten(-1, blocks).sum(-1, keepdim=True).clamp_min(1.0)
        r2 = r2.unflatten(-1, blocks)
        local = r2.sum(-1, keepdim=True) / rows + floor[..., None]
        scaled = (r.unflatten(-1, blocks) / local).flatten(-2)
        local_slope = (1 / local - r2 * (2 / (local.square() * rows))).flatten(-2)
        sharpness = self.log_sharpness.exp()
        units = softsign(r[..., None, :] * sharpness - sharpness * self.centre)
        bends = (1 - units.abs()).square()

        plain = torch.stack([usable.expand_as(r), r, scaled], -2)
        values = torch.cat([plain, units * usable[..., None, :]], -2)
        weights = (usable * share).mT
        local_mean = local_slope @ weights
        slopes = torch.stack([0 * local_mean, 0 * local_mean + 1, local_mean], -2)
        slopes = torch.cat([slopes, bends @ weights[..., None, :, :] * sharpness], -2)
        return Basis(values, slopes, bends, local_slope, local.squeeze(-1))

    def _solve(self, gram: Tensor, ridges: Tensor) -> Tensor:
        """Gauss-Jordan elimination, unrolled because ONNX has no solver."""
        system = gram + (gram + 0.01) * (ridges[..., None] * self.ridge)
        for k in range(BASIS):
            row = system[..., k : k + 1, :]
            system = system - (system[..., k : k + 1] - self.pivots[k]) * (
                row / row[..., k : k + 1]
            )
        return system[..., BASIS:]
