"""Which samples and channels can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.sample.algebra import Shapes, State, any_of

LARGEST_INPUT = 1e15  # so that squares fit in float32
STALE_LIMIT = 64.0  # a channel is bad once it has been missing or flat for this many samples
CARRY = 1048576.0  # the skipped count is two floats, since float32 stops counting at 2^24


class Screened(NamedTuple):
    x: Tensor  # finite and bounded
    usable: Tensor  # per channel: present and not bad
    returned: Tensor  # per channel: it was bad until this sample
    stray: Tensor  # a good channel is missing, so the row is skipped
    live: Tensor  # neither skipped nor silent


def guard_shapes(channels: int) -> Shapes:
    return {"last": (channels,), "stale": (channels,), "skipped_low": (1,), "skipped_high": (1,)}


def is_bad(state: State) -> Tensor:
    return state["stale"] >= STALE_LIMIT


def screen(row: Tensor, steady: Tensor, state: State) -> tuple[Screened, State]:
    """Classify one row. `steady` repeats exactly wherever the raw channel is flat."""
    present = row.abs() < torch.inf
    last = torch.where(steady.abs() < torch.inf, steady, state["last"])
    moved = present & (last != state["last"])
    sounding = any_of(moved)
    # Silence on every channel says nothing against any one of them.
    stale = torch.where(moved, 0.0, state["stale"] + sounding.to(row.dtype)).clamp_max(STALE_LIMIT)
    good = stale < STALE_LIMIT
    stray = any_of(good & ~present)
    low = state["skipped_low"] + stray.to(row.dtype)
    carry = (low >= CARRY).to(row.dtype)
    screened = Screened(
        x=torch.where(present, row, 0.0).clamp(-LARGEST_INPUT, LARGEST_INPUT),
        usable=good & present,
        returned=good & is_bad(state),
        stray=stray,
        live=sounding & ~stray,
    )
    return screened, {
        "last": last,
        "stale": stale,
        "skipped_low": low - carry * CARRY,
        "skipped_high": state["skipped_high"] + carry,
    }
