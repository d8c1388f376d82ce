"""Fourth cumulants of each pair of outputs, and the rotation that they ask for.

A gradient is spent once it has been stepped along. These are kept, and carried along with every
step, so each rotation is decided by all the rows in memory, as in batch ICA. When a pair turns by
θ, the sum of its kurtoses' sizes goes as a cos 4θ + b sin 4θ, with σ the kurtoses' signs and

    a = σ_k (κ_k - 3 c22_kj) + σ_j (κ_j - 3 c22_kj)        b = 4 (σ_k c31_kj - σ_j c31_jk)
"""

from typing import NamedTuple

from torch import Tensor

from suresep_train.cells.block.algebra import diagonal, total, toward
from suresep_train.cells.block.constants import EPSILON, Constants
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import Geometry, State


class Moments(NamedTuple):
    """Means over a window. Entry (k, j) is about outputs k and j."""

    c31: Tensor  # what the window adds to the cumulant of y_k³ y_j
    c22: Tensor  # and to that of y_k² y_j²
    envelope: Tensor  # the covariance of y_k² and y_j²


class Rotation(NamedTuple):
    angle: Tensor  # toward the rotation that takes the pair furthest from Gaussian
    saddle: Tensor  # from 0 at that rotation to 2 at the worst, where every gradient vanishes
    strength: Tensor  # how much the rotation matters


def measure(window: Window, seen: Covariance, shape: Geometry) -> Moments:
    """The cumulants within the window, and what its departure from white adds over many."""
    real, real_power = seen.real, seen.power - seen.virtual_power
    departure, excess = seen.C - shape.eye, seen.power - 1
    squares = window.y.square()
    averaged = squares * window.share
    envelope = averaged @ squares.mT - real_power * real_power.mT
    c31 = (averaged * window.y) @ window.y.mT + 3 * (excess * departure - real_power * real)
    c22 = envelope + (excess * excess.mT + 2 * (departure.square() - real.square()))
    return Moments(c31, c22, envelope)


def accumulated(
    s: State, moments: Moments, seen: Covariance, fresh: Tensor, shape: Geometry, k: Constants
) -> State:
    behind = k.cumulant_share * s.memory.detach() + k.cumulant_rows * shape.sources
    rate = fresh / (fresh + behind)
    # A loud window counts for less, or one artefact would outweigh minutes of signal.
    weight = 4 / (1 + seen.level).square()
    return s._replace(
        c31=toward(s.c31, weight * moments.c31, rate), c22=toward(s.c22, weight * moments.c22, rate)
    )


def best_rotation(s: State, shape: Geometry, k: Constants) -> Rotation:
    kurtosis = diagonal(s.c31, shape)
    sign = kurtosis / (kurtosis.abs() + k.kurtosis_softness)
    slope, bend = sign * s.c31, sign * (kurtosis - 3 * s.c22)
    a, b = bend + bend.mT, 4 * (slope - slope.mT)
    strength = (a.square() + b.square()).clamp_min(EPSILON**2).sqrt()
    # θ where that is small, and a half at the worst rotation, with no arctangent.
    angle = 0.5 * b / (strength + a + b.abs() + k.rotation_softness)
    return Rotation(angle, (strength - a) / (strength + 1), strength)


def carried(s: State, move: Tensor, shape: Geometry) -> State:
    """The cumulants of `move` y, to first order. Those of three different outputs are not kept."""
    change = move - shape.eye
    # First order is no guide to a long move.
    stale = 1 + (total(change.square()) / shape.sources).square()
    # Growth is left out. An output grows because it was faint, which passed for a high kurtosis.
    change = change - shape.eye * change.relu()
    own, along = diagonal(change, shape), s.c31 @ change.mT
    c31 = s.c31 + (1 + 3 * shape.eye) * along + 3 * shape.others * (own * s.c31 + change * s.c22)
    half = own * s.c22 + change * s.c31.mT
    c22 = (s.c22 + 2 * (half + half.mT)) * shape.others
    return s._replace(c31=c31 / stale, c22=c22 / stale)
