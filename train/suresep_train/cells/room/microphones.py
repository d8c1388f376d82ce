"""Faults of wiring that show only over many frames: a copy, a bare input and a reversed polarity.

    G_mn ← running mean of Σ_t x_m x_n                  over the frame's samples
    C_mn ← running mean of phase(X_m X_n*)              in blocks of bins from 60 Hz to 1 kHz

A copy at any gain has G_mn² = G_mm G_nn. An input with no microphone is faint, and has C_mn = 0 for
every other n. Neighbours agree in phase at the lowest frequencies, where Re C < 0 is an inversion.
"""

import torch
from torch import Tensor

from suresep_train.cells.room.complex_arrays import Complex, total
from suresep_train.cells.room.constants import LOW_BINS, LOW_BLOCKS, TINY, Constants
from suresep_train.cells.room.state import Indices, State


def _energies(state: State, index: Indices) -> Tensor:
    return (state.gram * (index.microphones[:, None] == index.microphones).float()).sum(1)


def scaled_copies(state: State, index: Indices, k: Constants) -> Tensor:
    """Return whether two microphones have been the same but for a gain: (M, M)."""
    size = _energies(state, index).clamp_min(TINY).sqrt()
    return (state.gram / size / size[:, None]).square() > 1 - k.copy_residual


def reference(state: State) -> Tensor:
    """Return the first good microphone: (1,)."""
    return (1 - state.bad).argmax(0, True)


def own(energies: Tensor, state: State, index: Indices, k: Constants) -> Tensor:
    """Return 1 at each talker's microphone (K, M): the reference, unless another is far louder."""
    favour = torch.where(index.microphones == reference(state), k.close_microphone, 1.0)
    loudest = (energies.clamp_min(TINY) * favour * (1 - state.bad)).argmax(1, True)
    return (loudest == index.microphones).float()


def of_filters(state: State, index: Indices, k: Constants) -> Tensor:
    """Return 1 at each filter's microphone (K, M), as its column of A shows it."""
    powers = state.mixing.take(1, index.talkers).power() * (1 - state.bad)[:, None, None]
    shares = powers / total(powers).clamp_min(TINY)
    return own((shares @ state.level[:, None])[..., 0].T, state, index, k)


def track(
    gram: Tensor, spectra: Complex, active: Tensor, state: State, index: Indices, k: Constants
) -> State:
    """Add a frame's `gram` (M, M) and `spectra` (M, F), and mark the bare and inverted inputs.

    A bare input is not silenced. It may be the close microphone of someone who has yet to speak.
    """
    low, step = spectra[:, LOW_BINS].phase(), k.wiring_step * active
    latest = low[:, None].times_conjugate(low)
    latest = latest.map(lambda part: part.unflatten(2, (LOW_BLOCKS, -1)).mean(3))
    cross = Complex(state.cross_re, state.cross_im)
    cross = cross + (latest - cross) * step
    state = state._replace(
        gram=state.gram + step * (gram - state.gram), cross_re=cross.re, cross_im=cross.im
    )

    power, apart = cross.power(), (index.microphones[:, None] != index.microphones).float()
    unrelated = (power.mean(2) * apart).amax(1) < k.min_coherence
    energies = _energies(state, index) * (1 - state.bad)
    bare = unrelated & (energies < k.bare_level * energies.amax(0))
    state = state._replace(bad=torch.maximum(state.bad, bare.float()))

    lowest = cross.take(0, reference(state))[0, :, : k.polarity_blocks]
    opposed = lowest.re.sum(1) < -k.opposition * lowest.power().sqrt().sum(1)
    return state._replace(inverted=opposed.float())
