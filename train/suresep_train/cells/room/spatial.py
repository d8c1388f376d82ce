"""Iterative source steering (ISS) on each bin's weighted covariances.

ISS (Scheibler and Ono, ICASSP 2020) lowers Σ_n w_nᴴ U_n w_n - log |det W|² by a rank-one step for
each output k, and needs no solver. With the rows of W as w_nᴴ and the columns of A = W⁻¹ as a_n:

    d_n = w_kᴴ U_n w_k
    v_n = w_nᴴ U_n w_k / d_n  for n ≠ k,    v_k = 1 - 1 / √d_k
    W ← W - v w_kᴴ
    a_k ← (a_k + Σ_{n≠k} v_n a_n) √d_k
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room.complex_arrays import Complex, total
from suresep_train.cells.room.constants import MAX_STEERING, TINY, Constants
from suresep_train.cells.room.state import Indices, State


def outer(x: Complex) -> Tensor:
    """Return x xᴴ (M, M, F), packed as its real plus its imaginary part."""
    return x.re[:, None] * (x.re - x.im) + x.im[:, None] * (x.re + x.im)


def accumulate(covariances: Tensor, x: Complex, weight: Tensor, decay: Tensor) -> Tensor:
    """Return exp(-decay) V + weight x xᴴ, packed. x is (M, F), and weight and decay (C, F)."""
    return (-decay).exp()[:, None, None] * covariances + weight[:, None, None] * outer(x)


def mean_diagonal(covariances: Tensor, index: Indices) -> Tensor:
    """Average the diagonals of (C, M, M, F), to (C, F)."""
    diagonal = index.microphones * (index.microphones.max() + 2)
    return covariances.flatten(1, 2).index_select(1, diagonal).mean(1)


def loading(age: Tensor, k: Constants) -> Tensor:
    return k.loading + k.start_loading * (age.clamp_max(32.0) * -math.log(2)).exp()


class Loaded(NamedTuple):
    """U = V / mean(diag V) + ε I. It is never formed, since V is the largest array by far."""

    packed: Tensor  # (C, M, M, F): P = Re V + Im V
    half_scale: Tensor  # (C, 1, F)
    loading: Tensor  # ε

    def times(self, w: Complex) -> Complex:
        """Return U w (C, M, F) for w (M, F), with 2 Re V = P + Pᵀ and 2 Im V = P - Pᵀ."""
        plus, minus = w.re + w.im, w.re - w.im
        twice = Complex(
            (self.packed * minus).sum(2) + (self.packed * plus[:, None]).sum(1),
            (self.packed * plus).sum(2) - (self.packed * minus[:, None]).sum(1),
        )
        return twice * self.half_scale + w * self.loading


def load_covariances(state: State, index: Indices, k: Constants) -> Loaded:
    half_scale = 0.5 / mean_diagonal(state.covariances, index).clamp_min(TINY)
    return Loaded(state.covariances, half_scale[:, None], loading(state.age, k))


def steered_outputs(state: State, index: Indices) -> tuple[Tensor, Tensor]:
    """Return the outputs in this frame's order (M,), and how many of them are steered (1,)."""
    count, covariances = (v.amax(0, True) + 1 for v in (index.microphones, index.covariances))
    steps = torch.minimum((MAX_STEERING / ((covariances + 3) * count * count)).long(), count)
    return (index.microphones + steps * state.clock.long()) % count, steps


def steer(
    output: Tensor, covariances: Loaded, unmixing: Complex, mixing: Complex, index: Indices
) -> tuple[Complex, Complex]:
    """Return W and A (M, M, F) after the step for `output` (1,). Spare outputs share one U."""
    row = unmixing.take(0, output)  # (1, M, F): w_kᴴ
    projected = covariances.times(Complex(row.re[0], -row.im[0]))  # (C, M, F): U w_k
    power = (projected.re * row.re - projected.im * row.im).sum(1).clamp_min(TINY)
    of_output = torch.minimum(index.microphones, index.covariances.max())
    power = power.index_select(0, of_output)
    own = (index.microphones == output).float()[:, None]
    leak = (projected.take(0, of_output) * unmixing).sum(1) * ((1 - own) / power)
    size = power.index_select(0, output).sqrt()

    old = mixing.take(1, output)
    column = (old + (mixing * leak).sum(1)[:, None]) * size
    step = Complex(leak.re + own * (1 - 1 / size), leak.im)
    return unmixing - step[:, None] * row, mixing * (1 - own) + column * own


def refine_inverse(state: State, index: Indices, k: Constants) -> State:
    """Keep A the inverse of W by Newton's step, A ← A - A (W A - I), or rounding would add up.

    A bin that is beyond repair starts again, as a fresh state does, from beams in M directions.
    """
    unmixing, mixing = state.unmixing, state.mixing
    product = (unmixing[:, :, None] * mixing).sum(1)
    error = Complex(product.re - identity(index), product.im)
    repairable = error.power().sum((0, 1)) < k.max_inverse_error
    mixing = mixing - (mixing[:, :, None] * error).sum(1)

    count = index.microphones.max() + 1
    angle = (index.microphones[:, None] + 0.5) * index.microphones * (2 * math.pi / count)
    beams, inverse = (
        Complex.from_angle(angle[..., None]),
        Complex.from_angle(-angle.T[..., None]) * (1 / count),
    )
    return state.with_filters(unmixing.where(repairable, beams), mixing.where(repairable, inverse))


def unmixed(x: Complex, state: State, index: Indices) -> Complex:
    """Return w_kᴴ x: (K, F) from x (M, F)."""
    return (state.unmixing.take(0, index.talkers) * x).sum(1)


def responses(state: State, at: Tensor, index: Indices) -> Complex:
    """Return each talker's entry of A (K, F), at the microphone that `at` (K, M) marks."""
    return state.mixing.take(1, index.talkers).map(lambda part: total(part * at.T[..., None]))


def identity(index: Indices) -> Tensor:
    return (index.microphones[:, None] == index.microphones).float()[..., None]
