"""The room cell on chunks of any length: the reference for the exported graph.

The flat state is the rows since the last frame (one count), the last frame's worth of rows, the
overlap-add buffer, the old and new responses of a short delay if there is one, and then the cell's
State. Without a short delay, the newest `lag` samples of each frame are overlapped and added. That
finishes the oldest hop of those, which is given out while the next hop comes in.
"""

import torch
from torch import Tensor

from suresep._engine.contract import whole_samples
from suresep_train.cells.room import front, short_delay
from suresep_train.cells.room.cell import RoomCell
from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import (
    DIGIT,
    FRAME_SECONDS,
    MASKED_HOPS,
    MAX_SAMPLE,
    MISSING,
    OVERLAP,
    RADIX,
)
from suresep_train.cells.room.state import State, indices, unflatten
from suresep_train.cells.room.transform import basis, frame_length, synthesis_window


@torch.no_grad()
def run(
    cell: RoomCell,
    rows: Tensor,
    flat: Tensor,
    talkers: int,
    sample_rate: float,
    frozen: bool,
    latency: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the talkers (n, K) in `rows` (n, M), the next flat state and the status."""
    microphones, length = rows.shape[1], frame_length(sample_rate)
    hop, columns = length // OVERLAP, torch.arange(length // RADIX)
    asked = whole_samples(latency, sample_rate) if 0 < latency < FRAME_SECONDS else length
    lag, groups = min(asked, length), len(columns) // 2 + 1
    is_short = lag < MASKED_HOPS * hop
    of_responses = 2, 2, talkers, microphones, RADIX * groups if is_short else 1
    sizes = [1, length * microphones, length * talkers, torch.Size(of_responses).numel()]
    head = flat[: sum(sizes)] if len(flat) else torch.zeros(sum(sizes))
    count, history, overlap, both = head.split(sizes)
    pending, responses = int(count), Complex(*both.view(of_responses))
    history, overlap = history.view(length, microphones), overlap.view(length, talkers)
    state, index = (
        unflatten(flat[sum(sizes) :], microphones, talkers),
        indices(microphones, talkers),
    )
    tables, whole = basis(columns), basis(columns, torch.arange(groups))
    window = synthesis_window(tables.window, torch.tensor(lag))

    marked, y = rows.clamp(-MAX_SAMPLE, MAX_SAMPLE).where(rows.isfinite(), MISSING), []
    for piece in marked.tensor_split(list(range(hop - pending, len(rows), hop))):
        history = torch.cat([history[len(piece) :], piece])
        if is_short:
            newest = short_delay.filtered(history, responses, whole)[-lag - len(piece) : -lag]
            y.append(short_delay.faded(newest, torch.tensor(pending), torch.tensor(hop)))
        else:
            y.append(overlap[length - lag + pending :][: len(piece)])
        pending = (pending + len(piece)) % hop
        if pending or not len(piece):
            continue
        held = torch.tensor([float(frozen)])
        state, analysis, *_ = cell.step(history.T, state, held, tables, index)
        state = cell.seat(analysis, state, index)
        if is_short:
            given = cell.outputs(analysis, state, index), analysis.enough, state
            new = short_delay.responses(*given, torch.tensor(lag), tables, whole, index)
            responses = short_delay.after(responses, new)
        else:
            overlap = torch.cat([overlap[hop:], torch.zeros(hop, talkers)])
            overlap = overlap + (cell.samples(analysis, state, tables, index) * window).T

    parts = torch.tensor([float(pending)]), history, overlap, responses.re, responses.im, *state
    flat = torch.cat([part.flatten() for part in parts])
    return torch.cat(y), flat, status(cell, history[length - pending :].T, state)


def status(cell: RoomCell, pending: Tensor, state: State) -> Tensor:
    """Return the status. `pending` (M, n) is the rows that the state has not counted yet."""
    skipped = state.skipped[:1].long() + DIGIT * state.skipped[1:].long()
    skipped = skipped + front.incomplete_rows(pending, state.bad).sum().long()
    return torch.cat([cell.flags(state.age, state.forgetting).long(), skipped, state.bad.long()])


def separate(cell: RoomCell, x: Tensor, talkers: int, sample_rate: float) -> Tensor:
    """Separate x (n, M) from a fresh start. The talkers are aligned with x, and a frame shorter."""
    return run(cell, x, torch.zeros(0), talkers, sample_rate, False)[0][frame_length(sample_rate) :]
