"""One layer of the default model: a window of rows in, a better unmixing out.

docs/algorithm.md derives it, stage by stage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from suresep_train.cells.block import (
    covariance,
    cumulants,
    front,
    readout,
    robust,
    snapshot,
    stride,
)
from suresep_train.cells.block.algebra import choose, over_pairs, toward
from suresep_train.cells.block.constants import BLOCK, OVERFLOW_SIZE, SMALL, WINDOW, Constants
from suresep_train.cells.block.controller import Controller, Factors
from suresep_train.cells.block.score import Score
from suresep_train.cells.block.state import Fallback, Geometry, State, begun, pack, unpack
from suresep_train.cells.block.step import remembered, stepped
from suresep_train.cells.block.whitening import (
    inverse_root,
    mended,
    moved,
    toward_subspace,
    transformed,
)

VERSION = 2  # of the arithmetic and the state's layout, which the C kernel shares


@dataclass(frozen=True)
class BlockConfig:
    constants: Constants = field(default_factory=Constants)


class Lesson(NamedTuple):
    state: State  # had the window been learned from
    span: front.Range  # which says whether it is to be
    fits: Tensor


class BlockCell(nn.Module):
    def __init__(self, config: BlockConfig | None = None) -> None:
        super().__init__()
        self.config = config or BlockConfig()
        self.score, self.controller = Score(), Controller()

    def forward(self, rows: Tensor, s: State, fallback: Fallback, shape: Geometry) -> Tensor:
        """One stream's next state and fallback, packed. `MISSING` marks a non-finite sample."""
        k = self.config.constants
        learned, span, fits = self.learn(rows, s, shape, k)
        flat, skipped = pack(learned), span.empty | span.hold
        sound = flat.abs().sum(-1, keepdim=True) < OVERFLOW_SIZE
        taught = sound & ~skipped

        def disturbed() -> list[Tensor]:
            m, channels = shape.through.shape
            state = torch.where(sound, flat, _last_good(fallback, shape))
            state = torch.where(skipped[0], pack(waiting(s, span)), state)
            after = unpack(state, channels, m)
            return [snapshot.compared(after, s, fallback, span, fits, shape, k)]

        def astray() -> Sequence[Tensor]:
            alone = taught & (fallback.snapshot_memory <= 0.0)  # with no snapshot to compare
            return choose(alone, lambda: [snapshot.packed(flat, fallback)], disturbed)

        in_place = taught & fits & snapshot.is_fit_to_keep(learned, fallback, k)
        (cell,) = choose(in_place, lambda: [snapshot.renewed(flat, learned, fallback)], astray)
        return cell

    def learn(self, rows: Tensor, s: State, shape: Geometry, k: Constants) -> Lesson:
        """The recursion itself, on any number of streams."""
        weight = robust.robust_weight(s, k)
        doubt = robust.doubt(s, weight, k)
        window, span, s = front.prepare(rows, s, doubt, shape, k)
        fresh = window.fresh
        seen, s = covariance.measure(window, s, doubt, shape, k)
        moments = cumulants.measure(window, seen, shape)
        s = cumulants.accumulated(s, moments, seen, fresh, shape, k)
        s = robust.with_misfit(s, moments.envelope, seen, weight, fresh, shape, k)
        rotation = cumulants.best_rotation(s, shape, k)
        shift_ratio, s = robust.correlation_shift(s, seen, fresh, shape, k)
        evidence, s = self.score(window, seen, s, k)
        s = stride.followed(s, evidence.levels, weight, fresh, k)

        factors, s = self.controller(evidence, seen, rotation, s, fresh, shape, k)
        factors = _adjusted(factors, covariance.alarm(seen, s, k), weight, shape, k)
        s = remembered(s, evidence, seen, factors, weight, fresh, k)
        share = robust.cumulants_share(weight, shape, k)
        step, rotating, s = stepped(s, evidence, seen, rotation, factors, share, fresh, shape, k)

        memory = over_pairs(s.count, shape)
        trusted = (memory - fresh).relu()
        rate = covariance.gain(trusted, factors.covariance_gain, fresh, s, shape.sources, k)
        s = covariance.accumulated(s, seen, rate)
        s = front.follow(window, s._replace(memory=memory, hop=_hop(memory, shape)), rate, k)
        s, move = moved(s, step + s.velocity * (s.hop / WINDOW), shape, k)

        # Outputs may stay correlated once they are separated, unless rotations are all they get.
        slack = (s.separation / k.converged_separation).clamp_max(1.0).square()
        slack = (
            slack * (1 - rotating.square()) / (1 + factors.whitening * (WINDOW / memory).square())
        )
        rate = fresh / (fresh + k.smoothing * factors.smoothing * trusted)
        s, whitening = _whitened(s, seen, slack, rate, shape, k)
        s = cumulants.carried(s, whitening @ move, shape)
        s = _restarted(s, span.fainted, weight * shift_ratio > k.shift_limit, k)
        return Lesson(readout.judged(s, seen.silence, shape, k), span, seen.fits)


