"""One layer of block Deep RLS: it updates the unmixing from a window of rows.

It unrolls RLS as in Esmaeilbeig and Soltanalian (2023), arXiv:2307.16708.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from suresep_train.cells.block import (
    admission,
    baseline,
    covariance,
    cumulants,
    front,
    offset,
    readout,
    robust,
    snapshot,
    steady,
    stride,
)
from suresep_train.cells.block.algebra import choose, over_pairs, toward
from suresep_train.cells.block.constants import BLOCK, OVERFLOW_SIZE, SMALL, WINDOW, Constants
from suresep_train.cells.block.controller import Controller, Factors
from suresep_train.cells.block.score import Score
from suresep_train.cells.block.state import (
    Fallback,
    Geometry,
    Pending,
    State,
    initial_state,
    pack,
    unpack,
)
from suresep_train.cells.block.step import accumulate_evidence, find_step
from suresep_train.cells.block.whitening import (
    inverse_root,
    refine_mixing,
    take_step,
    track_subspace,
    transform,
)

VERSION = 3  # of the arithmetic and the state's layout, which the C kernel shares


@dataclass(frozen=True)
class BlockConfig:
    constants: Constants = field(default_factory=Constants)


class Update(NamedTuple):
    state: State  # as it would be after learning from the window
    stats: front.WindowStats  # these say whether to skip the window instead
    cov: covariance.Covariance
    allowed_rows: Tensor  # how many may be only summed after it
    scores: Tensor  # the fit that they would be summed under


class BlockCell(nn.Module):
    def __init__(self, config: BlockConfig | None = None) -> None:
        super().__init__()
        self.config = config or BlockConfig()
        self.score, self.controller = Score(), Controller()

    def forward(
        self, rows: Tensor, s: State, fallback: Fallback, pending: Pending, dims: Geometry
    ) -> Tensor:
        """Return one stream's next cell, packed, after a whole update on its `rows` (ROWS, l)."""
        k = self.config.constants
        learned, stats, cov, allowed, scores = self.learn(rows, s, dims, k, pending)
        flat, skipped = pack(learned), stats.empty | stats.hold
        finite = flat.abs().sum(-1, keepdim=True) < OVERFLOW_SIZE
        updated = finite & ~skipped

        def after_disturbance() -> list[Tensor]:
            m, channels = dims.through.shape
            state = torch.where(finite, flat, _last_finite_state(fallback, dims))
            state = torch.where(skipped[0], pack(waiting(s, stats)), state)
            after = unpack(state, channels, m)
            return [snapshot.update(after, fallback, stats, cov, dims, k)]

        def keep_snapshot() -> Sequence[Tensor]:
            alone = updated & (fallback.snapshot_memory <= 0.0)  # there is no snapshot to compare
            return choose(alone, lambda: [snapshot.pack_cell(flat, fallback)], after_disturbance)

        renew = updated & cov.fits & snapshot.can_renew(learned, fallback, k)
        (cell,) = choose(renew, lambda: [snapshot.renew(flat, learned, fallback)], keep_snapshot)

        def after_surge() -> list[Tensor]:
            found, admitted = admission.admit(s, stats, dims, k)
            return [torch.where(found[0], snapshot.after_admission(admitted, fallback), cell)]

        (cell,) = choose(stats.surge, after_surge, lambda: [cell])
        allowed = torch.where(renew & ~stats.surge, allowed, 0.0)
        return torch.cat([cell, steady.begin(allowed, scores, pending)])

    def learn(
        self, rows: Tensor, s: State, dims: Geometry, k: Constants, pending: Pending | None = None
    ) -> Update:
        """Run the recursion on `rows` (..., ROWS, l), where `MISSING` marks a non-finite sample."""
        weight = robust.robust_weight(s, k)
        unreliable = robust.unreliable(s, weight, k)
        window, stats, s = front.prepare(rows, s, dims, k)
        fresh = window.fresh
        cov, s = covariance.measure(window, s, unreliable, dims, k)
        moments = cumulants.measure(window, cov, dims)
        s = cumulants.accumulate(s, moments, cov, fresh, dims, k)
        s = robust.track_misfit(s, moments.envelope, cov, weight, fresh, dims, k)
        rotation = cumulants.best_rotation(s, dims, k)
        shift_ratio, s = robust.correlation_shift(s, cov, fresh, dims, k)
        evidence, s = self.score(window, cov, s, k)
        s = stride.update(s, evidence.levels, weight, fresh, k)

        factors, s = self.controller(evidence, cov, rotation, s, fresh, dims, k)
        factors = _adjust_factors(factors, s, covariance.alarm_factor(cov, s, k), weight, dims, k)
        if pending is not None:
            evidence, cov, fresh = steady.merge(pending, evidence, cov, s, fresh)
        s = accumulate_evidence(s, evidence, cov, factors, weight, fresh, k)
        share = robust.cumulants_share(weight, dims, k)
        step, rotating, s = find_step(s, evidence, cov, rotation, factors, share, fresh, dims, k)

        memory = over_pairs(s.count, dims)
        trusted = (memory - fresh).relu()
        rate = covariance.window_weight(trusted, factors.covariance_gain, fresh, s, dims.sources, k)
        s = covariance.accumulate(s, cov, rate)
        s = _count_rows(s, memory, fresh, dims, k)
        s = offset.track_centre(s, window, stats.baseline, fresh, rate, k)
        s = front.track_scale(window, s, rate)
        s, move = take_step(
            s, step + s.velocity * ((s.hop + fresh - window.fresh) / WINDOW), dims, k
        )

        # Separated outputs may stay correlated, unless the step is only a rotation.
        slack = (s.separation / k.converged_separation).clamp_max(1.0).square()
        slack = (
            slack * (1 - rotating.square()) / (1 + factors.whitening * (WINDOW / memory).square())
        )
        shortest = k.smoothing_rows * dims.sources.square() / (trusted + WINDOW)
        rate = fresh / (fresh + torch.maximum(k.smoothing * factors.smoothing, shortest) * trusted)
        s, whitening = _whiten(s, cov, slack, rate, dims, k)
        s = cumulants.transform(s, whitening @ move, dims)
        slow, s = baseline.find_slow_sources(s, stats.baseline, fresh, dims, k)
        false_start = slow | (stats.faded & (s.elapsed < k.startup_rows))
        s = _restart_if_needed(s, false_start, weight * shift_ratio > k.shift_limit, k)
        s = readout.update_status(s, cov.silence, dims, k)
        allowed = steady.allowed_rows(s, cov, unreliable + stats.baseline.weight, dims, k)
        return Update(s, stats, cov, allowed, evidence.scores)


