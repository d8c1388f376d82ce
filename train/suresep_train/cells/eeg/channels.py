"""Which channels can be used, and how loud each one is."""

import math

import torch
from torch import Tensor

from suresep_train.cells.eeg.constants import LAG_HOPS, TICKS, TINY, Constants
from suresep_train.cells.eeg.state import State


def log(x: Tensor) -> Tensor:
    return x.clamp_min(TINY).log()


def log_powers(ticks: Tensor, before: Tensor) -> Tensor:
    """(..., 2, channels): of a hop's ticks, and of their steps from the ticks `before`."""
    return log(torch.stack([ticks, ticks - before], -3).square().mean(-2))


def survey(state: State, usable: Tensor, k: Constants) -> State:
    """Move a finished hop into the window, and judge the channels by it.

    A channel is good once it has moved for long enough to reach the detector's hop, unless it is
    far louder than most. A hop in which no channel moves is a pause, and changes no judgement.
    The result also has `changed`, which says whether the good channels have.
    """
    window = torch.cat([state["window"][..., TICKS:, :], state["ticks"]], -2)
    running = state["moved"].amax(-1, keepdim=True).sign()
    aged = (state["age"] + 1).clamp_max(k.level_hops + LAG_HOPS) * (state["moved"] > 1)
    age = torch.where(running > 0, aged, state["age"])
    rate = running * (age > 1) / (age - 1).clamp(1.0, k.recent_hops)
    powers = log_powers(state["ticks"], window[..., -TICKS - 1 : -1, :])
    recent = state["recent"] + rate.unsqueeze(-2) * (powers - state["recent"])

    live = (age > LAG_HOPS) * usable
    louder = (recent.unsqueeze(-1) - recent.unsqueeze(-2) > math.log(k.loose_ratio)).float()
    outdone = (louder @ live.unsqueeze(-1).unsqueeze(-3)).squeeze(-1).amin(-2)
    is_loose = 2 * outdone * live > live.sum(-1, keepdim=True)
    loose = torch.where(is_loose, k.loose_hops, (state["loose"] - 1).clamp_min(0.0))
    good = live * (loose == 0)
    return {
        "window": window,
        "filled": (state["filled"] + 1).clamp_max(float(LAG_HOPS)) * running,
        "age": age,
        "recent": recent,
        "level": torch.where((age <= LAG_HOPS + 1).unsqueeze(-2), recent, state["level"]),
        "loose": loose,
        "good": good,
        "changed": (good - state["good"]).abs().amax(-1, keepdim=True) > 0,
    }
