"""Seats keep each talker on one output, whichever of the cell's filters is passing them.

After a talker leans, the filters tear their next turn in two, and may then settle the other way
round. A spare filter passes part of someone who has another already. So each frame, each filter
goes to a seat, and several may share one. A seat that none takes is silent.

A filter's signature covers the last few frames, and a seat's the last seconds of its own speech.
From those and their past, a network scores every pair of a filter and a seat:

    h = relu(L₁ features)
    score = L₃ relu(L₂ [h, its maximum over the seats, its maximum over the filters])

The softmax of a filter's scores is the chance that it belongs on each seat. Either of two that
share a seat may do well to leave it, but not both. So a seat admits one filter a frame.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from suresep_train.cells.room.constants import SEAT_RANGES, TINY, Constants
from suresep_train.cells.room.delays import Delays
from suresep_train.cells.room.signatures import Signatures
from suresep_train.cells.room.state import Indices, State

N_FEATURES, UNITS = 8 * (SEAT_RANGES + 1) + 21, 32
TIE_BREAK = 1e-3  # untrained, each filter keeps an output of its own


class Heard(NamedTuple):
    """All that the seats need of a frame. None of it depends on them."""

    sums: Tensor  # the filters' signatures
    weights: Tensor
    shares: Tensor  # (K,): of the frame's energy
    rises: Tensor  # (2, K, K): products of the filters' rises in log power, by bin and overall
    learning: Tensor
    age: Tensor
    forgetting: Tensor


class Places(NamedTuple):
    """The logarithms of 1 - fit in each range and of the gap in delay, which make D distances."""

    of_filters: Tensor  # (D, filters, filters)
    to_seats: Tensor  # (D, filters, seats)
    of_seats: Tensor  # (D, seats, seats)
    from_mixture: Tensor  # (D + 1, 2, K): to each filter and seat, and then the peak of their GCC
    mixture_peak: Tensor  # (1,)
    fit: Tensor  # (filters, seats), over all bins


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(N_FEATURES, UNITS)
        self.second = nn.Linear(3 * UNITS, UNITS)
        self.last = nn.Linear(UNITS, 1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, features: Tensor) -> Tensor:
        """Map `features` (..., filters, seats, N_FEATURES) to scores (..., filters, seats)."""
        hidden = self.first(features).relu()
        pooled = (hidden.amax(axis, True).expand_as(hidden) for axis in (-2, -3))
        return self.last(self.second(torch.cat([hidden, *pooled], -1)).relu())[..., 0]


def assign(
    network: Network, heard: Heard, state: State, index: Indices, delays: Delays, k: Constants
) -> tuple[State, Tensor]:
    """Seat the filters, and let the seats learn from them. Also return the network's features."""
    steps = torch.tensor([k.rise_step, k.slow_step])[:, None, None, None]
    state = state._replace(
        recent_sums=state.recent_sums.lerp(heard.sums.reshape_as(state.recent_sums), k.recent_step),
        recent_weights=state.recent_weights.lerp(heard.weights, k.recent_step),
        rises=state.rises.lerp(heard.rises, steps),
    )
    places = _places(state, index, delays, k)
    step = state.recent_weights.mean(0)[:, None] / k.distance_memory
    state = state._replace(seat_distances=state.seat_distances.lerp(places.to_seats, step))
    features = _features(heard, places, state, index, k)
    # Sharing a seat costs each filter 1 / (K - 1) of its mask, and a faint one adds little for it.
    same = (index.talkers[:, None] == index.talkers).float()
    faintness = (heard.shares / -k.faint_share).exp()[:, None]
    caution = k.sharing_caution * (1 + k.faint_caution * faintness)
    caution = caution / index.talkers.max().clamp_min(1).float()
    caution = caution * ((1 - same) @ state.seated).clamp_max(1.0)
    chances = (network(features) + TIE_BREAK * same - caution).softmax(1)
    wanted = (chances.argmax(1, True) == index.talkers).float()
    entering = chances * wanted * (1 - state.seated)
    waits = ((entering > 0) & (entering < entering.amax(0))).float().sum(1, True)
    seated = wanted + waits * state.seated.sum(1, True) * (state.seated - wanted)

    # A seat forgets only as it is taught, so it outlasts any silence. Doubt teaches less.
    activity, teaching = heard.weights.mean(0), heard.learning * seated * chances.square()
    decay = activity @ (teaching * (1 + k.misfit_forgetting * (1 - places.fit))) / k.seat_memory
    kept, given = (-decay).exp(), activity[:, None] * seated
    sums = state.seat_sums.flatten(2) * kept[:, None] + teaching.T @ heard.sums
    state = state._replace(
        seat_sums=sums.reshape_as(state.seat_sums),
        seat_weights=state.seat_weights * kept + heard.weights @ teaching,
        seat_activity=state.seat_activity.lerp(given.sum(0), k.agreement_step),
        taught=state.taught * (given.sum(0) / -k.seat_memory).exp() + given,
        served=state.served.lerp(seated, activity[:, None] / k.served_memory),
        seated=seated,
    )
    return state, features


