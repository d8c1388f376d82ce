"""The two protocols: their data, their outputs, their metric and their losses.

Tensors lead with (variants, seeds, streams), so that one pass serves every variant and seed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from suresep_train import losses
from suresep_train.alignment import aligned
from suresep_train.cells.sample import Layer, Rls, SampleConfig
from suresep_train.cells.sample.algebra import apply
from suresep_train.cells.sample.nonlinearities import Elementwise, with_jacobian
from suresep_train.cells.sample.task import windowed_risk
from suresep_train.cells.sample.unroll import fresh_state, one_copy_a_stream, unroll
from suresep_train.paper.plan import SOURCES, Plan
from suresep_train.paper.smoothing import smoothed
from suresep_train.paper.whitener import run_front
from suresep_train.simulation import mixtures
from suresep_train.simulation.mixtures import Observed

LARGEST_ERROR = 1000.0
TRAINING, TEST, JITTER = 0, 1, 2


class Streams(NamedTuple):
    s: Tensor
    x: Tensor
    mixing: Tensor
    sigma: Tensor
    z: Tensor  # what the layers see
    whitener: Tensor  # for each sample, from x to z

    def map(self, change: Callable[[Tensor], Tensor]) -> "Streams":
        return Streams(*(change(part) for part in self))


class Protocol:
    name: str
    source_mean: float
    source_scale: float

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def draw(
        self,
        split: int,
        count: int,
        samples: int,
        sigmas: Sequence[float] = (),
        kind: str = "uniform",
        mix: Callable[[np.random.Generator, int], Tensor] | None = None,
    ) -> Streams:
        """One variant for each noise level, all with the same sources, mixing and noise shape."""
        drawn = []
        for seed in self.plan.seeds:
            rngs = [np.random.default_rng((seed, split, part)) for part in range(3)]
            # Streams lead, so that the first of a long draw are those of a short one.
            total = max(samples, self.plan.horizon + 1) + 1
            unit = mixtures.KINDS[kind](rngs[0], count * total * SOURCES)
            s = torch.tensor(unit, dtype=torch.float32).view(count, total, SOURCES)
            mixing = (
                mix(rngs[1], count) if mix else mixtures.normal(rngs[1], count, SOURCES, SOURCES)
            )
            noise = mixtures.normal(rngs[2], count, total, mixing.shape[-2])
            drawn.append((s[:, : samples + 1], mixing, noise[:, : samples + 1]))
        s, mixing, noise = (torch.stack(part)[None] for part in zip(*drawn, strict=True))
        s = self.source_mean + self.source_scale * s
        levels = torch.tensor(sigmas or self.plan.sigmas[:1]).view(-1, 1, 1, 1)
        x = s @ mixing.mT + levels.unsqueeze(-1) * noise
        s, mixing = (part.expand(len(levels), *part.shape[1:]) for part in (s, mixing))
        sigma = levels.expand(*x.shape[:3], 1)
        return Streams(s[..., 1:, :], x[..., 1:, :], mixing, sigma, *self.prepare(x))

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def errors(self, layer: Layer, B: Tensor, streams: Streams, every: int) -> Tensor:
        """The protocol's ‖s − y‖² at each instant kept: (variants, seeds, streams, instants)."""
        raise NotImplementedError

    def loss(self, layer: Layer, streams: Streams, sure: int, step: int) -> Tensor:
        """The sum of the variants' losses. The first `sure` of them use SURE, the rest MSE."""
        raise NotImplementedError

    def floors(self, streams: Streams) -> dict[str, Tensor]:
        """The error of outputs that learn nothing: (variants, seeds, streams)."""
        raise NotImplementedError

    @torch.no_grad()
    def curves(
        self,
        layer: Layer,
        streams: Streams,
        every: int = 1,
        depth: int | None = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """The mean error over the streams at each instant kept: (variants, seeds, instants)."""
        state = fresh_state(layer, streams.z) | ({} if start is None else {"B": start})
        errors = self.errors(layer, unroll(layer, streams.z, state, depth, every), streams, every)
        return errors.nan_to_num(LARGEST_ERROR).clamp_max(LARGEST_ERROR).mean(-2)

    def aligned_errors(self, B: Tensor, streams: Streams, every: int) -> Tensor:
        """How well B separates: from 0, up to 1 a source for outputs that hold nothing."""
        mixing, sigma = (
            self.source_scale * streams.mixing.unsqueeze(-3),
            streams.sigma.unsqueeze(-2),
        )
        jacobian = aligned(B @ streams.whitener[..., ::every, :, :], mixing, sigma)
        return losses.linear_risk(jacobian, mixing, sigma).sum(-1)


class Printed(Protocol):
    name, source_mean, source_scale = "as printed", 0.5, 12**-0.5

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raw = x[..., 1:, :]
        return raw, torch.eye(SOURCES).expand(*raw.shape, SOURCES)

    def errors(self, layer: Layer, B: Tensor, streams: Streams, every: int) -> Tensor:
        y = apply(B, streams.x[..., ::every, :])
        if isinstance(layer, Rls):
            y = layer.g(y.movedim(-2, 0), _ages(y, every)).movedim(0, -2)
        return losses.squared_error(y, streams.s[..., ::every, :]).sum(-1)

    def loss(self, layer: Layer, streams: Streams, sure: int, step: int) -> Tensor:
        jacobian = unroll(layer, streams.z)
        y = apply(jacobian, streams.x)
        if isinstance(layer, Rls) and sure:
            g, slope = with_jacobian(layer.g, y.movedim(-2, 0), _ages(y, 1))
            y, jacobian = g.movedim(0, -2), slope.movedim(0, -3)[:sure] @ jacobian[:sure]
        elif isinstance(layer, Rls):
            y = layer.g(y.movedim(-2, 0), _ages(y, 1)).movedim(0, -2)
        inverse = torch.linalg.pinv(streams.mixing[:sure]).unsqueeze(-3)
        sigma = streams.sigma[:sure].unsqueeze(-2)
        blind = losses.printed_sure(y[:sure], jacobian[:sure], streams.x[:sure], inverse, sigma)
        supervised = losses.squared_error(y[sure:], streams.s[sure:])
        return torch.cat([blind, supervised]).sum((-2, -1)).mean(-1).sum()

    def floors(self, streams: Streams) -> dict[str, Tensor]:
        guesses = {
            "raw mixture": streams.x,
            "constant 0.5": torch.tensor(self.source_mean),
            "average of the sources": streams.s.mean(-1, keepdim=True),
        }
        return {name: ((y - streams.s) ** 2).sum(-1).mean(-1) for name, y in guesses.items()}


class Corrected(Protocol):
    name, source_mean, source_scale = "corrected", 0.0, 1.0
    LOSS_EVERY = 3
    # Added under the logarithm, so that slow streams count as they do in the mean error.
    RISK_OFFSET = 0.05

    def prepare(self, x: Tensor) -> tuple[Tensor, Tensor]:
        front = run_front(x, SOURCES, SampleConfig.memory)
        return front.z, front.whitener

    def errors(self, layer: Layer, B: Tensor, streams: Streams, every: int) -> Tensor:
        return self.aligned_errors(B, streams, every)

    def loss(self, layer: Layer, streams: Streams, sure: int, step: int) -> Tensor:
        count = streams.z.shape[-3]
        if isinstance(layer.g, Elementwise) and isinstance(layer, Rls):
            rngs = [np.random.default_rng((seed, JITTER, step)) for seed in self.plan.seeds]
            return smoothed(layer, count, partial(self._losses, streams=streams, sure=sure), rngs)
        if isinstance(layer.g, Elementwise):
            layer = one_copy_a_stream(layer, count)
        return self._losses(layer, streams, sure).mean(-1).sum()

    def _losses(self, layer: Layer, streams: Streams, sure: int) -> Tensor:
        every = self.LOSS_EVERY
        B = unroll(layer, streams.z, every=every)
        unmixing = B @ streams.whitener[..., ::every, :, :]
        observed = Observed(streams.x[..., ::every, :], streams.mixing, streams.sigma)
        parts = ((slice(sure), None), (slice(sure, None), streams.s[sure:, ..., ::every, :]))
        risks = [
            windowed_risk(unmixing[part], Observed(*(p[part] for p in observed)), sources, 10)
            for part, sources in parts
            if len(unmixing[part])
        ]
        return (torch.cat(risks).mean(-1) + self.RISK_OFFSET).log().mean(-1)

    def floors(self, streams: Streams) -> dict[str, Tensor]:
        A, sigma = streams.mixing.double(), streams.sigma.double()
        eye = torch.eye(SOURCES, dtype=A.dtype)
        best = torch.linalg.solve(A.mT @ A + sigma.unsqueeze(-1) ** 2 * eye, A.mT)
        unmixings = {"raw mixture": aligned(eye, A, sigma), "best linear, knowing A": best}
        return {name: losses.linear_risk(J, A, sigma).sum(-1) for name, J in unmixings.items()}


def _ages(y: Tensor, every: int) -> dict[str, Tensor]:
    """A state that gives each instant its own layer's weights, once time leads."""
    return {"age": every * torch.arange(float(y.shape[-2])).unsqueeze(-1)}