def waiting(s: State, span: front.Range) -> State:
    """The state after a window that teaches nothing. A new stream looks again soon."""
    beginning = (s.age <= 0.0) & (span.rows > 1.0)
    held = torch.where(span.empty, s.held, s.held + s.hop)
    return s._replace(hop=WINDOW - (WINDOW - BLOCK) * beginning.to(s.hop.dtype), held=held)


def _last_good(fallback: Fallback, shape: Geometry) -> Tensor:
    """What stands in for a state that overflowed: the snapshot, or else a fresh start."""
    m, channels = shape.through.shape
    fresh = begun(unpack(torch.zeros_like(fallback.snapshot), channels, m), shape)
    return torch.where(fallback.snapshot_memory[0] > 0.0, fallback.snapshot, pack(fresh))


def _adjusted(
    factors: Factors, alarm: Tensor, robust_weight: Tensor, shape: Geometry, k: Constants
) -> Factors:
    """In robust mode constants take the network's place, as its inputs then mean little."""
    learned = 1 - robust_weight
    crowding = (k.many_sources / shape.sources).clamp_max(1.0).square()
    return factors._replace(
        process_noise=learned * factors.process_noise * alarm * crowding,
        covariance_gain=learned * factors.covariance_gain
        + k.robust_covariance_gain * robust_weight,
        smoothing=learned * factors.smoothing + k.robust_smoothing * robust_weight,
    )


def _restarted(s: State, fainted: Tensor, shifted: Tensor, k: Constants) -> State:
    """A channel that turns faint in the opening began with a transient: a false start."""
    false_start = fainted & (s.elapsed < k.opening_rows)
    memory = torch.where(stride.is_settling(s, k), SMALL, s.memory)
    kept = (~false_start).to(memory.dtype)
    memory = memory * (~(false_start | shifted)).to(memory.dtype)
    return s._replace(memory=memory, age=kept * s.age, misfit_fraction=kept * s.misfit_fraction)


def _hop(memory: Tensor, shape: Geometry) -> Tensor:
    """A quarter of the memory, so that early rows are used several times. Many sources gain less.

    Memory is often close to whole blocks, and the quarter block keeps rounding from choosing.
    """
    blocks = (memory.detach() / BLOCK + (shape.sources / 2 - 1 / 4)) / 4
    return blocks.floor().clamp(1.0, WINDOW / BLOCK) * BLOCK


def _whitened(
    s: State,
    seen: covariance.Covariance,
    slack: Tensor,
    rate: Tensor,
    shape: Geometry,
    k: Constants,
) -> tuple[State, Tensor]:
    """Publish B, and move it toward uncorrelated outputs, all but `slack` of the way.

    Outputs so alike that they cannot be whitened in one go make it forget all but B, C and R.
    """
    whitener, whole = inverse_root(s.C, shape, k)
    columns = (s.R @ whitener @ whitener).detach()
    tall = shape.tall > 0.0

    def upset() -> tuple[Tensor, ...]:
        A, R = mended(s, columns, shape)
        trust = whole * seen.excitation
        return A, R, *choose(tall, lambda: [toward_subspace(s, A, trust, k)], lambda: [s.B])

    A, R, B = choose(seen.silence | tall, upset, lambda: (columns, s.R, s.B))
    move = toward(whitener, shape.eye, whole * slack)
    s = transformed(readout.published(s._replace(B=B, R=R), A, rate, k), move)
    memory, hop = (s.memory * whole).clamp_min(SMALL), (s.hop * whole).clamp_min(float(BLOCK))
    return s._replace(memory=memory, hop=hop), move
