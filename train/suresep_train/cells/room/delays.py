"""Each talker's delays between the microphones, from the phases of the mixing matrix.

This is GCC-PHAT: g(τ) = Σ_f Re(phase(A_mk A_0k*) exp(-2πi f τ)), which peaks at the delay.
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.room import bands
from suresep_train.cells.room.constants import BANDS, BLOCK, Constants
from suresep_train.cells.room.pairs import Pair
from suresep_train.cells.room.state import Indices, State


def _paired(state: State, index: Indices) -> tuple[Tensor, Tensor]:
    """The first good microphone (1,), and 1 for each good one after it (M - 1,)."""
    good = 1 - state.bad
    reference = good.argmax(0, True)
    return reference, (good * (index.microphones > reference).float())[1:]


def n_pairs(state: State, index: Indices) -> Tensor:
    return _paired(state, index)[1].sum().clamp_min(1.0)


def relative_phases(v: Pair, state: State, index: Indices) -> Pair:
    """(M, n, F) to (M - 1, n, F): each good microphone's phase against the first, or else zero."""
    reference, paired = _paired(state, index)
    return v[1:].times_conjugate(v.take(0, reference) * paired[:, None, None]).phase()


def mixing_phases(state: State, index: Indices) -> Pair:
    return relative_phases(state.mixing.take(1, index.talkers), state, index)


def others(v: Tensor, index: Indices) -> Tensor:
    """The mean of the other talkers, for talkers on the last axis but one."""
    return (v.sum(-2, keepdim=True) - v) / index.talkers.max().clamp_min(1).float()


class Delays:
    def __init__(self, k: Constants) -> None:
        self.sharpness = k.delay_sharpness
        self.candidates = torch.linspace(-k.longest_delay, k.longest_delay, k.delays)
        members = (torch.arange(BANDS)[:, None] == bands.BAND_OF_BLOCK).float()
        weights = (bands.CERTAINTY / members.sum(1))[bands.BAND_OF_BLOCK, None]
        angle = 2 * math.pi * bands.BLOCK_HERTZ[:, None] * self.candidates
        self.members, self.steering = members, Pair.turned(angle) * weights  # (blocks, delays)
        self.radians = 2 * math.pi * bands.HERTZ

    def by_band(self, phases: Pair) -> Tensor:
        """(..., F) to each band's part of g: (..., B, delays)."""
        return self.members @ _blocks(phases)[..., None].dot(self.steering)

    def templates(self, phases: Pair, pairs: Tensor, index: Indices) -> tuple[Pair, Tensor]:
        """The phases that each talker's delays predict (M - 1, K, F), and g's peak (K, 1)."""
        blocks = _blocks(phases)
        correlation = blocks.re @ self.steering.re + blocks.im @ self.steering.im
        odds = (self.sharpness * (correlation - others(correlation, index))).softmax(-1)
        delay = odds @ self.candidates[:, None]
        return Pair.turned(delay * self.radians), (odds * correlation).sum(-1, True).sum(0) / pairs


def _blocks(phases: Pair) -> Pair:
    return phases.map(lambda part: part.unflatten(-1, (-1, BLOCK)).mean(-1))
