"""The network that decides how much to forget and how far to step.

It sees scale-free statistics of each pair of outputs and of each output, and pools them
by means, so one set of weights serves any number of sources.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from suresep_train.cells.block.cumulants import Turn
from suresep_train.cells.block.gradients import Dense
from suresep_train.cells.block.heads import Head
from suresep_train.cells.block.score import TRAITS, Evidence
from suresep_train.cells.block.state import HIDDEN, WINDOW, Geometry, State

PAIR_FEATURES, PAIR_HIDDEN = 13, 10
MOST_TRAINED = 64.0  # with more sources, the network is told of this many
# With more than this it forgets less: each window says too little about each pair for a short
# memory ever to separate them.
MANY = 32.0


class Knobs(NamedTuple):
    """Positive factors on the constants of the recursion."""

    change: Tensor  # process noise of every pair
    haste: Tensor  # gain of the covariance
    whiten: Tensor  # odds of forcing the outputs to be uncorrelated
    lag: Tensor  # how long the published unmixing is averaged
    reach: Tensor  # longest step
    pair_change: Tensor  # (m, m) from here on
    stride: Tensor
    damping: Tensor
    decorrelate: Tensor
    momentum: Tensor
    friction: Tensor


# The ranges, in the order of `Knobs`.
STREAM_KNOBS = [8.0, 3.0, 12.0, 6.0, 2.0]
PAIR_KNOBS = [16.0, 3.0, 5.0, 8.0, 6.0, 6.0]


class Controller(nn.Module):
    trend_rates: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.pair_in = Dense(PAIR_FEATURES, PAIR_HIDDEN)
        self.source_in = Dense(PAIR_HIDDEN + TRAITS + 3 + 4 + 4, HIDDEN)
        self.recur = Dense(3 * HIDDEN, HIDDEN)
        self.source_out = Dense(HIDDEN, PAIR_HIDDEN)
        self.pair_mix = Dense(PAIR_HIDDEN, PAIR_HIDDEN)
        self.stream_knobs = Head(HIDDEN, STREAM_KNOBS)
        self.pair_knobs = Head(PAIR_HIDDEN, PAIR_KNOBS)
        self.register_buffer("trend_rates", torch.tensor([0.4, 0.08]), persistent=False)

    def forward(
        self, evidence: Evidence, turn: Turn, s: State, fresh: Tensor, shape: Geometry
    ) -> tuple[Knobs, State]:
        others = (shape.others / (shape.sources - 1))[..., None, :]
        with torch.no_grad():
            pair_features, surprise, s = self._pairs(evidence, turn, s, fresh, others)
            features, alarm, s = self._sources(evidence, surprise, s, fresh, shape)
        pairs = softsign(self.pair_in(pair_features))
        seen = self.source_in(torch.cat([(others @ pairs).squeeze(-2), features], -1))
        seen = softsign(seen)
        pooled = seen.mean(-2, keepdim=True).expand_as(seen)
        hidden = softsign(self.recur(torch.cat([seen, pooled, s.hidden], -1)))

        change, *stream = self.stream_knobs(hidden.mean(-2, keepdim=True)).split(1, -1)
        change = change * (6 * alarm).exp()
        change = change * (MANY / shape.sources).clamp_max(1.0).square()
        told = self.source_out(hidden)
        pairs = softsign(self.pair_mix(pairs) + told[..., None, :] + told[..., None, :, :])
        pair = self.pair_knobs(pairs.flatten(-3, -2)).mT.unflatten(-1, pairs.shape[-3:-1])
        return Knobs(change, *stream, *pair.unbind(-3)), s._replace(hidden=hidden)

    def _pairs(
        self, evidence: Evidence, turn: Turn, s: State, fresh: Tensor, others: Tensor
    ) -> tuple[Tensor, Tensor, State]:
        """Each pair's features, and each output's surprise. Neither depends on signs or order."""
        t, share = evidence.t[..., None], fresh / WINDOW
        trends = s.trends + (t - s.trends) * (self.trend_rates * share.sqrt()[..., None])
        stats = torch.cat([t, trends * (2 / self.trend_rates - 1).sqrt()], -1)
        mirrored = stats.transpose(-3, -2)
        information = s.curvature / s.count.clamp_min(1.0)
        speed = (s.velocity * s.count).square() * (1 / WINDOW)
        pair_sizes = [
            (stats + mirrored).square(),
            (stats - mirrored).square(),
            (s.count * (1 / 1024))[..., None],
            (information * information.mT - 1).abs()[..., None],
            (speed + speed.mT)[..., None],
            (4 * s.dependence.abs())[..., None],
            (4 * turn.tie)[..., None],
            turn.strength[..., None],
            (30 * (s.filters @ s.cross).square())[..., None],
        ]
        pair_features = (torch.cat(pair_sizes, -1) + 0.1).log() * 0.5
        surprise = ((others @ stats.square()).squeeze(-2) + 0.1).log() * 0.7
        return pair_features, surprise, s._replace(trends=trends)

    def _sources(
        self, evidence: Evidence, surprise: Tensor, s: State, fresh: Tensor, shape: Geometry
    ) -> tuple[Tensor, Tensor, State]:
        """Each output's features, and the alarm."""
        level, sudden = evidence.traits[..., :1], surprise[..., :1]
        usual = torch.cat([level, sudden], -1)
        usual = torch.cat([usual, (usual - s.habits[..., :2]).abs()], -1)
        # A change of mixing surprises every output by much more than it is used to.
        alarm = (sudden - s.habits[..., 1:2] - 2 * s.habits[..., 3:]).mean(-2, keepdim=True).relu()
        habits = s.habits + (usual - s.habits) * (fresh / (s.age.clamp_max(4096.0) + fresh))
        share = fresh / WINDOW
        breadth = shape.sources.clamp_max(MOST_TRAINED) / 4 + 0 * share
        stream = [s.memory * (1 / 1024), s.age * (1 / 4096), share, breadth]
        stream_features = ((torch.cat(stream, -1) + 0.03).log() * 0.5) + 0 * level
        features = torch.cat([evidence.traits, surprise, habits, stream_features], -1)
        return features, alarm.clamp_max(2.0), s._replace(habits=habits)
