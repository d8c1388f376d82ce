"""When each kind of artefact was on: a network judges a hop half a second after it ended.

It never sees the channels themselves, so their number and order do not matter. It sees seven
views, each a scalp pattern m with a spatial filter v:

    the hop's largest slow swing        v = m / level     and again with v = P m
    its sharpest edge                   v = P m           P is the quiet EEG's precision
    its largest step between ticks      v = m / level of the steps
    the first component of blinks, of saccades and of the heart, as learned so far

A view is the window through v, centred on its peak, with a few numbers that describe m and the
channels at that peak.
"""

import torch
from torch import Tensor, nn

from suresep_train.cells.eeg import constants as c
from suresep_train.cells.eeg.constants import JUDGED, TICKS, TINY, Constants
from suresep_train.cells.eeg.state import State

REACH = c.SLOW_TICKS // 2  # of the filters that find the peaks, beyond the judged hop


def _peak_filters() -> Tensor:
    """(VIEWS TICKS, TICKS + 2 REACH): a short mean, an edge or a step at each tick of the hop."""
    lag = torch.arange(TICKS + 2 * REACH) - REACH - torch.arange(TICKS)[:, None]

    def mean(first: int, length: int) -> Tensor:
        return ((lag >= first) & (lag < first + length)) / length

    edge = mean(0, c.EDGE_TICKS) - mean(-c.EDGE_TICKS, c.EDGE_TICKS)
    slow, step = mean(-REACH, c.SLOW_TICKS), mean(0, 1) - mean(-1, 1)
    return torch.cat([slow, slow, edge, step, slow, edge, edge])


def soft_log(x: Tensor) -> Tensor:
    """A ratio of powers or a count, as an input of about unit size."""
    return (x.clamp(0.0, 1e6) + 0.05).log() / 3


