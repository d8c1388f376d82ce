"""The state of one stream, for l channels and m sources. All zeros is a fresh start.

Numbers are (1, 1) and vectors (1, n), so that they broadcast against rows. Any leading dimensions
are streams.
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.sample.algebra import Shapes, State

ONE = (1, 1)


def guard_shapes(channels: int) -> Shapes:
    """What a restart keeps."""
    return {
        "since": ONE,  # rows of this block so far
        "hop": ONE,  # rows in this block
        "clock": ONE,  # the dither's phase at its start
        "skipped": (1, 2),  # rows with a stray NaN, in two digits
        "last": (1, channels),  # the row before
        "stale": (1, channels),  # rows for which each channel has been missing or flat
        "peak": ONE,  # the largest ‖d‖ of earlier blocks
    }


def sum_shapes(channels: int, sources: int) -> Shapes:
    """Over this block so far."""
    return {
        "block_peak": ONE,
        "sounding": ONE,  # rows in which some channel moved
        "live": ONE,  # rows to learn from, over which the sums after `moves` run
        "moves": (1, channels),
        "sum_d": (1, channels),
        "sum_dd": (1, channels),
        "sum_lag": (1, channels),  # of d times the d before
        "sum_uz": (channels, sources),
        "sum_y2": (1, sources),
        "sum_y4": (1, sources),
    }


def front_shapes(channels: int, sources: int) -> Shapes:
    return {
        "centred": ONE,  # 1 once there is a mean
        "count": ONE,  # live rows of earlier blocks
        "emphasis": ONE,  # ρ
        "mean": (1, channels),
        "power": (1, channels),
        "lagged": (1, channels),  # the covariance of neighbouring rows
        "level": (1, channels),
        "V": (sources, channels),  # the whitener
        "A": (channels, sources),  # E[u zᵀ]
        "gains": (1, sources),  # from the layer's outputs to the channels' units
        "mixing": (channels, sources),  # with columns of norm 1
    }


def layer_shapes(sources: int) -> Shapes:
    """Every layer has them all, so that there is one layout."""
    square, each = (sources, sources), (1, sources)
    return {
        "age": ONE,
        "B": square,
        "G": square,
        "second": each,  # the outputs' running moments
        "fourth": each,
        "heaviness": each,
        "anchor": square,  # the running mean of B's unit rows
        "motion": ONE,  # their mean squared distance from it
        "settled": ONE,  # 1 once that has been small
    }


def shapes(channels: int, sources: int) -> Shapes:
    """The fields, in the order of the flat layout."""
    return (
        guard_shapes(channels)
        | sum_shapes(channels, sources)
        | front_shapes(channels, sources)
        | layer_shapes(sources)
    )


SUMS, FRONT, LAYER = tuple(sum_shapes(1, 1)), tuple(front_shapes(1, 1)), tuple(layer_shapes(1))


def pack(state: State) -> Tensor:
    return torch.cat([state[name].flatten(-2) for name in shapes(1, 1)], -1)


def unpack(flat: Tensor, channels: int, sources: int) -> State:
    layout = shapes(channels, sources)
    parts = flat.split([math.prod(shape) for shape in layout.values()], -1)
    return {
        name: part.unflatten(-1, layout[name]) for name, part in zip(layout, parts, strict=True)
    }
