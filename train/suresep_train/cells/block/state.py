"""The state of one stream, and the constants that follow from its sizes."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.constants import BASIS, BLOCK, HIDDEN, WINDOW, Constants

Shapes = Mapping[str, tuple[int, ...]]
BASELINES = 4
SCORE_SIZE = 3 + BASIS


class State(NamedTuple):
    """What has been learned. Zeros are a fresh start, and outputs need only the first group."""

    hop: Tensor  # window rows from the last update to the next
    stride: Tensor  # samples for each window row
    unmixing: Tensor  # W, in the channels' units
    mixing: Tensor  # A, with columns of norm 1
    converged: Tensor
    changed: Tensor
    bad: Tensor  # 1 for each missing or flat channel
    offset: Tensor
    peak: Tensor  # the largest norm of a row that was learned from

    elapsed: Tensor  # rows learned from
    age: Tensor  # those since a false start
    memory: Tensor  # N: the mean of `count`. 0 forgets all but B, and SMALL keeps C and R too
    settled: Tensor  # 1 once the memory is long for this many sources
    separation: Tensor  # q: the share of outputs whose interference is estimated to be low
    silent: Tensor  # 1 if the last window did not excite every output
    mismatched: Tensor  # 1 while the stream is disturbed or unsettled, after a confident snapshot
    held: Tensor  # rows for which the signal has been too loud or faint to learn from
    centre: Tensor  # the running mean, which `offset` follows only early on
    wander: Tensor  # the running mean of the logarithm of the baselines' power in the outputs
    slow_fraction: Tensor  # of the stream's age for which its baseline has looked like a source's
    slow_sources: Tensor  # how many outputs may keep their baselines
    scale: Tensor  # each channel's mean absolute deviation
    crest: Tensor  # the largest recent sample, over its channel's scale
    roughness: Tensor  # the outputs' change from one sample to the next, over their size
    B: Tensor  # from scaled channels x to outputs y of unit power
    C: Tensor  # E[y yᵀ]
    R: Tensor  # E[x yᵀ]
    usual_correlation: Tensor  # the running mean of ρ
    misfit_fraction: Tensor  # of recent time for which the outputs were loud together
    dependence: Tensor  # how far each pair is loud together: 0 for independent outputs
    correlations: Tensor  # recent above the diagonal, and older below it
    usual_shift: Tensor  # between those two
    c31: Tensor  # the cumulant of y_k³ y_j, with the kurtoses on its diagonal
    c22: Tensor  # the cumulant of y_k² y_j²
    power: Tensor  # of each output's difference and sum over two rows
    gram: Tensor  # normal equations of each output's score, with their right side
    count: Tensor  # type: ignore[assignment]  # n: rows of evidence on each pair
    curvature: Tensor  # n h: the information in those rows
    velocity: Tensor  # V: of the relative unmixing, a window
    trends: Tensor  # fast and slow means of each pair's t statistic
    baselines: Tensor  # each output's usual level and innovation, and their deviations
    hidden: Tensor


class Fallback(NamedTuple):
    """The last state that fitted the signal, and what has happened since. It follows `State`."""

    disturbed_rows: Tensor  # 0, or from a disturbance on, 1 plus the settled rows since
    lost: Tensor  # 1 if the stream has lost track of its sources since
    stale_rows: Tensor  # rows learned from since the snapshot
    snapshot_memory: Tensor  # 0 while there is no snapshot
    snapshot: Tensor  # a packed `State`


class Pending(NamedTuple):
    """The sums of the steady windows since the last step. They follow `Fallback`."""

    summed_R: Tensor  # of x yᵀ
    summed_gradient: Tensor
    summed_rows: Tensor
    scores: Tensor  # for each output: its a and b, the floor of a block's variance, and θ
    allowed_rows: Tensor  # how many more rows may be only summed


def pending_shapes(channels: int, sources: int) -> Shapes:
    layout = (channels, sources), (sources, sources), (1, 1), (sources, SCORE_SIZE), (1, 1)
    return dict(zip(Pending._fields, layout, strict=True))


def shapes(channels: int, sources: int) -> Shapes:
    """Return the shape of each field of `State`, in order. Those not named here are scalars."""
    pairs = ["C", "dependence", "correlations", "c31", "c22", "count", "curvature", "velocity"]
    known: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(["bad", "offset", "centre", "scale"], (1, channels)),
        **dict.fromkeys(["unmixing", "B"], (sources, channels)),
        **dict.fromkeys(["mixing", "R"], (channels, sources)),
        **dict.fromkeys(pairs, (sources, sources)),
        "power": (sources, 2),
        "gram": (sources, BASIS, BASIS + 1),
        "trends": (sources, sources, 2),
        "baselines": (sources, BASELINES),
        "hidden": (sources, HIDDEN),
    }
    return {name: known.get(name, (1, 1)) for name in State._fields}


def _size(layout: Shapes) -> int:
    return sum(math.prod(shape) for shape in layout.values())


def state_size(channels: int, sources: int) -> int:
    return _size(shapes(channels, sources))


def cell_size(channels: int, sources: int) -> int:
    """Return the length of a packed `State` with its `Fallback` and `Pending`."""
    fallback = len(Fallback._fields) - 1 + state_size(channels, sources)
    return state_size(channels, sources) + fallback + _size(pending_shapes(channels, sources))


def pack(fields: Sequence[Tensor]) -> Tensor:
    """Join the fields into one flat vector a stream. The first field must be a matrix."""
    *streams, _, _ = fields[0].shape
    # Most fields are single rows already, and each reshape would be one more node in ONNX.
    rows = [
        field if field.shape[:-1] == (*streams, 1) else field.reshape(*streams, 1, -1)
        for field in fields
    ]
    return torch.cat(rows, -1).flatten(-2)


def _split(flat: Tensor, layout: Shapes) -> list[Tensor]:
    parts = flat.split([math.prod(shape) for shape in layout.values()], -1)
    return [part.unflatten(-1, shape) for part, shape in zip(parts, layout.values(), strict=True)]


def unpack(flat: Tensor, channels: int, sources: int) -> State:
    return State(*_split(flat, shapes(channels, sources)))


def unpack_cell(flat: Tensor, channels: int, sources: int) -> tuple[State, Fallback, Pending]:
    size, sums = state_size(channels, sources), pending_shapes(channels, sources)
    learned, *scalars, snapshot, pending = flat.split([size, 1, 1, 1, 1, size, _size(sums)], -1)
    fallback = Fallback._make([*(scalar[..., None] for scalar in scalars), snapshot])
    return unpack(learned, channels, sources), fallback, Pending(*_split(pending, sums))


class Geometry(NamedTuple):
    """Constants that depend on the stream's sizes alone."""

    eye: Tensor  # (m, m)
    others: Tensor  # (m, m): 1 off the diagonal
    pair_share: Tensor  # (m, m): the same over the number of pairs
    upper: Tensor  # (m, m): 1 above the diagonal
    through: Tensor  # (m, l): passes the first channels through
    seed: Tensor  # (m, l): the first B
    tall: Tensor  # (1, 1): 1 with more channels than sources
    sources: Tensor  # (1, 1): m
    pairs: Tensor  # (1, 1): m (m - 1)


def geometry(channels: int, sources: int) -> Geometry:
    row, column = torch.arange(sources)[:, None], torch.arange(channels)
    # Spare channels get scattered weights, so that no source is hidden from the first outputs.
    scatter = ((row + 3) * (column + 5) * (row + column + 7) % 101) / 101 - 0.5
    through = (row == column).float()
    seed = torch.where(column < sources, through, scatter)
    tall, m = (column[-1:] > row[-1:]).float(), row[-1:].float() + 1
    eye, upper = (row == row.T).float(), (row < row.T).float()
    others, pairs = 1 - eye, m * (m - 1)
    return Geometry(eye, others, others / pairs, upper, through, seed, tall, m, pairs)


def due_rows(dims: Geometry, k: Constants) -> Tensor:
    """Return the rows after which separation is overdue."""
    return (k.due_rows * dims.sources.square()).clamp_min(float(WINDOW))


def initial_state(zeros: State, dims: Geometry) -> State:
    """Fill in a fresh state, so that the channels pass through until the first update."""
    return zeros._replace(
        hop=zeros.hop + BLOCK,
        stride=zeros.stride + 1,
        unmixing=dims.through,
        mixing=dims.through.mT,
    )