def waiting(s: State, stats: front.WindowStats) -> State:
    """Return the state after a window that is skipped. A new stream tries again soon."""
    starting = (s.age <= 0.0) & (stats.rows > 1.0)
    held = torch.where(stats.empty, s.held, s.held + s.hop)
    return s._replace(hop=WINDOW - (WINDOW - BLOCK) * starting.to(s.hop.dtype), held=held)


def _last_finite_state(fallback: Fallback, dims: Geometry) -> Tensor:
    """Replace a state that overflowed by the snapshot, or else by a fresh start."""
    m, channels = dims.through.shape
    fresh = initial_state(unpack(torch.zeros_like(fallback.snapshot), channels, m), dims)
    return torch.where(fallback.snapshot_memory[0] > 0.0, fallback.snapshot, pack(fresh))


def _adjust_factors(
    factors: Factors, s: State, alarm: Tensor, robust_weight: Tensor, dims: Geometry, k: Constants
) -> Factors:
    """Set the network's factors aside in robust mode, where its inputs mean little.

    After a change of mixing it may not slow the covariance, or a faint output would stay faint.
    """
    learned = 1 - robust_weight
    covariance_gain = learned * factors.covariance_gain + robust_weight
    crowding = (k.many_sources / dims.sources).clamp_max(1.0).square()
    return factors._replace(
        process_noise=learned * factors.process_noise * alarm * crowding,
        covariance_gain=torch.maximum(covariance_gain, s.mismatched),
        smoothing=learned * factors.smoothing + robust_weight,
    )


def _restart_if_needed(s: State, false_start: Tensor, shifted: Tensor, k: Constants) -> State:
    """Forget the evidence after a shift, and all else too after a false start."""
    memory = torch.where(stride.is_settling(s, k), SMALL, s.memory)
    kept = (~false_start).to(memory.dtype)
    memory = memory * (~(false_start | shifted)).to(memory.dtype)
    return s._replace(
        memory=memory,
        age=kept * s.age,
        misfit_fraction=kept * s.misfit_fraction,
        stride=(kept * s.stride).clamp_min(1.0),
    )


def _count_rows(s: State, memory: Tensor, fresh: Tensor, dims: Geometry, k: Constants) -> State:
    """The next hop is a quarter of the memory, or more with many sources, so early rows are reused.

    The memory is often close to whole blocks, so a quarter block keeps rounding from deciding.
    """
    blocks = (memory.detach() / BLOCK + (dims.sources / 2 - 1 / 4)) / 4
    return s._replace(
        memory=memory,
        hop=blocks.floor().clamp(1.0, WINDOW / BLOCK) * BLOCK,
        elapsed=(s.elapsed + fresh).clamp_max(k.max_age),
        age=(s.age + fresh).clamp_max(k.max_age),
        held=torch.zeros_like(s.held),
    )


def _whiten(
    s: State,
    cov: covariance.Covariance,
    slack: Tensor,
    rate: Tensor,
    dims: Geometry,
    k: Constants,
) -> tuple[State, Tensor]:
    """Publish B, and whiten the outputs, all but `slack` of the way. Also return that transform.

    If the outputs are too alike to whiten in one step, all but B, C and R is forgotten.
    """
    whitener, whitened = inverse_root(s.C, dims, k)
    columns = (s.R @ whitener @ whitener).detach()
    tall = dims.tall > 0.0

    def refined() -> tuple[Tensor, ...]:
        A, R = refine_mixing(s, columns, dims)
        trust = whitened * cov.excitation
        return A, R, *choose(tall, lambda: [track_subspace(s, A, trust, k)], lambda: [s.B])

    A, R, B = choose(cov.silence | tall, refined, lambda: (columns, s.R, s.B))
    move = toward(whitener, dims.eye, whitened * slack)
    s = transform(readout.publish(s._replace(B=B, R=R), A, rate, k), move)
    memory, hop = (s.memory * whitened).clamp_min(SMALL), (s.hop * whitened).clamp_min(float(BLOCK))
    return s._replace(memory=memory, hop=hop), move
