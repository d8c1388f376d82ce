"""Snapshot and rollback: a copy of the last state that fitted, restored after a burst.

A burst and a change of mixing look alike while they last, so the cell follows both. If the
snapshot's outputs become unrelated again, it was a burst, and the cell returns to the snapshot.
Until then, each output takes the number and sign of the old source that it matches:

    G = W_old A        H = W A_old        match_kj = G_kj² / |G_·j|²  ×  H_jk² / |H_·k|²
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import diagonal, first_of, over_pairs
from suresep_train.cells.block.constants import EPSILON, TINY, Constants
from suresep_train.cells.block.covariance import Covariance, squared_correlations
from suresep_train.cells.block.front import WindowStats
from suresep_train.cells.block.state import Fallback, Geometry, State, due_rows, pack, unpack
from suresep_train.cells.block.whitening import transform


def can_renew(s: State, fallback: Fallback, k: Constants) -> Tensor:
    return (s.settled > 0.0) & (fallback.disturbed_rows <= 0.0) & ~_has_forgotten(s, fallback, k)


def _has_forgotten(s: State, fallback: Fallback, k: Constants) -> Tensor:
    return s.memory < k.lost_share * fallback.snapshot_memory


def _confidence(s: State, k: Constants, slack: Tensor | float = 1.0) -> Tensor:
    """Return 1 if well separated. A source that has always been silent looks separated too."""
    return (1 - s.separation < slack * (1 - k.confident_separation)) * (1 - s.silent)


def renew(flat: Tensor, s: State, fallback: Fallback) -> Tensor:
    """Return the packed cell, with its packed state `flat` as the new snapshot."""
    new = fallback._replace(stale_rows=0 * s.hop, snapshot_memory=s.memory, snapshot=flat)
    return pack_cell(flat, new)


def after_admission(s: State, fallback: Fallback) -> Tensor:
    """Return the packed cell. Unless the stream had left it, the snapshot lacks the source too."""
    memory = fallback.snapshot_memory * fallback.disturbed_rows.sign()
    return pack_cell(pack(s), fallback._replace(snapshot_memory=memory))


def pack_cell(flat: Tensor, fallback: Fallback) -> Tensor:
    return torch.cat([flat, pack(fallback[:-1]), fallback.snapshot])


def update(
    s: State, fallback: Fallback, stats: WindowStats, cov: Covariance, dims: Geometry, k: Constants
) -> Tensor:
    """Return the packed cell after a window that was skipped, or came in or after a disturbance.

    `s` is the state after the window.
    """
    m, channels = dims.through.shape
    old, tested = unpack(fallback.snapshot, channels, m), ~stats.empty
    exists, was_disturbed = fallback.snapshot_memory > 0.0, fallback.disturbed_rows > 0.0
    questioned = tested & (was_disturbed | (fallback.stale_rows * _confidence(old, k) > 0.0))
    ended = questioned & _still_fits(old, stats, dims, k)
    back = ended & (fallback.lost > 0.0)

    learned = tested & ~stats.hold
    # Rows count against the snapshot only while they are separated as well as its own were.
    lasting = (learned & (s.converged >= old.converged)).to(s.hop.dtype) * s.settled * s.hop
    collapsed = s.memory < k.collapsed_share * fallback.snapshot_memory
    sign = (tested & (stats.hold | ~cov.calm)) | (questioned & (s.silent > 0.0))
    disturbed = exists & ~ended & (was_disturbed | collapsed | sign)
    rows = (fallback.disturbed_rows.clamp_min(1.0) + lasting) * disturbed.to(s.hop.dtype)
    forgot = _has_forgotten(s, fallback, k)
    # A snapshot from before some source began fits whenever that source is silent.
    better = ~forgot & (s.separation > old.separation + k.better_separation)
    superseded = ~back & (better | (s.age <= 0.0))
    # A source that was silent for the snapshot looks like a burst each time that it comes.
    life = torch.where(old.silent > 0.0, k.silent_life * old.age, k.snapshot_life)
    expired = (rows > life.clamp_max(k.snapshot_life)) | superseded
    rows = torch.where(expired, 0.0, rows)
    lost = rows.sign() * (forgot | (tested & stats.hold) | (fallback.lost > 0.0))
    stale, limit = fallback.stale_rows + learned * s.hop, k.placing_rows + due_rows(dims, k)
    # A stream that forgot and still fits, as in a drift, must soon be able to renew its snapshot.
    lowered = torch.where(forgot & ~back & (rows <= 0.0), k.lost_share, 1.0)
    memory = torch.where(expired, 0.0, lowered * fallback.snapshot_memory)

    s = _renumber(s, old, disturbed, stale < limit, dims, k)
    # A faint window disturbs, but it is no sign of another mixing.
    doubted = (disturbed & learned & (cov.level > k.min_level)) | (lost > 0.0) | (s.settled <= 0.0)
    s, lost = _doubt_silence(s, old, exists & doubted, learned * rows.sign(), lost, dims, k)
    s = s._replace(crest=torch.maximum(s.crest, lost * _old_crest(s, old)))
    stale = torch.where(back, 0.0, torch.minimum(stale, limit))
    flat = torch.where(back[0], fallback.snapshot, pack(s))
    return pack_cell(flat, Fallback(rows, lost, stale, memory, fallback.snapshot))


def _doubt_silence(
    s: State,
    old: State,
    doubted: Tensor,
    astray: Tensor,
    lost: Tensor,
    dims: Geometry,
    k: Constants,
) -> tuple[State, Tensor]:
    """Mark the stream as mismatched if the snapshot was confident. Also return the new `lost`.

    An output that falls silent in a window learned `astray` was emptied by the change. It would
    stay empty for as long as the memory is, so the stream forgets.
    """
    slack = (dims.sources / k.few_sources).clamp_min(1.0)  # q sums over all the other outputs
    mismatched = doubted * _confidence(old, k, slack)
    emptied = mismatched * s.silent * astray
    s = s._replace(mismatched=mismatched, memory=s.memory * (1 - emptied))
    return s, torch.maximum(lost, emptied)


def _old_crest(s: State, old: State) -> Tensor:
    """Return the snapshot's crest over today's scale.

    No row within it may be taken for a glitch, or the rest would fail the snapshot's test.
    """
    fall = (old.scale / s.scale.clamp_min(TINY)).clamp_max(1 / EPSILON)
    return old.crest * fall.amin(-1, keepdim=True)


def _still_fits(old: State, stats: WindowStats, dims: Geometry, k: Constants) -> Tensor:
    """Return whether the snapshot's outputs are unrelated in this window."""
    y = old.B @ stats.scaled(old.scale)
    rho, power = _mean_correlation(y, stats.rows, dims, k)
    # Few sources can stay uncorrelated through a change of mixing, but then their sizes are not.
    sizes = y.abs() - y.abs().sum(-1, keepdim=True) / stats.rows * stats.inside
    rho = rho + _confidence(old, k) * _mean_correlation(sizes, stats.rows, dims, k)[0]
    ratio = k.fit_ratio + k.fit_scatter / dims.pairs
    fitting = rho < ratio * (old.usual_correlation + k.min_correlation)
    loud = power.mean(-2, keepdim=True) > k.min_level
    same_channels = (old.bad - stats.bad).abs().amax(-1, keepdim=True) <= 0.0
    return fitting & loud & same_channels


