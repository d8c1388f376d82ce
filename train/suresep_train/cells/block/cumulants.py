"""Fourth cumulants of each pair of outputs, and the turn that they ask for.

A gradient is spent once it has been stepped along. These are kept, and carried along with every
step, so each turn is decided by all the samples in memory, as in batch ICA.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import Geometry, State


class Moments(NamedTuple):
    """Means over a window. Entry (k, j) is about outputs k and j."""

    correlation: Tensor  # E[y_k y_j], with the virtual noise
    power: Tensor  # (m, 1): its diagonal
    c31: Tensor  # what the window adds to the cumulant of y_k³ y_j
    c22: Tensor  # and to that of y_k² y_j²
    together: Tensor  # the covariance of y_k² and y_j²


class Turn(NamedTuple):
    angle: Tensor  # toward the rotation that takes the pair furthest from Gaussian
    tie: Tensor  # from 0 at that rotation to 2 at the worst, where every gradient vanishes
    strength: Tensor  # how much the rotation matters


def diagonal(matrix: Tensor, shape: Geometry) -> Tensor:
    return (matrix * shape.eye).sum(-1, keepdim=True)


def measure(window: Window, correlation: Tensor, virtual: Tensor, shape: Geometry) -> Moments:
    """The cumulants within the window, and what its departure from white adds over many."""
    real, departure = correlation - virtual, correlation - shape.eye
    real_power, power = diagonal(real, shape), diagonal(correlation, shape)
    squares, excess = window.y.square(), power - 1
    together = squares @ squares.mT / window.rows - real_power * real_power.mT
    c31 = (squares * window.y) @ window.y.mT / window.rows
    c31 = c31 + 3 * (excess * departure - real_power * real)
    c22 = together + excess * excess.mT + 2 * (departure.square() - real.square())
    return Moments(correlation, power, c31, c22, together)


def accumulated(s: State, seen: Moments, fresh: Tensor, shape: Geometry) -> State:
    gain = fresh / (fresh + 0.67 * s.memory.detach() + 16 * shape.sources)
    # A loud window counts for less, or one artefact would outweigh minutes of signal.
    weight = 4 / (1 + seen.power.mean(-2, keepdim=True)).square()
    return s._replace(
        c31=s.c31 + gain * (weight * seen.c31 - s.c31),
        c22=s.c22 + gain * (weight * seen.c22 - s.c22),
    )


def best_turn(s: State, shape: Geometry) -> Turn:
    """The sum of the kurtoses' sizes goes as cos 4θ when a pair turns by θ."""
    kurtosis = diagonal(s.c31, shape)
    sign = kurtosis / (kurtosis.abs() + 0.3)
    slope, bend = sign * s.c31, sign * (kurtosis - 3 * s.c22)
    sine, cosine = 4 * (slope - slope.mT), bend + bend.mT
    strength = (sine.square() + cosine.square()).clamp_min(1e-12).sqrt()
    # θ where that is small, and a half at the worst rotation, with no arctangent.
    angle = 0.5 * sine / (strength + cosine + sine.abs() + 0.1)
    return Turn(angle, (strength - cosine) / (strength + 1), strength)


def carried(s: State, move: Tensor, shape: Geometry) -> State:
    """The cumulants of `move` y, to first order. Those of three different outputs are not kept."""
    change = move - shape.eye
    own, along = diagonal(change, shape), s.c31 @ change.mT
    c31 = s.c31 + along + 3 * torch.where(shape.eye > 0.0, along, own * s.c31 + change * s.c22)
    half = own * s.c22 + change * s.c31.mT
    c22 = (s.c22 + 2 * (half + half.mT)) * shape.others
    # First order is no guide to a long move.
    length = change.square().sum((-2, -1), keepdim=True) / shape.sources
    stale = 1 + length.square()
    return s._replace(c31=c31 / stale, c22=c22 / stale)
