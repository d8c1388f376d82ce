"""The controller: a recurrent network that sets the forgetting and the step sizes.

Its inputs are scale-free statistics of each output and of each pair. It pools them by their means,
so one set of weights serves any number of sources.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from suresep_train.cells.block.algebra import toward
from suresep_train.cells.block.constants import HIDDEN, PAIR_HIDDEN, WINDOW, Constants
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.cumulants import Rotation
from suresep_train.cells.block.gradients import Dense
from suresep_train.cells.block.heads import Head, LogFeatures
from suresep_train.cells.block.score import DESCRIPTORS, Evidence
from suresep_train.cells.block.state import BASELINES, Geometry, State

# These are the network's inputs, in order, each with the unit that it is divided by.
PAIR_UNITS = {
    **dict.fromkeys(["symmetric_t", "symmetric_fast", "symmetric_slow"], 1.0),
    **dict.fromkeys(["skew_t", "skew_fast", "skew_slow"], 1.0),
    "count": 1024.0,
    "contrast": 1.0,
    "speed": float(WINDOW),
    "dependence": 1 / 4,
    "saddle": 1 / 4,
    "strength": 1.0,
    "covariance": 1 / 30,
    "window_correlation": 1 / 30,
    "excitation": 1.0,
}
INNOVATION_UNITS = {"t": 1.0, "fast": 1.0, "slow": 1.0}
STREAM_UNITS = {
    "memory": 1024.0,
    "age": 4096.0,
    "fresh": float(WINDOW),
    "sources": 4.0,
    "correlation_ratio": 1.0,
    "separation": 1.0,
    "misfit_fraction": 1 / 4,
}
PAIR_FLOOR, PAIR_GAIN, INNOVATION_GAIN, STREAM_FLOOR = 0.1, 0.5, 0.7, 0.03
SOURCE_FEATURES = PAIR_HIDDEN + DESCRIPTORS + len(INNOVATION_UNITS) + BASELINES + len(STREAM_UNITS)

# These bound the factors' logarithms, in the order of `Factors`.
STREAM_RANGES = {
    "process_noise": 8.0,
    "covariance_gain": 3.0,
    "whitening": 12.0,
    "smoothing": 6.0,
    "step_limit": 2.0,
}
PAIR_RANGES = {
    "pair_noise": 16.0,
    "step_gain": 3.0,
    "damping": 5.0,
    "decorrelation": 8.0,
    "momentum": 6.0,
    "velocity_decay": 6.0,
}


class Factors(NamedTuple):
    """Positive factors on the constants of the recursion."""

    process_noise: Tensor  # of every pair
    covariance_gain: Tensor
    whitening: Tensor  # odds of forcing the outputs to be uncorrelated
    smoothing: Tensor  # of the published unmixing
    step_limit: Tensor
    pair_noise: Tensor  # (m, m) from here on
    step_gain: Tensor
    damping: Tensor
    decorrelation: Tensor
    momentum: Tensor
    velocity_decay: Tensor


class Controller(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.pair_features = LogFeatures([*PAIR_UNITS.values()], PAIR_FLOOR, PAIR_GAIN)
        self.innovations = LogFeatures([*INNOVATION_UNITS.values()], PAIR_FLOOR, INNOVATION_GAIN)
        self.stream_features = LogFeatures([*STREAM_UNITS.values()], STREAM_FLOOR, PAIR_GAIN)
        self.pair_in = Dense(len(PAIR_UNITS), PAIR_HIDDEN)
        self.source_in = Dense(SOURCE_FEATURES, HIDDEN)
        self.recur = Dense(3 * HIDDEN, HIDDEN)
        self.source_out = Dense(HIDDEN, PAIR_HIDDEN)
        self.pair_mix = Dense(PAIR_HIDDEN, PAIR_HIDDEN)
        self.stream_factors = Head(HIDDEN, [*STREAM_RANGES.values()])
        self.pair_factors = Head(PAIR_HIDDEN, [*PAIR_RANGES.values()])

    def forward(
        self,
        evidence: Evidence,
        cov: Covariance,
        rotation: Rotation,
        s: State,
        fresh: Tensor,
        dims: Geometry,
        k: Constants,
    ) -> tuple[Factors, State]:
        """Return the factors for this window, and the state with its new hidden units."""
        others, plane = (dims.others / (dims.sources - 1))[..., None, :, :], dims.eye.shape
        with torch.no_grad():
            t_stats, s = _t_statistics(evidence, cov, s, fresh, k)
            pair_features = self.pair_features.of_columns(_pair_sizes(t_stats, cov, rotation, s))
            innovation = self.innovations((t_stats.square() * others).sum(-1).mT)
            features, s = self._source_features(evidence, innovation, cov, s, fresh, dims, k)
        pairs = softsign(self.pair_in.of_columns(pair_features))
        pooled = (pairs.unflatten(-1, plane) * others).sum(-1).mT
        sources = softsign(self.source_in(torch.cat([pooled, *features], -1)))
        pooled = sources.mean(-2, keepdim=True).expand_as(sources)
        hidden = softsign(self.recur(torch.cat([sources, pooled, s.hidden], -1)))

        stream = self.stream_factors(hidden.mean(-2, keepdim=True)).split(1, -1)
        message = self.source_out.of_columns(hidden.mT)
        messages = (message[..., None] + message[..., None, :]).flatten(-2)
        pairs = softsign(self.pair_mix.of_columns(pairs) + messages)
        pair = self.pair_factors.of_columns(pairs).unflatten(-1, plane)
        planes = (pair[..., index, :, :] for index in range(len(PAIR_RANGES)))
        return Factors(*stream, *planes), s._replace(hidden=hidden)

    def _source_features(
        self,
        evidence: Evidence,
        innovation: Tensor,
        cov: Covariance,
        s: State,
        fresh: Tensor,
        dims: Geometry,
        k: Constants,
    ) -> tuple[list[Tensor], State]:
        """Return each output's features, followed by those of the whole stream."""
        level = evidence.descriptors[..., :1]
        now = torch.cat([level, innovation[..., :1]], -1)
        now = torch.cat([now, (now - s.baselines[..., :2]).abs()], -1)
        baselines = toward(s.baselines, now, fresh / (s.age.clamp_max(k.usual_span) + fresh))
        sources = dims.sources.clamp_max(k.max_trained).expand_as(fresh)
        sizes = s.memory, s.age, fresh, sources, cov.correlation_ratio
        stream = self.stream_features(torch.cat([*sizes, s.separation, s.misfit_fraction], -1))
        features = [
            evidence.descriptors,
            innovation,
            baselines,
            stream.expand(*level.shape[:-1], -1),
        ]
        return features, s._replace(baselines=baselines)


