"""Which rows and channels can be trusted. Rows are judged at once, and channels once a block."""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.sample.algebra import State, any_of
from suresep_train.cells.sample.constants import CARRY, LARGEST_INPUT, MISSING, Constants


class Screened(NamedTuple):
    """For each row. The first three are less the mean, and 0 in a bad or missing channel."""

    output: Tensor  # the row to separate
    d: Tensor  # the row to learn from
    before: Tensor  # the one before that
    moves: Tensor  # per channel: it differs from the row before
    sounding: Tensor  # some channel moves
    stray: Tensor  # a good channel is missing, so the row is skipped
    live: Tensor  # it is neither silent, nor skipped, nor just after a skipped one


def bounded(x: Tensor) -> Tensor:
    return torch.where(x.abs() < torch.inf, x.clamp(-LARGEST_INPUT, LARGEST_INPUT), MISSING)


def is_good(state: State, k: Constants) -> Tensor:
    return state["stale"] < k.stale_limit


def screen(rows: Tensor, steady: Tensor, before: Tensor, state: State, k: Constants) -> Screened:
    """All are `bounded`. `steady` repeats exactly wherever the raw channel is flat."""
    good, centred, present = is_good(state, k), state["centred"] > 0, steady < MISSING
    moves = present & (steady != before)
    sounding, stray = any_of(moves), any_of(good & ~present)
    live = centred & sounding & ~any_of(good & (torch.maximum(steady, before) >= MISSING))
    usable = (good & centred & present).to(rows.dtype)
    output, d, before = ((x - state["mean"]) * usable for x in (rows, steady, before))
    return Screened(output, d, before, moves, sounding, stray, live)


def counted(skipped: Tensor, stray: Tensor) -> Tensor:
    low = skipped[..., :1] + stray.sum(-2, keepdim=True)
    carry = (low / CARRY).floor()
    return torch.cat([low - carry * CARRY, skipped[..., 1:] + carry], -1)


def review(state: State, k: Constants) -> State:
    """Judge each channel by a whole block. One may return at another offset."""
    # Silence on every channel says nothing against any one of them.
    stale = (state["stale"] + state["sounding"]).clamp_max(k.stale_limit)
    present = state["last"] < MISSING
    stale = torch.where((state["moves"] > 0) & (present | is_good(state, k)), 0.0, stale)
    far = (state["last"] - state["mean"]).abs() > k.jump * state["level"]
    jumped = far & (stale < k.stale_limit) & ~is_good(state, k)
    return {
        "stale": stale,
        "mean": torch.where(jumped, state["last"], state["mean"]),
        "peak": torch.maximum(state["peak"], state["block_peak"]),
    }
