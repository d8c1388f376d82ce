"""Whether a kind is really there: a second network, which reads all of its events together.

One slow wave can look like a blink, so the detector alone may not start a subtraction. Real
artefacts come back, with one scalp map, one shape and their own kind of timing. The verifier sees
the running mean of the hops that the detector gave to a kind, and the periods between their onsets.
"""

import math

import torch
from torch import Tensor, nn

from suresep_train.cells.eeg import constants as c
from suresep_train.cells.eeg.constants import TINY, Constants
from suresep_train.cells.eeg.detector import soft_log
from suresep_train.cells.eeg.state import State

FIRST_VIEWS = (3, 1, 2, 2)  # the candidate that shows a kind's first event, before it has a map
FROM_VIEW = (c.CORE // 2, *range(c.VIEW_INPUTS - c.DESCRIPTORS, c.VIEW_INPUTS))


class Verifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        kinds = len(c.KINDS)
        self.first = nn.Linear(c.TYPICAL + c.FACTS, c.VERIFIER_UNITS, bias=False)
        self.first_bias = nn.Parameter(0.3 * torch.randn(kinds, c.VERIFIER_UNITS))
        self.second = nn.Linear(c.VERIFIER_UNITS, c.VERIFIER_OUTPUTS, bias=False)
        self.second_bias = nn.Parameter(0.3 * torch.randn(kinds, c.VERIFIER_OUTPUTS))
        self.head = nn.Parameter(0.1 * torch.randn(kinds, c.VERIFIER_OUTPUTS))

    def forward(self, evidence: Tensor) -> Tensor:
        """Each kind's logit, from (..., kinds, TYPICAL + FACTS)."""
        first = (self.first(evidence) + self.first_bias).relu()
        return ((self.second(first) + self.second_bias).relu() * self.head).sum(-1)

    def trust(self, state: State, k: Constants) -> Tensor:
        """It rises at once, and only further events can wear it down: see `note_events`."""
        signed, unsigned = state["sides"].unbind(-1)
        is_one_sided = (signed.abs() > k.min_sided * unsigned) & _is("blinks")
        if_sided = torch.where(_is_tall(state, k.tall_blink), k.tall_chance, k.sided_chance)
        needed = torch.where(is_one_sided, if_sided, k.min_chance)
        vote = ((self(evidence(state)).sigmoid() - needed) / k.chance_width).clamp_max(1.0)
        return torch.maximum(state["trust"], vote * _is_plausible(state, k))


def _is(*names: str) -> Tensor:
    return torch.tensor([kind in names for kind in c.KINDS])


def _is_plausible(state: State, k: Constants) -> Tensor:
    """What no answer of the network overrules: one movement, one electrode, or a faint heart.

    Nor are blinks trusted if the detector took the same hops even more for saccades.
    """
    count, earlier = state["count"], state["earlier"]
    is_alone = (torch.minimum(earlier, count - earlier) < k.min_repeat) & (count < k.ample_hops)
    is_no_eye = (is_alone | (count < k.min_hops) | _is_focal(state, k)) & _is("blinks", "saccades")
    as_blink, as_saccade = (_mean_chance(state, name) for name in ("blinks", "saccades"))
    is_no_eye = is_no_eye | ((as_saccade > as_blink) & _is("blinks"))
    return (count > 0) & ~(is_no_eye | (~_is_tall(state, k.tall_beat) & _is("heart")))


def _mean_chance(state: State, name: str) -> Tensor:
    """That the detector gave to the named kind, in each kind's hops."""
    return state["typical"][..., c.CHANCES_PLACE + c.KINDS.index(name)]


def _is_tall(state: State, height: float) -> Tensor:
    return state["typical"][..., c.HEIGHT_PLACE] >= 2 * math.log(height) / 3


def _is_focal(state: State, k: Constants) -> Tensor:
    powers = state["maps"].index_select(-2, torch.tensor(c.FIRSTS)).square()
    focus = (powers / powers.sum(-1, keepdim=True).clamp_min(TINY)).square().sum(-1)
    return (focus > k.max_focus) & (state["good"].sum(-1, keepdim=True) > k.sparse_cap)


def awaits_second(state: State, k: Constants) -> Tensor:
    """For blinks, whether one clear one has ended, and no other has been judged yet."""
    chance = _mean_chance(state, "blinks")
    is_first = (state["earlier"] < k.min_repeat) & (state["trust"] == 0) & _is("blinks")
    has_ended = (state["was_on"] == 0) & (state["since"] >= k.apart_hops)
    return is_first & has_ended & (chance > k.lone_chance) & ~_is_focal(state, k)


def evidence(state: State) -> Tensor:
    return torch.cat([state["typical"], state["facts"]], -1)


def note_events(
    state: State, weights: Tensor, views: Tensor, context: Tensor, chances: Tensor, k: Constants
) -> State:
    """Add the judged hop to each kind's record, by its weight."""
    is_known = state["seen"].unsqueeze(-1) > 0
    first = views.index_select(-2, torch.tensor(FIRST_VIEWS))
    own = torch.where(is_known, views[..., -len(c.KINDS) :, :], first)
    lobes = _first_lobes(own, k)
    own = own.index_select(-1, torch.tensor(FROM_VIEW))
    run = (state["was_on"] * (state["since"] + 2).log()).unsqueeze(-1)
    common = torch.cat([chances, context[..., : c.SETTING]], -1).unsqueeze(-2)
    hop = torch.cat([own, common * torch.ones(len(c.KINDS), 1), run], -1)
    seen = (state["seen"] + weights).clamp_max(k.typical_hops)
    share = (weights / seen.clamp_min(TINY)).unsqueeze(-1)

    returned = (weights * state["seen"]).sign() * (1 - state["was_on"])
    is_another = returned * state["since"] >= k.apart_hops
    returns = (state["returns"] + returned).clamp_max(k.typical_returns)
    period = (state["since"] + 1).log()
    change = torch.stack([period, period.square()], -1) - state["periods"]
    return {
        "seen": seen,
        "typical": state["typical"] + share * (hop - state["typical"]),
        "sides": state["sides"] + share * (lobes - state["sides"]),
        "earlier": torch.where(is_another, state["count"], state["earlier"]),
        "returns": returns,
        "periods": state["periods"] + (returned / returns.clamp_min(1.0)).unsqueeze(-1) * change,
        "trust": (state["trust"] - weights / (state["count"] + 1)).relu(),
    }


def _first_lobes(views: Tensor, k: Constants) -> Tensor:
    """The power of each view's peak, with its sign and without. A high-pass's rebound has none."""
    peak = 2 * views[..., c.CORE // 2 : c.CORE // 2 + 1]
    before = views[..., c.CORE : c.CORE + c.JUDGED // c.COARSE] * -peak.sign()
    power = (peak.abs() - k.rebound * before.amax(-1, keepdim=True).relu()).relu().square()
    return torch.cat([power * peak.sign(), power], -1)


def count_hop(state: State, weights: Tensor, k: Constants) -> State:
    is_on = weights.sign()
    since = (state["since"] + 1).clamp_max(k.longest_period) * (is_on <= state["was_on"])
    return {"was_on": is_on, "since": since}


def facts(state: State, ratios: Tensor) -> Tensor:
    """What both networks are told of each kind. The last is the sign and height of its peaks."""
    mean, square = state["periods"].unbind(-1)
    first = ratios.index_select(-1, torch.tensor(c.FIRSTS))
    counts = soft_log(torch.stack([state["seen"], state["returns"], first], -1))
    variation = 2 * ((square - mean.square()).relu() + 0.01).sqrt()
    peak = state["typical"][..., 0]
    return torch.cat([counts, torch.stack([mean / 2, variation, peak], -1)], -1)
