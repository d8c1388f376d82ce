"""The state of one stream, and the sizes that every part of the cell shares.

Shapes name l channels, m sources and t samples. Any leading dimensions are streams.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

BLOCK = 32  # updates fall on multiples of this many samples
WINDOW = 256  # samples that an update learns from, and the longest hop between two updates
ROWS = WINDOW + 2  # two more rows tell whether the first one moved, and what came before it
LARGEST = 1e20  # samples are clamped to this size
MISSING = 1e30  # stands for a non-finite sample, so that the state stays finite
DITHER = 1e-4  # virtual noise in each channel, which gives rank-deficient input a solution

UNITS = 5  # hidden units of the score function
BASIS = UNITS + 3  # with a constant, the signal, and the signal over its local variance
HIDDEN = 16  # recurrent units for each source


class State(NamedTuple):
    """All zeros is a fresh start. The first seven fields are all that outputs need."""

    hop: Tensor  # samples from the last update to the next
    unmixing: Tensor  # in the channels' units
    mixing: Tensor  # with columns of norm 1
    converged: Tensor
    changed: Tensor
    bad: Tensor  # 1 for each missing or flat channel
    offset: Tensor

    centre: Tensor  # the running mean, which `offset` follows only when it must
    lean: Tensor  # samples for which each channel has stayed above it, or below if negative
    age: Tensor  # samples behind `centre`
    memory: Tensor  # the mean of `count` over the pairs, or 0 to forget all but B
    doubt: Tensor  # the share of recent time for which the outputs did not fit the model
    unrest: Tensor  # the usual gap between the two halves of `pattern`
    scale: Tensor  # each channel's mean absolute deviation
    filters: Tensor  # B: from scaled channels to outputs y of unit power
    cross: Tensor  # E[x yᵀ]
    power: Tensor  # of each output's difference and mean over two samples
    gram: Tensor  # normal equations of each output's score, with their right side
    count: Tensor  # type: ignore[assignment]  # samples of evidence on each pair of outputs
    curvature: Tensor  # the information in those samples
    velocity: Tensor  # of the relative unmixing, a window
    trends: Tensor  # fast and slow means of each pair's t statistic
    dependence: Tensor  # how far outputs are loud together: 0 for independent ones
    pattern: Tensor  # the outputs' correlations: recent above the diagonal, and older below it
    c31: Tensor  # the cumulant of y_k³ y_j, with the kurtoses on its diagonal
    c22: Tensor  # the cumulant of y_k² y_j²
    habits: Tensor  # slow means of what the network sees of each source
    hidden: Tensor


def shapes(channels: int, sources: int) -> dict[str, tuple[int, ...]]:
    """The shape of each field, in the order of `State`."""
    one, pairs = (1, 1), (sources, sources)
    return {
        "hop": one,
        "unmixing": (sources, channels),
        "mixing": (channels, sources),
        "converged": one,
        "changed": one,
        "bad": (1, channels),
        "offset": (1, channels),
        "centre": (1, channels),
        "lean": (1, channels),
        "age": one,
        "memory": one,
        "doubt": one,
        "unrest": one,
        "scale": (1, channels),
        "filters": (sources, channels),
        "cross": (channels, sources),
        "power": (sources, 2),
        "gram": (sources, BASIS, BASIS + 1),
        "count": pairs,
        "curvature": pairs,
        "velocity": pairs,
        "trends": (*pairs, 2),
        "dependence": pairs,
        "pattern": pairs,
        "c31": pairs,
        "c22": pairs,
        "habits": (sources, 4),
        "hidden": (sources, HIDDEN),
    }


def state_size(channels: int, sources: int) -> int:
    return sum(math.prod(shape) for shape in shapes(channels, sources).values())


def pack(fields: Sequence[Tensor]) -> Tensor:
    """One flat vector a stream. The first field must be a matrix."""
    streams = fields[0].dim() - 2
    return torch.cat([field.flatten(streams) for field in fields], -1)


def unpack(flat: Tensor, channels: int, sources: int) -> State:
    layout = list(shapes(channels, sources).values())
    parts = flat.split([math.prod(shape) for shape in layout], -1)
    return State(*(part.unflatten(-1, shape) for part, shape in zip(parts, layout, strict=True)))


class Geometry(NamedTuple):
    """Constants that depend on the stream's sizes alone."""

    eye: Tensor  # (m, m)
    others: Tensor  # (m, m): 1 off the diagonal
    upper: Tensor  # (m, m): 1 above it
    through: Tensor  # (m, l): passes the first channels through
    seed: Tensor  # (m, l): the first B
    tall: Tensor  # (1, 1): 1 with more channels than sources
    sources: Tensor  # (1, 1): m


def geometry(channels: int, sources: int) -> Geometry:
    row, column = torch.arange(sources)[:, None], torch.arange(channels)
    # Spare channels get scattered weights, so that no source is hidden from the first outputs.
    scatter = ((row + 3) * (column + 5) * (row + column + 7) % 101) / 101 - 0.5
    through = (row == column).float()
    seed = torch.where(column < sources, through, scatter)
    tall, count = (column[-1:] > row[-1:]).float(), row[-1:].float() + 1
    eye, upper = (row == row.T).float(), (row < row.T).float()
    return Geometry(eye, 1 - eye, upper, through, seed, tall, count)
