"""The EEG cell's state. All zeros is a fresh start, and any leading axes are a batch."""

import torch
from torch import Tensor

from suresep_train.cells.eeg import constants as c

State = dict[str, Tensor]
LAST_OF_STRETCH = "ticks"  # the fields up to this one are cleared at a break in the signal


def shapes(channels: int) -> dict[str, tuple[int, ...]]:
    kinds = len(c.KINDS)
    return {
        "position": (1,),  # rows of this hop so far
        "filled": (1,),  # hops in the window
        "removals": (kinds + 2,),  # for each kind, hum and swings: a bit for each hop that it went
        "swing": (1,),  # its envelope
        "slow": (c.COMPONENTS,),  # the gates' two filters
        "smooth": (c.COMPONENTS,),
        "envelopes": (c.ENVELOPES,),
        "energies": (c.LAG_HOPS, c.ENVELOPES),  # their inputs' sums, from the judged hop to this
        "guard": (2,),  # the subtraction times the signal, and times itself
        "started": (channels,),
        "last": (channels,),  # the latest finite sample
        "step": (channels,),  # by which it was reached
        "centred": (channels,),  # the same, less the baseline
        "slope": (channels,),  # of the drift, in a second
        "hum_baseline": (channels,),  # what the high-pass took from the hum
        "moved": (channels,),  # 2 if it did in this hop, and 1 if only by glitches
        "resonators": (c.NOTCH_PASSES, 2 * c.LINES, channels),  # real parts, then imaginary
        "phasors": (2 * c.LINES, channels),  # the first pass's, a hop ago
        "window": (c.WINDOW, channels),
        "ticks": (c.TICKS, channels),  # of this hop so far
        "corner": (1,),  # radians a second, by which drift has raised the high-pass
        "clock": (1,),  # hops since the covariance was inverted
        "mains_error": (1,),  # the mains' frequency over the nominal one, less 1
        "turns": (2, c.LINES),  # each line's mean turn in a hop, beyond the expected one
        "line_power": (c.LINES,),
        "notched": (c.LINES,),
        "age": (channels,),  # hops in a row in which the channel moved
        "loose": (channels,),  # hops for which it still counts as loose
        "good": (channels,),
        "recent": (2, channels),  # log power of the ticks, and of their steps
        "level": (2, channels),  # the same for quiet EEG, with a longer memory
        "loudness": (c.ENVELOPES,),  # log power of each envelope in quiet EEG
        "was_on": (kinds,),
        "since": (kinds,),  # hops since the kind's last onset
        "maps": (c.COMPONENTS, channels),
        "filters": (c.COMPONENTS, channels),
        "floors": (c.COMPONENTS,),  # the least power at which each one's gate opens
        "strengths": (c.COMPONENTS,),  # from 0 to 1: how far each is used
        "trust": (kinds,),
        "facts": (kinds, c.FACTS),
        "seen": (kinds,),  # hops in `typical`
        "typical": (kinds, c.TYPICAL),
        "returns": (kinds,),  # onsets in `periods`
        "periods": (kinds, 2),  # the mean log period from onset to onset, and its mean square
        "earlier": (kinds,),  # `count` before the kind's latest movement
        "sides": (kinds, 2),  # the mean of its first lobes' powers, with their signs and without
        "quiet_count": (1,),  # hops in `quiet`
        "quiet": (channels, channels),
        "precision": (channels, channels),
        "count": (kinds,),  # hops in `covariance`
        "huber": (kinds,),  # their mean weight under Huber's bound
        "covariance": (kinds, channels, channels),
    }


def fresh(channels: int, *batch: int) -> State:
    return {name: torch.zeros(*batch, *shape) for name, shape in shapes(channels).items()}


def when(due: Tensor, new: State, old: State) -> State:
    """`old`, with the fields of `new` where `due`, of shape (..., 1). ONNX skips the rest."""
    if due.dim() == 1:
        due = due.squeeze()
        return old | {name: torch.where(due, field, old[name]) for name, field in new.items()}
    return old | {
        name: torch.where(due.view(-1, *[1] * (field.dim() - 1)), field, old[name])
        for name, field in new.items()
    }
