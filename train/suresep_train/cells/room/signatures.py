"""A signature says where a sound comes from, by its phases and levels in blocks of bins.

    S_k = Σ w_k (u uᴴ - I / M) / Σ w_k,    u = x / |x|
    w_k = share_k² p_k / (p_k + c)         p_k is the filter's masked power, and share_k its part

The fit of two signatures is the cosine between them. Over all bins it falls steeply as a talker
leans, and then cannot say which place is nearer. So it is also taken over the low bins alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room import microphones, spatial
from suresep_train.cells.room.complex_arrays import Complex, total
from suresep_train.cells.room.constants import BINS, SEAT_BLOCKS, SEAT_RANGES, TINY, Constants
from suresep_train.cells.room.state import Indices, State

MIN_WEIGHT = 1e-9  # keeps the running sums away from subnormal numbers
_MIN_WEIGHTS = torch.full((BINS,), MIN_WEIGHT)  # the exporter would not add so small a scalar
# (R, blocks): each range is a quarter of the one before
_RANGES = (
    torch.arange(SEAT_BLOCKS) < SEAT_BLOCKS >> 2 * torch.arange(SEAT_RANGES)[:, None]
).float()


class Signatures(NamedTuple):
    sums: Tensor  # (blocks, K, M²), packed as the covariances are
    weights: Tensor  # (blocks, K)

    def fits(self) -> Tensor:
        """Return the cosine between any two (R, K, K), in the blocks where both have weight."""
        first, second = self.weights[:, :, None], self.weights[:, None]
        weights = first * second / (first + second).clamp_min(MIN_WEIGHT)
        means = self.sums / first.clamp_min(MIN_WEIGHT)
        sizes, products = (
            (_RANGES @ (weights * v).flatten(1)).unflatten(1, weights.shape[1:])
            for v in ((means * means).sum(2, True), means @ means.mT)
        )
        return products / (sizes * sizes.mT).clamp_min(TINY).sqrt()


def of_frame(x: Complex, powers: Tensor, state: State, index: Indices, k: Constants) -> Signatures:
    """Return the filters' signatures in x (M, F), from their masked `powers` (K, F).

    A filter's mean weight is its activity: the share of the sounding bins that it dominates.
    """
    good = 1 - state.bad
    u = x * good[:, None]
    u = u * (1 / total(u.power()).clamp_min(TINY).sqrt())
    share = powers / total(powers).clamp_min(TINY)
    in_use = (state.level > 2 * k.empty_bin * state.level.mean()).float().mean().clamp_min(0.1)
    weights = share.square() * powers / (powers + k.audible) / in_use + _MIN_WEIGHTS

    weights = weights.unflatten(1, (SEAT_BLOCKS, -1)).transpose(0, 1)
    products = spatial.outer(u).flatten(0, 1).unflatten(1, (SEAT_BLOCKS, -1)).permute(1, 2, 0)
    diffuse = spatial.identity(index)[..., 0] * good / good.sum().clamp_min(1.0)
    mean = weights.mean(2)
    return Signatures(
        weights @ products / weights.shape[2] - mean[..., None] * diffuse.flatten(), mean
    )


def choose_microphones(state: State, index: Indices, k: Constants) -> State:
    """Give each seat a microphone, by the levels in its filters' recent signatures."""
    level = state.level.unflatten(0, (SEAT_BLOCKS, -1)).mean(1)
    shares = (state.recent_sums * spatial.identity(index)[..., 0]).sum(3)
    shares = shares + state.recent_weights[..., None] / (1 - state.bad).sum().clamp_min(1.0)
    latest = state.seated.T @ ((level / level.sum())[:, None, None] * shares).sum(0)
    levels = state.seat_levels * (latest.sum(1, True) / -k.microphone_memory).exp() + latest
    away = state.own_microphones * (index.microphones != microphones.reference(state)).float()
    own = microphones.own(levels * (1 + k.microphone_loyalty * away), state, index, k)
    return state._replace(seat_levels=levels, own_microphones=own)
