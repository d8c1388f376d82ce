"""Run the cell over a stream: the PyTorch reference for the ONNX and C block stages.

    y = W (row - offset), within ± output_limit (peak + |row - offset|)

A stage's state is the window's `ROWS` rows, three counters, and the cell's packed state.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.cell import BlockCell
from suresep_train.cells.block.constants import MAX_SAMPLE, MISSING, ROWS, WINDOW
from suresep_train.cells.block.state import (
    Fallback,
    Geometry,
    Pending,
    State,
    cell_size,
    geometry,
    initial_state,
    pack,
    unpack_cell,
)
from suresep_train.cells.block.steady import add_window

COUNTERS = 3  # samples since the last update, then the skipped rows' two digits
DIGIT = 2**20  # float32 counts exactly only to 2^24


def bounded(rows: Tensor, missing: float) -> Tensor:
    return torch.where(rows.isfinite(), rows.clamp(-MAX_SAMPLE, MAX_SAMPLE), missing)


def separate(rows: Tensor, s: State, output_limit: float) -> Tensor:
    """Return the outputs (n, m) of `rows` (n, l), under the state's present map."""
    centred = torch.where(s.bad > 0, 0.0, bounded(rows, torch.nan) - s.offset)
    limit = output_limit * (s.peak + centred.square().sum(-1, keepdim=True).sqrt())
    return (centred @ s.unmixing.T).clamp(-limit, limit)


def _updated(
    cell: BlockCell, rows: Tensor, s: State, fallback: Fallback, pending: Pending, dims: Geometry
) -> tuple[State, Fallback, Pending]:
    """Only sum a steady window, and run the whole cell on any other."""
    if pending.allowed_rows >= WINDOW:
        is_steady, summed = add_window(cell.score, rows, s, pending, dims, cell.config.constants)
        if is_steady:
            return s, fallback, summed
    return unpack_cell(cell(rows, s, fallback, pending, dims), *s.mixing.shape)


@torch.no_grad()
def run(
    cell: BlockCell, rows: Tensor, steady: Tensor, state: Tensor, sources: int, exclude: Tensor
) -> tuple[Tensor, ...]:
    """Return y (n, m), the `exclude` (m,) sources' part (n, l), the state, W, A, status and offset.

    `rows` (n, l) are separated, and `steady` (n, l), which is flat wherever the raw channel is, is
    learned from. An empty `state` is a fresh start.
    """
    n, channels = rows.shape
    dims = geometry(channels, sources)
    sizes = [ROWS * channels, COUNTERS, cell_size(channels, sources)]
    window, counters, flat = (state if len(state) else torch.zeros(sum(sizes))).split(sizes)
    window, steady = window.view(ROWS, channels), bounded(steady, MISSING)
    since, low, high = (int(counter) for counter in counters)
    s, fallback, pending = unpack_cell(flat, channels, sources)
    if s.hop == 0:
        s = initial_state(s, dims)

    outputs, removed, start = [], [], 0
    while start < n:
        stride = int(s.stride)
        end = min(n, start + int(s.hop) * stride - since)
        outputs.append(separate(rows[start:end], s, cell.config.constants.output_limit))
        removed.append(outputs[-1] * exclude @ s.mixing.T)
        picked = steady[start + stride - 1 - since % stride : end : stride]
        window = torch.cat([window, picked])[-ROWS:]
        since, start = since + end - start, end
        if since == int(s.hop) * stride:
            (s, fallback, pending), since = _updated(cell, window, s, fallback, pending, dims), 0

    y = torch.cat(outputs)
    skipped = low + DIGIT * high + int(y[:, 0].isnan().sum())
    counters = torch.tensor([since, skipped % DIGIT, skipped // DIGIT]).float()
    flags = torch.tensor([int(s.converged), int(s.changed), skipped])
    next_state = torch.cat([window.flatten(), counters, pack([*s, *fallback, *pending])])
    status = torch.cat([flags, s.bad[0].long()])
    return y, torch.cat(removed), next_state, s.unmixing, s.mixing, status, s.offset[0]