def _places(state: State, index: Indices, delays: Delays, k: Constants) -> Places:
    """Compare the signatures of the filters, the seats and the mixture.

    A filter that passes part of a talker favours the bins that seem to come from its old place.
    Only the mixture shows that no one is there.
    """
    parts = (
        (state.recent_sums.flatten(2), state.seat_sums.flatten(2)),
        (state.recent_weights, state.seat_weights),
    )
    every = Signatures(*(torch.cat([recent.sum(1, True), recent, old], 1) for recent, old in parts))
    fits, (gaps, peaks) = every.fits(), delays.gaps(every.sums, state, index)
    misfits, gaps = _logarithm(1 - fits, k.nearest_fit), _logarithm(1e3 * gaps, k.nearest_delay)
    distances, peaks = torch.cat([misfits, gaps[None]]), 2 * peaks - 1
    from_mixture = torch.cat([distances[:, 0], peaks[None]])[:, 1:].unflatten(1, (2, -1))
    fits, distances = (
        v[:, 1:, 1:].unflatten(1, (2, -1)).unflatten(3, (2, -1)) for v in (fits, distances)
    )
    quadrants = distances[:, 0, :, 0], distances[:, 0, :, 1], distances[:, 1, :, 1]
    return Places(*quadrants, from_mixture, peaks[:1], fits[0, 0, :, 1])


def _features(heard: Heard, places: Places, state: State, index: Indices, k: Constants) -> Tensor:
    """Return (filters, seats, N_FEATURES), each in about unit range."""
    same = (index.talkers[:, None] == index.talkers).float()
    activity, held = state.recent_weights.mean(0), state.seat_weights.mean(0)
    # The distances to each seat, now and lately, and by how much they exceed that to the nearest.
    distances = torch.cat([places.to_seats, state.seat_distances])
    nearest = (distances + 3 * (held / -k.vacant).exp()).amin(2, True)
    excess = 2 * (distances - nearest).clamp(-1.0, 1.0)

    # What a filter has in common with the others that a seat holds now. The halves of a torn turn
    # rise and fall together, and two talkers do not.
    rises = state.rises.flatten(0, 1)
    spread = ((rises * same).sum(2, True) + k.faint_activity).sqrt()
    in_common = torch.cat([places.of_filters, 3 * rises / spread / spread.mT])
    others = (1 - same) * activity
    company = others @ state.seated
    in_common = in_common * others @ state.seated / (company + k.faint_activity)

    amounts = torch.stack([heard.weights.mean(0), activity, held, state.seat_activity])
    amounts = _logarithm(amounts, k.faint_activity)
    # Talkers take the seats in order, so each is told how well the one before it is held.
    before = torch.cat([torch.ones(1), amounts[2]]).index_select(0, index.talkers)
    by_filter = [amounts[:2], places.from_mixture[:, 0]]
    by_filter.append(torch.stack([heard.shares, state.served.sum(1)]))
    by_seat = [amounts[2:], places.from_mixture[:, 1], before[None]]
    overall = [(heard.age / -k.long_start).exp(), 10 * heard.forgetting, places.mixture_peak]
    overall.append(1 / same.sum()[None])
    by_pair = [state.seated, state.served, state.taught / (state.taught.sum(0) + k.vacant)]
    by_pair.append(_logarithm(company, k.faint_activity))
    features = [distances, excess, state.seated @ places.of_seats, in_common, torch.stack(by_pair)]
    shared = [torch.cat(by_filter)[..., None], torch.cat(by_seat)[:, None]]
    shared.append(torch.cat(overall)[:, None, None])
    return torch.cat(features + [v + 0 * same for v in shared]).permute(1, 2, 0)


def _logarithm(v: Tensor, floor: float) -> Tensor:
    return 0.5 * (v + floor).clamp_min(TINY).log() + 0.8