def _mean_correlation(y: Tensor, n: Tensor, dims: Geometry, k: Constants) -> tuple[Tensor, Tensor]:
    """Return ρ of the centred signals y (m, t + 1), with n rows kept, and their powers (m, 1)."""
    C = y @ y.mT / n
    power = diagonal(C, dims)
    return over_pairs(squared_correlations(C, power, k), dims), power


def _renumber(
    s: State, old: State, disturbed: Tensor, recent: Tensor, dims: Geometry, k: Constants
) -> State:
    """Swap the pair that is most clearly out of place, and give matched outputs their old signs.

    A stream that is not `disturbed` has kept its sources, however far they have drifted. So has one
    whose snapshot is not `recent`: it has had the time to find them, and may have drifted since.
    """
    G, H = old.unmixing @ s.mixing, s.unmixing @ old.mixing
    match = _column_shares(G) * _column_shares(H).mT * disturbed
    misplaced = match * dims.others * recent
    best = first_of(misplaced >= misplaced.amax((-2, -1), keepdim=True).clamp_min(k.min_match))
    v = best.sum(-1, keepdim=True) - best.sum(-2, keepdim=True).mT
    P = dims.eye - v @ v.mT
    own_match = diagonal(match @ P, dims)
    flipped = recent & (own_match > k.min_match) & (diagonal(G @ P, dims) < 0.0)
    T = torch.where(flipped, -P, P)

    moved = (disturbed & (own_match.mean(-2, keepdim=True) < k.unchanged_match)).to(G.dtype)
    return transform(s, T)._replace(
        changed=moved * (1 - s.settled),
        unmixing=T @ s.unmixing,
        mixing=s.mixing @ T.mT,
        **{name: T @ getattr(s, name) @ T.mT for name in ("c31", "velocity")},
        **{name: P @ getattr(s, name) @ P for name in ("c22", "dependence", "count", "curvature")},
        **{name: P @ getattr(s, name) for name in ("power", "baselines", "hidden")},
        gram=(P @ s.gram.flatten(1)).reshape(s.gram.shape),
    )


def _column_shares(matrix: Tensor) -> Tensor:
    """Return each entry's share of its column's power."""
    squares = matrix.square()
    return squares / squares.sum(-2, keepdim=True).clamp_min(TINY)
