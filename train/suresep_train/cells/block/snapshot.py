"""Never losing a source's place: a copy of the last state that fitted, and the way back to it.

A burst and a change of mixing look alike while they last, so the cell follows both. If the
snapshot's outputs become unrelated again, it was a burst, and the cell returns to the snapshot.
Until then, each output takes the number and sign of the old source that it matches:

    G = W_old A        H = W A_old        match_kj = G_kj² / |G_·j|²  ×  H_jk² / |H_·k|²
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import diagonal, over_pairs, total
from suresep_train.cells.block.constants import EPSILON, TINY, Constants
from suresep_train.cells.block.covariance import squared_correlations
from suresep_train.cells.block.front import Range
from suresep_train.cells.block.state import Fallback, Geometry, State, pack, unpack
from suresep_train.cells.block.whitening import transformed


def is_fit_to_keep(s: State, fallback: Fallback, k: Constants) -> Tensor:
    return (s.settled > 0.0) & (fallback.away <= 0.0) & ~_forgot(s, fallback, k)


def _forgot(s: State, fallback: Fallback, k: Constants) -> Tensor:
    return s.memory < k.lost_share * fallback.snapshot_memory


def renewed(flat: Tensor, s: State, fallback: Fallback) -> Tensor:
    """The packed cell, whose state becomes the snapshot."""
    return packed(flat, fallback._replace(snapshot_memory=s.memory, snapshot=flat))


def packed(flat: Tensor, fallback: Fallback) -> Tensor:
    return torch.cat([flat, pack(fallback[:-1]), fallback.snapshot])


def compared(
    s: State,
    before: State,
    fallback: Fallback,
    span: Range,
    fits: Tensor,
    shape: Geometry,
    k: Constants,
) -> Tensor:
    """The packed cell after a window that was skipped, or that came in or after a disturbance.

    `s` is the state after the window, and `before` the one that met it.
    """
    m, channels = shape.through.shape
    old, tested = unpack(fallback.snapshot, channels, m), ~span.empty
    exists, was_away = fallback.snapshot_memory > 0.0, fallback.away > 0.0
    fitting, differing = _tested(old, before, span, shape, k)
    ended = was_away & tested & fitting
    back = ended & (fallback.lost > 0.0) & differing

    learned = tested & ~span.hold
    # Rows count against the snapshot only while they are separated as well as its own were.
    lasting = (learned & (s.converged >= old.converged)).to(s.hop.dtype) * s.settled * s.hop
    disturbed = was_away | (tested & (span.hold | ~fits))
    away = (fallback.away.clamp_min(1.0) + lasting) * (exists & disturbed & ~ended).to(s.hop.dtype)
    forgot = _forgot(s, fallback, k)
    # A snapshot from before some source was heard fits whenever that source is silent.
    better = ~forgot & (s.separation > old.separation + k.better_separation)
    outdone = ~back & (better | (s.age <= 0.0))
    expired = (away > k.snapshot_life) | outdone
    away = torch.where(expired, 0.0, away)
    lost = forgot | (tested & span.hold) | (fallback.lost > 0.0)
    # A stream that forgot and still fits, as in a drift, must soon be able to renew its snapshot.
    lowered = torch.where(forgot & ~back & (away <= 0.0), k.lost_share, 1.0)
    memory = torch.where(expired, 0.0, lowered * fallback.snapshot_memory)

    flat = torch.where(back[0], fallback.snapshot, pack(_renumbered(s, old, exists, shape, k)))
    return packed(flat, Fallback(away, away.sign() * lost, memory, fallback.snapshot))


def _tested(
    old: State, s: State, span: Range, shape: Geometry, k: Constants
) -> tuple[Tensor, Tensor]:
    """Whether the snapshot fits this window, and whether today's outputs are other than its own."""
    scale = old.scale.clamp_min(TINY)
    x = (span.deviations * span.inside / scale.mT).clamp(-1 / EPSILON, 1 / EPSILON)
    y = old.B @ x
    rho, power = _correlation(y, span, shape, k)
    # Few sources can stay uncorrelated through a change of mixing, but then their sizes are not.
    sizes = y.abs() - y.abs().sum(-1, keepdim=True) / span.rows * span.inside
    rho = rho + old.sure * _correlation(sizes, span, shape, k)[0]
    ratio = k.fit_ratio + k.fit_scatter / shape.pairs
    fitting = rho < ratio * (old.usual_correlation + k.least_correlation)
    loud = power.mean(-2, keepdim=True) > k.least_level
    same_channels = (old.bad - span.bad).abs().amax(-1, keepdim=True) <= 0.0

    x = x * (scale / scale.amax(-1, keepdim=True)).mT
    outputs, gap = old.unmixing @ x, (s.unmixing - old.unmixing) @ x
    differing = total(gap.square()) > k.least_disagreement * total(outputs.square())
    per_scale = ((1 - span.bad) / scale).mT
    off, old_off = (gap.abs() @ per_scale for gap in (span.mean, span.mean + s.centre - old.centre))
    return fitting & loud & same_channels, differing | (off > k.worse_centre * old_off)


def _correlation(y: Tensor, span: Range, shape: Geometry, k: Constants) -> tuple[Tensor, Tensor]:
    """ρ of these centred signals, and their powers."""
    C = y @ y.mT / span.rows
    power = diagonal(C, shape)
    return over_pairs(squared_correlations(C, power, k), shape), power


def _renumbered(s: State, old: State, exists: Tensor, shape: Geometry, k: Constants) -> State:
    """Swap the pair that is most clearly out of place, and turn matched outputs the old way up."""
    G, H = old.unmixing @ s.mixing, s.unmixing @ old.mixing
    match = _shares(G) * _shares(H).mT * exists
    astray = match * shape.others
    best = (astray >= astray.amax((-2, -1), keepdim=True).clamp_min(k.least_match)).to(G.dtype)
    best = best * (best.flatten().cumsum(0) < 1.5).reshape(best.shape)  # the first of equals
    v = best.sum(-1, keepdim=True) - best.sum(-2, keepdim=True).mT
    P = shape.eye - v @ v.mT
    own_match = diagonal(match @ P, shape)
    flipped = (own_match > k.least_match) & (diagonal(G @ P, shape) < 0.0)
    T = torch.where(flipped, -P, P)

    moved = (exists & (own_match.mean(-2, keepdim=True) < k.unchanged_match)).to(G.dtype)
    return transformed(s, T)._replace(
        changed=moved * (1 - s.settled),
        remixed=moved * old.sure,
        unmixing=T @ s.unmixing,
        mixing=s.mixing @ T.mT,
        **{name: T @ getattr(s, name) @ T.mT for name in ("c31", "velocity")},
        **{name: P @ getattr(s, name) @ P for name in ("c22", "dependence", "count", "curvature")},
        **{name: P @ getattr(s, name) for name in ("power", "baselines", "hidden")},
        gram=(P @ s.gram.flatten(1)).reshape(s.gram.shape),
    )


def _shares(matrix: Tensor) -> Tensor:
    """Of each column's power."""
    squares = matrix.square()
    return squares / squares.sum(-2, keepdim=True).clamp_min(TINY)