def overruled(logits: Tensor, views: Tensor, state: State, info: Tensor, k: Constants) -> Tensor:
    """One stream's logits, with less for a kind that the hop would teach a wrong map.

    A burst of muscle outweighs any other kind in its hop. And without names, a K-complex looks like
    a blink that starts by going negative. Those come from inverted amplifiers and from headbands,
    which both have few channels.
    """
    blinks, wave = c.KINDS.index("blinks"), views[0, c.CORE : c.CORE + c.TRACE // c.COARSE]
    first = (wave.abs() >= k.first_lobe * wave.abs().amax(0)).float().argmax(0, keepdim=True)
    is_blind = (state["good"].sum(0) > k.sparse_cap) & (info[:, 1].amax(0) == 0)
    is_new = views[0, c.BLINK_LIKENESS] * state["trust"][blinks].sign() < k.min_likeness
    is_k_complex = is_blind & is_new & (wave.index_select(0, first) < 0)
    kinds = torch.arange(len(c.KINDS))
    is_doubted = (is_k_complex & (kinds == blinks)) | ((logits[0] > 0) & (kinds > 0))
    return torch.where(logits.amax(0) > 0, logits - k.doubt * (is_doubted & (logits > 0)), logits)


class Detector(nn.Module):
    peak_filters: Tensor
    fed_back: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.view = nn.Linear(c.VIEW_INPUTS, c.VIEW_UNITS, bias=False)
        self.view_bias = nn.Parameter(torch.zeros(c.VIEWS, c.VIEW_UNITS))
        self.summary = nn.Linear(c.VIEW_UNITS, c.VIEW_OUTPUTS)
        self.joint = nn.Linear(c.VIEWS * c.VIEW_OUTPUTS + c.CONTEXT, c.JOINT_UNITS)
        self.last = nn.Linear(c.JOINT_UNITS, c.LAST_UNITS)
        self.head = nn.Linear(c.LAST_UNITS, len(c.KINDS))
        self.register_buffer("peak_filters", _peak_filters(), persistent=False)
        self.register_buffer("fed_back", torch.tensor(c.FIRSTS[1:]), persistent=False)

    def forward(self, views: Tensor, context: Tensor) -> Tensor:
        """Each kind's logit, from (..., VIEWS, VIEW_INPUTS) and (..., CONTEXT)."""
        each = self.summary((self.view(views) + self.view_bias).relu()).relu()
        joint = self.joint(torch.cat([each.flatten(-2), context], -1)).relu()
        return self.head(self.last(joint).relu())

    def inputs(self, state: State, places: Tensor, k: Constants) -> tuple[Tensor, Tensor]:
        """The views and their context. `places` is (..., channels, 4): see `montage`."""
        good = state["good"].unsqueeze(-2)
        window = (state["window"] - state["window"].mean(-2, keepdim=True)) * good
        weights = (-state["level"]).exp() * good
        known = state["filters"].index_select(-2, self.fed_back)
        events, patterns, filters, peaks = self._views(state, window, weights, known)

        # The largest channels count as positive, so that a view keeps the recording's polarity.
        unit = patterns / patterns.abs().amax(-1, keepdim=True).clamp_min(TINY)
        sign = torch.where((unit * unit * unit).sum(-1, keepdim=True) < 0, -1.0, 1.0)
        traces = ((sign * filters) @ window.mT).gather(-1, peaks + torch.arange(c.TRACE))
        power = traces.square().mean(-1, keepdim=True).clamp_min(TINY)
        traces = traces * power.rsqrt()
        steps = (traces - torch.cat([traces[..., :1], traces[..., :-1]], -1)).abs()

        usual = (filters @ state["quiet"] * filters).sum(-1, keepdim=True)
        whitened = (events @ state["precision"] * events).sum(-1, keepdim=True).clamp_min(TINY)
        heights = events.square() * weights[..., :1, :]
        share = unit.square() / unit.square().sum(-1, keepdim=True).clamp_min(1.0)
        n_good = good.sum(-1, keepdim=True).clamp_min(1.0)
        focus = share.square().sum(-1, keepdim=True)
        ratios = [
            power / usual.clamp_min(TINY),
            whitened / heights.sum(-1, keepdim=True).clamp_min(TINY),
            heights.amax(-1, keepdim=True),
            focus * n_good,
        ]
        level = state["level"] - (state["level"] * good).sum(-1, keepdim=True) / n_good
        signed = sign * unit / unit.abs().sum(-1, keepdim=True).clamp_min(1.0)
        views = [
            traces[..., JUDGED - c.CORE // 2 : JUDGED + c.CORE // 2] / 2,
            traces.unflatten(-1, (-1, c.COARSE)).mean(-1),
            steps.unflatten(-1, (-1, c.ROUGH)).mean(-1),
            soft_log(torch.cat(ratios, -1)),
            focus,
            signed.sum(-1, keepdim=True),
            (share @ level.mT / 2).clamp(-2.0, 2.0),
            ((events @ known.mT).square() / whitened).clamp_max(1.0),
            share @ places,
            signed @ places[..., 1:],
            peaks / (TICKS / 2) - 1,
        ]
        context = [
            soft_log(torch.cat([n_good.squeeze(-1), state["quiet_count"]], -1)),
            state["corner"] * (2 / k.drift_corner),
            ((good @ places) / n_good).squeeze(-2)[..., :2],
            (places[..., 1] * state["good"]).amax(-1, keepdim=True),
            state["facts"].flatten(-2),
            state["was_on"],
            (state["since"] + 1).log() / 2,
        ]
        return torch.cat(views, -1), torch.cat(context, -1)

    def _views(
        self, state: State, window: Tensor, weights: Tensor, known: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each view's event, pattern and filter, (..., VIEWS, channels), and its peak's tick."""
        near = window[..., JUDGED - REACH : JUDGED + TICKS + REACH, :]
        events = (self.peak_filters @ near).unflatten(-2, (c.VIEWS, TICKS))
        slow, whitened, step, _ = events.split([1, 2, 1, c.VIEWS - c.CANDIDATES], -3)
        level, step_level = weights.unsqueeze(-2).split(1, -3)
        filters = [
            slow * level,
            whitened @ state["precision"].unsqueeze(-3),
            step * step_level,
            known.unsqueeze(-2) * torch.ones(TICKS, 1),
        ]
        stacked = torch.cat(filters, -3)
        peaks = (events * stacked).sum(-1).abs().argmax(-1, keepdim=True)
        chosen = (peaks == torch.arange(TICKS)).float().unsqueeze(-2)
        events, maps = (chosen @ events).squeeze(-2), state["maps"].index_select(-2, self.fed_back)
        patterns = torch.cat(
            [events[..., : c.CANDIDATES, :], maps * state["good"].unsqueeze(-2)], -2
        )
        return events, patterns, (chosen @ stacked).squeeze(-2), peaks
