"""Run the cell over a stream: the PyTorch reference for the ONNX and C block stages.

A stage's state is the latest `ROWS` rows, three counters, and the cell's packed state.
"""

import torch
from torch import Tensor

from suresep_train.cells.block.cell import BlockCell
from suresep_train.cells.block.state import (
    BLOCK,
    LARGEST,
    MISSING,
    ROWS,
    geometry,
    pack,
    state_size,
    unpack,
)

COUNTERS = 3  # samples since the last update, then the skipped rows' two digits
DIGIT = 2**20  # float32 counts exactly only to 2^24


def bounded(rows: Tensor, missing: float) -> Tensor:
    return torch.where(rows.isfinite(), rows.clamp(-LARGEST, LARGEST), missing)


@torch.no_grad()
def run(
    cell: BlockCell, rows: Tensor, steady: Tensor, state: Tensor, sources: int, exclude: Tensor
) -> tuple[Tensor, ...]:
    """y, the excluded sources' part of the rows, the next state, unmixing, mixing and status."""
    n, channels = rows.shape
    sizes, shape = (
        [ROWS * channels, COUNTERS, state_size(channels, sources)],
        geometry(channels, sources),
    )
    history, counters, flat = (state if len(state) else torch.zeros(sum(sizes))).split(sizes)
    buffer = torch.cat([history.view(ROWS, channels), bounded(steady, MISSING)])
    since, low, high = (int(counter) for counter in counters)
    s = unpack(flat, channels, sources)
    if s.hop == 0:
        s = s._replace(hop=s.hop + BLOCK, unmixing=shape.through, mixing=shape.through.T)

    outputs, removed, start = [], [], 0
    while start < n:
        end = min(n, start + int(s.hop) - since)
        centred = torch.where(s.bad > 0, 0.0, bounded(rows[start:end], torch.nan) - s.offset)
        outputs.append(centred @ s.unmixing.T)
        removed.append(outputs[-1] * exclude @ s.mixing.T)
        since, start = since + end - start, end
        if since == int(s.hop):
            s, since = unpack(cell(buffer[end : end + ROWS], s, shape), channels, sources), 0

    y = torch.cat(outputs)
    skipped = low + DIGIT * high + int(y[:, 0].isnan().sum())
    counters = torch.tensor([since, skipped % DIGIT, skipped // DIGIT]).float()
    flags = torch.tensor([int(s.converged), int(s.changed), skipped])
    next_state = torch.cat([buffer[n:].flatten(), counters, pack(s)])
    status = torch.cat([flags, s.bad[0].long()])
    return y, torch.cat(removed), next_state, s.unmixing, s.mixing, status
