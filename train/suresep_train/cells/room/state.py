"""The room cell's state from frame to frame. All zeros is a fresh start."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import BANDS, BINS, LOW_BLOCKS, SEAT_BLOCKS

N_AVERAGES = 12  # see Features.steps


class State(NamedTuple):
    clock: Tensor  # frames, modulo CYCLE
    age: Tensor  # frames learned from
    forgetting: Tensor  # the recent mean of -log λ
    skipped: Tensor  # rows that a good microphone lacks: low digit, high digit
    bad: Tensor  # 1 for each dead, bare or duplicated microphone
    inverted: Tensor  # 1 for each whose polarity is opposite to the first good one's
    gram: Tensor  # G and C of microphones.py
    cross_re: Tensor
    cross_im: Tensor
    activity: Tensor  # the recent fluctuation of the band powers
    band_powers: Tensor  # the recent mean of their logarithms
    transients: Tensor  # a fading count of the frames that were far over the level
    level: Tensor  # each bin's mean power
    averages: Tensor  # running means for the features
    dominance_mean: Tensor  # of each output in each band
    dominance_covariance: Tensor
    recent_sums: Tensor  # the filters' signatures: see seats.py
    recent_weights: Tensor
    activity_covariance: Tensor  # (K, K): of the changes in the filters' activities
    seat_sums: Tensor  # the seats'
    seat_weights: Tensor
    seated: Tensor  # (filters, seats): 1 at each filter's seat
    own_microphones: Tensor  # (seats, M): 1 at the microphone at which each seat is given
    covariances: Tensor  # V, packed as Re V + Im V: one part is symmetric, and the other skew
    unmixing_re: Tensor  # W
    unmixing_im: Tensor
    mixing_re: Tensor  # A = W⁻¹
    mixing_im: Tensor

    @property
    def unmixing(self) -> Complex:
        return Complex(self.unmixing_re, self.unmixing_im)

    @property
    def mixing(self) -> Complex:
        return Complex(self.mixing_re, self.mixing_im)

    def with_filters(self, unmixing: Complex, mixing: Complex) -> "State":
        return self._replace(
            unmixing_re=unmixing.re,
            unmixing_im=unmixing.im,
            mixing_re=mixing.re,
            mixing_im=mixing.im,
        )


class Indices(NamedTuple):
    """The sizes as index vectors, so that one traced graph serves them all."""

    microphones: Tensor  # arange(M)
    talkers: Tensor  # arange(K)
    covariances: Tensor  # arange(C)


def n_covariances(microphones: int, talkers: int) -> int:
    return min(talkers + 1, microphones)


def indices(microphones: int, talkers: int) -> Indices:
    return Indices(*map(torch.arange, (microphones, talkers, n_covariances(microphones, talkers))))


def shapes(microphones: int, talkers: int, covariances: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each field of `State`, in order."""
    matrix = (microphones, microphones, BINS)
    signatures = (SEAT_BLOCKS, talkers, microphones, microphones)
    return {
        "clock": (1,),
        "age": (1,),
        "forgetting": (1,),
        "skipped": (2,),
        "bad": (microphones,),
        "inverted": (microphones,),
        "gram": (microphones, microphones),
        **dict.fromkeys(("cross_re", "cross_im"), (microphones, microphones, LOW_BLOCKS)),
        "activity": (1,),
        "band_powers": (BANDS,),
        "transients": (1,),
        "level": (BINS,),
        "averages": (N_AVERAGES, talkers, BINS),
        "dominance_mean": (talkers, BANDS),
        "dominance_covariance": (talkers, BANDS, talkers, BANDS),
        "recent_sums": signatures,
        "recent_weights": signatures[:2],
        "activity_covariance": (talkers, talkers),
        "seat_sums": signatures,
        "seat_weights": signatures[:2],
        "seated": (talkers, talkers),
        "own_microphones": (talkers, microphones),
        "covariances": (covariances, *matrix),
        **dict.fromkeys(("unmixing_re", "unmixing_im", "mixing_re", "mixing_im"), matrix),
    }


def unflatten(flat: Tensor, microphones: int, talkers: int) -> State:
    """Split a flat state into its fields. An empty one is a fresh start too."""
    layout = shapes(microphones, talkers, n_covariances(microphones, talkers)).values()
    sizes = [math.prod(shape) for shape in layout]
    parts = (flat if len(flat) else torch.zeros(sum(sizes))).split(sizes)
    return State(*(part.view(shape) for part, shape in zip(parts, layout, strict=True)))
