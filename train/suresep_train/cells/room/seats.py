"""Seats keep each talker on one output, whichever of the cell's filters is passing them.

After a talker leans, the filters tear their next turn in two, and may then settle the other way
round. So each frame, each filter's output goes to the seat that it resembles, and several may share
one. A signature says where a sound comes from, by its phases and levels in blocks of bins:

    S_k = Σ w_k (u uᴴ - I / M) / Σ w_k,    u = x / |x|
    w_k = share_k² p_k / (p_k + c)         p_k is the filter's masked power, and share_k its part

A filter's signature covers the last few frames, and a seat's the last seconds of its own speech.
Their fit is the cosine between them. Outside its main lobe that cannot say which seat is nearer, so
there the gap between their delays decides. A seat stays empty, and its output silent, until an
active filter fits no other.

Half of a torn turn can seem to come from another place. But it rises and falls with the other half,
whereas two talkers gain bins at each other's cost. The covariance of their activities tells which.
It is heeded once every seat has a talker to lose, since it also delays a newcomer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room import microphones, spatial
from suresep_train.cells.room.complex_arrays import Complex, total
from suresep_train.cells.room.constants import SEAT_BLOCKS, TINY, Constants
from suresep_train.cells.room.delays import Delays
from suresep_train.cells.room.state import Indices, State

MIN_WEIGHT = 1e-9  # keeps the running sums away from subnormal numbers
NEVER, TAKEN = -99.0, 30.0  # as scores: nearness is from -16 to 1, so a taken seat ranks between


class Signatures(NamedTuple):
    sums: Tensor  # (blocks, K, M²), packed as the covariances are
    weights: Tensor  # (blocks, K)

    def fit(self) -> Tensor:
        """Return the cosine between any two (K, K), in the blocks where both have weight."""
        first, second = self.weights[:, :, None], self.weights[:, None]
        weights = first * second / (first + second).clamp_min(MIN_WEIGHT)
        means = self.sums / first.clamp_min(MIN_WEIGHT)
        sizes = (weights * (means * means).sum(2, True)).sum(0)
        return (weights * (means @ means.mT)).sum(0) / (sizes * sizes.T).clamp_min(TINY).sqrt()


def assign(
    x: Complex,
    powers: Tensor,
    learning: Tensor,
    state: State,
    index: Indices,
    delays: Delays,
    k: Constants,
) -> State:
    """Seat the filters, whose masked `powers` are (K, F), and let the seats learn from x (M, F)."""
    latest = _signatures(x, powers, state, index, k)
    before = state.recent_sums.flatten(2), state.recent_weights
    recent = Signatures(*(a + k.recent_step * (b - a) for a, b in zip(before, latest, strict=True)))
    seats = Signatures(state.seat_sums.flatten(2), state.seat_weights)
    both = Signatures(*(torch.cat(parts, 1) for parts in zip(recent, seats, strict=True)))
    likeness, fit, seats_likeness = _quadrants(both.fit())
    gaps, gaps_to_seats, _ = _quadrants(delays.gaps(both.sums, state, index))

    activity, change = recent.weights.mean(0), (latest.weights - state.recent_weights).mean(0)
    covariance = state.activity_covariance
    covariance = covariance + k.agreement_step * (change[:, None] * change - covariance)
    is_torn = (covariance > 0) & (seats.weights.mean(0).amin(0) > k.lasting_seat)
    apart = (likeness < k.same_place) & (gaps > k.same_delay) & ~is_torn
    nearness = fit.clamp_min(k.side_lobe) - k.gap_cost * gaps_to_seats
    seated = _choose(nearness, activity, apart, state, index, k)
    coincident = _coincident(state, index, k)
    seated = seated + coincident * ((index.talkers[:, None] == index.talkers).float() - seated)

    teaching = seated * (learning * (activity > k.speaking).float())[:, None]
    seats = _learn(seats, latest, teaching, fit, seats_likeness, learning, state.age, k)
    state = state._replace(
        recent_sums=recent.sums.reshape_as(state.recent_sums),
        recent_weights=recent.weights,
        activity_covariance=covariance,
        seat_sums=seats.sums.reshape_as(state.seat_sums),
        seat_weights=seats.weights,
        seated=seated,
    )
    own = _own_microphones(state, index, k)
    is_reference = (index.microphones == microphones.reference(state)).float()
    return state._replace(own_microphones=own + coincident * (is_reference - own))


def _quadrants(table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split (2 K, 2 K) into filters by filters, filters by seats, and seats by seats."""
    parts = table.unflatten(0, (2, -1)).unflatten(2, (2, -1))
    return parts[0, :, 0], parts[0, :, 1], parts[1, :, 1]


