"""A short delay: the filters of the long frames, cut to an FIR that looks only a little ahead.

Each output's response to each microphone, H = A_0k w_kᴴ, is taken to the time domain, and tapered
to `ahead` samples before lag 0 and up to half a frame after it. The newest rows then pass through
it by fast convolution, so a call of any length is answered at once. No mask applies, since it would
come too late.
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.room.cell import Outputs
from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import MAX_SAMPLE, OVERLAP
from suresep_train.cells.room.state import Indices, State
from suresep_train.cells.room.transform import Basis, analyse, synthesise

TAPER_POWER = 4  # keeps the taper flat until near its ends, which gains 1.5 dB over a Hann window
FADE_HOPS = 0.25  # a new response replaces the old over this part of a hop, which avoids a click


def responses(
    outputs: Outputs,
    enough: Tensor,
    state: State,
    ahead: Tensor,
    basis: Basis,
    whole: Basis,
    index: Indices,
) -> Complex:
    """Return the spectra of the cut filters on the `whole` basis: (K, M, bins)."""
    filters = outputs.response[:, None] * state.unmixing.take(0, index.talkers)
    seated = (enough * outputs.seated).T
    filters = filters.map(lambda part: (seated @ part.flatten(1)).reshape_as(part))
    # As in the long frames, all that lies above the bins gets one gain.
    direct = outputs.top_gain * outputs.own
    below = Complex(filters.re - enough * direct[..., None], filters.im)

    time = torch.ones_like(basis.window).cumsum(0) - 1
    length = time.amax(0) + 1
    taps = synthesise(below.map(lambda part: part.flatten(0, 1)), basis) / length
    taps = taps + direct.reshape(-1, 1) * (time == 0).float()
    # A hop of rows must stay free of wrap-around.
    behind = torch.minimum(length / 2, length - length / OVERLAP - ahead.float())
    reach = torch.where(2 * time < length, time / behind, (length - time) / (ahead.float() + 1))
    taper = (reach.clamp_max(1.0) ** TAPER_POWER * (math.pi / 2)).cos().square()
    taps = taps * taper
    taps = taps - taper * (taps.sum(1, True) / taper.sum())  # an offset does not pass
    gains = (length * (1 - state.bad))[:, None]
    return analyse(taps, whole).map(lambda part: part.unflatten(0, direct.shape) * gains)


def after(old_and_new: Complex, latest: Complex) -> Complex:
    """Return (2, K, M, bins), in which the new responses have become the old."""
    new, latest = old_and_new[1:], latest[None]
    return Complex(torch.cat([new.re, latest.re]), torch.cat([new.im, latest.im]))


def filtered(history: Tensor, old_and_new: Complex, whole: Basis) -> Tensor:
    """Return the circular convolutions of `history` (N, M) with both responses: (N, 2, K).

    The hop of rows that ends at N - `ahead` is free of wrap-around.
    """
    spectra = analyse((history * (history <= MAX_SAMPLE).float()).T, whole)
    products = (old_and_new * spectra).sum(2).map(lambda part: part.flatten(0, 1))
    return synthesise(products, whole).T.unflatten(1, (2, -1))


def faded(both: Tensor, pending: Tensor, hop: Tensor) -> Tensor:
    """Blend the old and new outputs (n, 2, K) of the rows that follow `pending` rows of a hop."""
    old, new = both[:, 0], both[:, 1]
    place = torch.ones_like(old[:, :1]).cumsum(0) + pending.float()
    return old + (place / (FADE_HOPS * hop.float())).clamp_max(1.0) * (new - old)
