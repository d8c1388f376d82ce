"""The room cell's state from frame to frame. All zeros is a fresh start."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import BANDS, BINS, LOW_BLOCKS, SEAT_BLOCKS, SEAT_RANGES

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
    log_powers: Tensor  # (K, F): of the filters' last masked outputs
    recent_sums: Tensor  # the filters' signatures: see signatures.py
    recent_weights: Tensor
    rises: Tensor  # (2, 2, K, K): a quick and a slow mean of Heard.rises
    seat_sums: Tensor  # the seats'
    seat_weights: Tensor
    seat_activity: Tensor  # the recent activity of the filters that each seat has held
    seat_distances: Tensor  # (R + 1, filters, seats): the recent distance between their signatures
    taught: Tensor  # (filters, seats): the part of a seat's recent speech that came from each
    served: Tensor  # (filters, seats): the share of a filter's recent speech that went to each
    seated: Tensor  # (filters, seats): 1 at each filter's seat
    seat_levels: Tensor  # (seats, M): each microphone's part of a seat's recent speech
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


# The fields that seats.py keeps.
SEAT_FIELDS = State._fields[State._fields.index("recent_sums") : State._fields.index("seated") + 1]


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
        "log_powers": (talkers, BINS),
        "recent_sums": signatures,
        "recent_weights": signatures[:2],
        "rises": (2, 2, talkers, talkers),
        "seat_sums": signatures,
        "seat_weights": signatures[:2],
        "seat_activity": (talkers,),
        "seat_distances": (SEAT_RANGES + 1, talkers, talkers),
        **dict.fromkeys(("taught", "served", "seated"), (talkers, talkers)),
        **dict.fromkeys(("seat_levels", "own_microphones"), (talkers, microphones)),
        "covariances": (covariances, *matrix),
        **dict.fromkeys(("unmixing_re", "unmixing_im", "mixing_re", "mixing_im"), matrix),
    }


def unflatten(flat: Tensor, microphones: int, talkers: int) -> State:
    """Split a flat state into its fields. An empty one is a fresh start too."""
    layout = shapes(microphones, talkers, n_covariances(microphones, talkers)).values()
    sizes = [math.prod(shape) for shape in layout]
    parts = (flat if len(flat) else torch.zeros(sum(sizes))).split(sizes)
    return State(*(part.view(shape) for part, shape in zip(parts, layout, strict=True)))