def _t_statistics(
    evidence: Evidence, cov: Covariance, s: State, fresh: Tensor, k: Constants
) -> tuple[Tensor, State]:
    """Return each pair's t and two running means of it, scaled to one variance: (3, m, m).

    A silent output holds only sensor noise, so its correlations are discounted.
    """
    t = evidence.t * (cov.excitation.mT * cov.excitation).sqrt()
    t = t.reshape(*t.shape[:-2], 1, -1)
    rates = torch.tensor([[k.fast_trend], [k.slow_trend]])
    trends = toward(s.trends.flatten(-3, -2).mT, t, rates / WINDOW**0.5 * fresh.sqrt())
    t_stats = torch.cat([t, trends * (2 / rates - 1).sqrt()], -2)
    return t_stats.unflatten(-1, s.C.shape[-2:]), s._replace(
        trends=trends.mT.reshape(s.trends.shape)
    )


def _pair_sizes(t_stats: Tensor, cov: Covariance, rotation: Rotation, s: State) -> Tensor:
    """Return a column for each pair, in the order of PAIR_UNITS. Signs do not affect it."""
    h, speed = s.curvature / s.count.clamp_min(1.0), (s.velocity * s.count).square()
    planes = [
        s.count,
        (h * h.mT - 1).abs(),
        speed + speed.mT,
        s.dependence.abs(),
        rotation.saddle,
        rotation.strength,
        s.C.square(),
        cov.correlation,
        cov.excitation.expand_as(h),
    ]
    t_sizes = torch.cat([t_stats + t_stats.mT, t_stats - t_stats.mT], -3).square().flatten(-3, -2)
    return torch.cat([t_sizes, *planes], -2).reshape(*h.shape[:-2], len(PAIR_UNITS), -1)
