"""Which channels and rows can be learned from, and B for the channels that are left."""

import torch
from torch import Tensor

from suresep_train.cells.block.constants import EPSILON, MISSING, TINY, Constants
from suresep_train.cells.block.state import Geometry, State


def survey(rows: Tensor, was_bad: Tensor, k: Constants) -> tuple[Tensor, Tensor]:
    """The bad channels, and the rows that moved and are whole in the other channels."""
    now, before = rows[..., 1:, :], rows[..., :-1, :]
    missing = now >= MISSING
    lost, moved = missing.to(rows.dtype), (~(missing | (now == before))).to(rows.dtype)
    live = moved.amax(-1, keepdim=True).mT
    n_live = live.sum(-1, keepdim=True)
    patchy = live @ lost > n_live * (k.gap_share - k.gap_hysteresis * was_bad)
    flat = moved.sum(-2, keepdim=True) < k.fewest_moves
    bad = torch.where(n_live < k.fewest_rows, was_bad, (patchy | flat).to(rows.dtype))
    return bad, (live - (1 - bad) @ lost.mT).relu()


def rewired(s: State, bad: Tensor, shape: Geometry, k: Constants) -> Tensor:
    """B for a fresh stream, or for one whose channels have died or returned."""
    B = torch.where(s.age > 0.0, s.B, shape.seed)
    columns = B / B.square().sum(-2, keepdim=True).clamp_min(TINY).sqrt()
    # With no channel to spare, a dead one's column becomes an empty output. Projecting it out of
    # the others predicts that channel from the rest.
    short = ((1 - bad).sum(-1, keepdim=True) < shape.sources).to(bad.dtype)
    died = columns @ (short * bad * (1 - s.bad)).mT
    projected = B - died @ (died.mT @ B) / (died.mT @ died).clamp_min(EPSILON)
    boost = 1 - bad + bad * short * (1 / k.virtual_noise + 1)
    return torch.where((bad == s.bad) & (s.age > 0.0), projected, columns * boost)
