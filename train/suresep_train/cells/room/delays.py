"""GCC-PHAT: each talker's delays between the microphones, from the phases of the mixing matrix.

    g(τ) = Σ_f Re(phase(A_mk A_0k*) exp(-2πi f τ))

peaks at the delay. See Knapp and Carter (1976), IEEE Transactions on ASSP 24(4).
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.room import bands, microphones
from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import BANDS, BLOCK, SEAT_BLOCKS, TINY, Constants
from suresep_train.cells.room.state import Indices, State


def _microphone_pairs(state: State, index: Indices) -> tuple[Tensor, Tensor]:
    """Return the first good microphone (1,), and 1 for each good one after it (M - 1,)."""
    reference = microphones.reference(state)
    return reference, ((1 - state.bad) * (index.microphones > reference).float())[1:]


def n_pairs(state: State, index: Indices) -> Tensor:
    return _microphone_pairs(state, index)[1].sum().clamp_min(1.0)


def relative_phases(v: Complex, state: State, index: Indices) -> Complex:
    """Map (M, n, F) to each good microphone's phase against the first, or 0: (M - 1, n, F)."""
    reference, paired = _microphone_pairs(state, index)
    polarity = paired * (1 - 2 * state.inverted[1:])
    return v[1:].times_conjugate(v.take(0, reference) * polarity[:, None, None]).phase()


def mixing_phases(state: State, index: Indices) -> Complex:
    return relative_phases(state.mixing.take(1, index.talkers), state, index)


def others(v: Tensor, index: Indices) -> Tensor:
    """Return, for each talker in v (..., K, n), the mean of the others."""
    apart = (index.talkers[:, None] != index.talkers).float()
    return apart / index.talkers.max().clamp_min(1).float() @ v


class Delays:
    def __init__(self, k: Constants) -> None:
        self.k = k
        self.candidates = torch.linspace(-k.max_delay, k.max_delay, k.delays)
        members = (torch.arange(BANDS)[:, None] == bands.BAND_OF_BLOCK).float()
        weights = (bands.BAND_WEIGHTS / members.sum(1))[bands.BAND_OF_BLOCK, None]
        angle = 2 * math.pi * bands.BLOCK_HERTZ[:, None] * self.candidates
        self.members = members
        self.steering = Complex.from_angle(angle) * weights  # (blocks, delays)
        self.radians = 2 * math.pi * bands.HERTZ
        coarse = self.radians.view(SEAT_BLOCKS, -1).mean(1, True)
        self.coarse_steering = Complex.from_angle(coarse * self.candidates)

    def by_band(self, phases: Complex) -> Tensor:
        """Map `phases` (..., F) to each band's part of g: (..., B, delays)."""
        return self.members @ _blocks(phases)[..., None].dot(self.steering)

    def templates(self, phases: Complex, pairs: Tensor, index: Indices) -> tuple[Complex, Tensor]:
        """Return the phases that the talkers' delays predict (M - 1, K, F), and g's peak (K, 1)."""
        blocks = _blocks(phases)
        correlation = blocks.re @ self.steering.re + blocks.im @ self.steering.im
        odds = (self.k.delay_sharpness * (correlation - others(correlation, index))).softmax(-1)
        delay = odds @ self.candidates[:, None]
        peak = (odds * correlation).sum(-1, True).sum(0) / pairs
        return Complex.from_angle(delay * self.radians), peak

    def gaps(self, signatures: Tensor, state: State, index: Indices) -> tuple[Tensor, Tensor]:
        """Return the differences in delay (n, n) of `signatures` (blocks, n, M²), and g's peaks.

        A delay with no clear peak, as at close microphones, is drawn towards zero.
        """
        reference, paired = _microphone_pairs(state, index)
        later, count = index.microphones[1:], index.microphones.max() + 1
        by_entry = signatures.permute(2, 1, 0)
        upper = by_entry.index_select(0, reference * count + later)
        lower = by_entry.index_select(0, later * count + reference)
        cross = Complex(upper + lower, upper - lower) * (1 - 2 * state.inverted[1:, None, None])
        correlation = cross.re @ self.coarse_steering.re + cross.im @ self.coarse_steering.im
        correlation = correlation / cross.power().sqrt().sum(2, True).clamp_min(TINY)
        delay = (self.k.seat_sharpness * correlation).softmax(2) @ self.candidates[:, None]
        peaks, pairs = correlation.amax(2, True), paired[:, None, None] / n_pairs(state, index)
        delay = delay * (peaks / self.k.clear_peak).clamp(0.0, 1.0).square()
        return ((delay - delay.mT).abs() * pairs).sum(0), (peaks * pairs).sum((0, 2))


def _blocks(phases: Complex) -> Complex:
    return phases.map(lambda part: part.unflatten(-1, (-1, BLOCK)).mean(-1))
