"""One frame of the STFT and its inverse, at any sample rate, by matrix products.

A frame has N = 64 P samples, with P chosen so that it lasts 256 ms. onnxruntime's own DFT is slow
and inexact unless N is a power of two. So with n = P a + b, k = c + 64 d and e(t) = exp(-2πi t),

    X[k] = Σ_b e(b d / P) e(b c / N) Σ_a e(a c / 64) x[n]

is two matrix products with a twiddle between them (Cooley and Tukey, 1965). Only the first few
groups of 64 bins are computed. Those past the Nyquist frequency are zero.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import BINS, FRAME_SECONDS, OVERLAP, RADIX, TINY

GROUPS = BINS // RADIX


def frame_length(sample_rate: float) -> int:
    return RADIX * math.floor(sample_rate * FRAME_SECONDS / RADIX + 0.5)


class Basis(NamedTuple):
    """What the transforms need for one frame length."""

    window: Tensor  # (N,): Hann
    twiddle_re: Tensor  # (P, 64)
    twiddle_im: Tensor
    second_re: Tensor  # (G, P)
    second_im: Tensor
    analysis_gain: Tensor  # (bins,): 1 / N up to the Nyquist frequency
    synthesis_gain: Tensor  # (bins,): 2 for each bin that stands for its mirror image too


def _roots(rows: Tensor, columns: Tensor, period: Tensor | int) -> Complex:
    return Complex.from_angle((rows[:, None] * columns % period).float() * (-2 * math.pi / period))


_FIRST = _roots(torch.arange(RADIX), torch.arange(RADIX), RADIX)


def basis(columns: Tensor, groups: Tensor | None = None) -> Basis:
    """Return the tables for frames of 64 P samples, from `columns` = arange(P).

    They give BINS bins, or 64 G of them for `groups` = arange(G).
    """
    groups = torch.arange(GROUPS) if groups is None else groups
    count = columns.max() + 1
    length, bins = RADIX * count, (RADIX * groups[:, None] + torch.arange(RADIX)).flatten()
    time = (torch.arange(RADIX)[:, None] * count + columns).flatten()
    window = ((time + 0.5) * (math.pi / length)).sin().square()
    twiddle = _roots(columns, torch.arange(RADIX), length)
    second = _roots(groups, columns, count)
    present, mirrored = (2 * bins <= length).float(), ((bins > 0) & (2 * bins < length)).float()
    gains = present / length, present + mirrored
    return Basis(window, twiddle.re, twiddle.im, second.re, second.im, *gains)


def synthesis_window(window: Tensor, lag: Tensor) -> Tensor:
    """Return the window (N,) under which the newest `lag` samples of the frames add up to one.

    It fades in over a hop, or over as many samples as it leaves out.
    """
    time = torch.ones_like(window).cumsum(0)
    start = time.amax(0) - lag.float()
    fade = torch.minimum(start, time.amax(0) / OVERLAP).clamp_min(1.0)
    hops = (window * ((time - start) / fade).clamp(0.0, 1.0)).reshape(OVERLAP, -1)
    return (hops / (hops * window.reshape(OVERLAP, -1)).sum(0).clamp_min(TINY)).flatten()


def analyse(windowed: Tensor, basis: Basis) -> Complex:
    """Transform `windowed` (channels, N) to its spectrum (channels, bins)."""
    grid = windowed.reshape(windowed.shape[0], RADIX, -1).mT
    inner = _FIRST.map(lambda first: grid @ first) * Complex(basis.twiddle_re, basis.twiddle_im)
    spectrum = Complex(
        basis.second_re @ inner.re - basis.second_im @ inner.im,
        basis.second_re @ inner.im + basis.second_im @ inner.re,
    )
    return spectrum.map(lambda part: part.flatten(1) * basis.analysis_gain)


def synthesise(spectrum: Complex, basis: Basis) -> Tensor:
    """Invert `analyse` as far as its bins reach, from (channels, bins) to (channels, N)."""
    grid = spectrum.map(lambda part: (part * basis.synthesis_gain).unflatten(1, (-1, RADIX)))
    real, imaginary = basis.second_re.T, basis.second_im.T
    inner = Complex(real @ grid.re + imaginary @ grid.im, real @ grid.im - imaginary @ grid.re)
    inner = inner.times_conjugate(Complex(basis.twiddle_re, basis.twiddle_im))
    return (inner.re @ _FIRST.re + inner.im @ _FIRST.im).mT.flatten(1)