def _coincident(state: State, index: Indices, k: Constants) -> Tensor:
    """Return 1 if the seats show no delays, as with panned talkers or a coincident pair.

    Levels alone tell places apart too weakly, so each filter then keeps an output of its own. Only
    the cross terms are judged, since at close microphones the levels would dwarf them.
    """
    cross = state.seat_sums * (1 - spatial.identity(index)[..., 0])
    skew = 0.5 * (cross - cross.mT)
    return (skew.square().sum() < k.min_skew * cross.square().sum()).float()


def microphones_of_filters(state: State, index: Indices) -> Tensor:
    """Return 1 at each filter's microphone (K, M): its seat's if that is good, or the reference."""
    at = (state.seated @ state.own_microphones) * (1 - state.bad)
    is_reference = (index.microphones == microphones.reference(state)).float()
    return at + (1 - at.sum(1, True)) * is_reference


def _one_hot_maximum(scores: Tensor, columns: Tensor) -> Tensor:
    return (scores.argmax(1, True) == columns).float()


def _signatures(
    x: Complex, powers: Tensor, state: State, index: Indices, k: Constants
) -> Signatures:
    """Return one frame's. Their weights are shares of the bins that hold any sound."""
    good = 1 - state.bad
    u = x * good[:, None]
    u = u * (1 / total(u.power()).clamp_min(TINY).sqrt())
    share = powers / total(powers).clamp_min(TINY)
    in_use = (state.level > 2 * k.empty_bin * state.level.mean()).float().mean().clamp_min(0.1)
    weights = share.square() * powers / (powers + k.audible) / in_use + MIN_WEIGHT

    weights = weights.unflatten(1, (SEAT_BLOCKS, -1)).transpose(0, 1)
    products = spatial.outer(u).flatten(0, 1).unflatten(1, (SEAT_BLOCKS, -1)).permute(1, 2, 0)
    diffuse = spatial.identity(index)[..., 0] * good / good.sum().clamp_min(1.0)
    mean = weights.mean(2)
    return Signatures(
        weights @ products / weights.shape[2] - mean[..., None] * diffuse.flatten(), mean
    )


def _choose(
    fit: Tensor, activity: Tensor, apart: Tensor, state: State, index: Indices, k: Constants
) -> Tensor:
    """Return 1 at each filter's seat (K, K). `apart` marks filters that pass different talkers.

    Two that speak at once from different places cannot share a seat, so the worse fit leaves. That
    brings a talker who has moved back to their own.
    """
    seated, speaking, strong = state.seated, activity > k.speaking, activity > k.newcomer
    rivals = apart & strong & strong[:, None]
    outdone = (fit * seated).sum(1) > fit @ seated.T
    taken = ((rivals & outdone).float() @ seated).clamp_max(1.0)
    occupied = state.seat_weights.sum(0) > 0
    empty = torch.where(strong, k.newcomer_fit, NEVER)[:, None]
    scores = torch.where(occupied, fit + k.seat_loyalty * seated - TAKEN * taken, empty)
    stays = ~speaking & (seated @ occupied.float() > 0)
    return torch.where(stays[:, None], seated, _one_hot_maximum(scores, index.talkers))


def _learn(
    seats: Signatures,
    latest: Signatures,
    teaching: Tensor,
    fit: Tensor,
    likeness: Tensor,
    learning: Tensor,
    age: Tensor,
    k: Constants,
) -> Signatures:
    """A seat forgets only as it is taught, so once well used it outlasts any silence."""
    heard, held = latest.weights.mean(0), seats.weights.mean(0)
    decay = heard @ (teaching * (1 + k.misfit_forgetting * (1 - fit))) / k.seat_memory
    decay = decay + learning * k.start_seat_decay * (age < k.settled_after).float()
    lapse = learning * k.seat_lapse * (held < k.lasting_seat).float() / held.clamp_min(TINY)
    doubled = (likeness > k.same_seat) & (held > held[:, None])
    kept = (-decay).exp() * (1 - lapse).clamp_min(0.0) * (1 - doubled.float().amax(1))
    return Signatures(
        seats.sums * kept[:, None] + teaching.T @ latest.sums,
        seats.weights * kept + latest.weights @ teaching,
    )


def _own_microphones(state: State, index: Indices, k: Constants) -> Tensor:
    """Return 1 at each seat's microphone (K, M): the reference, unless another is far louder."""
    good, level = 1 - state.bad, state.level.unflatten(0, (SEAT_BLOCKS, -1)).mean(1)
    shares = (state.seat_sums * spatial.identity(index)[..., 0]).sum(3)
    shares = shares + state.seat_weights[..., None] / good.sum().clamp_min(1.0)
    level = level / level.sum()
    energies = (level[:, None, None] * shares).sum(0).clamp_min(MIN_WEIGHT) * good
    is_reference = index.microphones == microphones.reference(state)
    favour = torch.where(is_reference, k.close_microphone / k.microphone_loyalty, 1.0)
    favour = favour * (1 + (k.microphone_loyalty - 1) * state.own_microphones)
    return _one_hot_maximum(energies * favour, index.microphones)
