"""The fetal cell: a window of raw abdominal ECG in, and the beats that it decides out.

    conditioning   resample to 250 Hz, and take out spikes, gaps, drift and hum
    maternal       a network finds her beats, and an adaptive template subtracts them
    enhancement    whitening, a beamformer and matched filters bring out the fetal beats
    (network)      the likelihood ratio of a fetal beat at each sample
    tracking       the likeliest train of beats, which in turn teaches the enhancement
    decisions      a gate for each heart says which candidates are beats, and how well timed

A beat is decided at most 250 samples, or one second, after it happened.
"""

from dataclasses import astuple, dataclass, field
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from suresep_train.cells.fetal import (
    conditioning,
    decisions,
    enhancement,
    maternal,
    tables,
    tracking,
)
from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal.conditioning import Grid
from suresep_train.cells.fetal.constants import Constants
from suresep_train.cells.fetal.networks import Detector, Gate
from suresep_train.cells.fetal.state import State, packed, unpacked


@dataclass(frozen=True)
class FetalConfig:
    constants: Constants = field(default_factory=Constants)


class FetalCell(nn.Module):
    def __init__(self, config: FetalConfig) -> None:
        super().__init__()
        self.config, self.transitions = config, tables.transitions(config.constants.max_fast_cost)
        self.maternal = Detector(k.MATERNAL_INPUTS, k.MATERNAL_WIDTH, k.MATERNAL_LAYERS)
        self.fetal = Detector(k.FETAL_INPUTS, k.FETAL_WIDTH, k.FETAL_LAYERS)
        self.maternal_gate = Gate(
            k.MATERNAL_GATE_INPUTS, k.MATERNAL_GATE_WIDTH, k.MATERNAL_GATE_OUTPUTS
        )
        self.fetal_gate = Gate(k.FETAL_GATE_INPUTS, k.FETAL_GATE_WIDTH, k.FETAL_GATE_OUTPUTS)

    def emit(self, rows: Tensor, grid: Grid, s: State) -> Tensor:
        """Take (samples, channels), up to the end of a hop, and give (samples, OUTPUTS)."""
        conditioning.take_in(rows, grid, s)
        events, shown = s["events"], s["shown"]
        s["events"] = torch.zeros_like(events)
        rate = torch.where(events[:, :1] > 0, events[:, 2:], shown[:, :1])
        first = torch.cat([events[:, :2], rate, shown[:, 1:]], 1)
        others = torch.cat([torch.zeros(1, 2), shown], 1)
        return torch.cat([first, others.expand(rows.shape[0] - 1, -1)])

    def update(self, grid: Grid, state: State) -> State:
        """Take the hop in the full window of a packed state, and return the next one."""
        s, limits = unpacked(state), self.config.constants
        decisions.advance_clock(s)
        x = conditioning.condition(*conditioning.resample(grid, s), s)
        mother = maternal.cancel(x, self.maternal, decisions.min_odds(limits, s), s)
        enhanced = enhancement.enhance(mother, s)
        logits, s["fetal_memory"] = self.fetal.step(s["fetal_inputs"], s["fetal_memory"], s["hops"])
        tracked = tracking.track(logits, enhanced.traces, enhanced.sizes[1:], self.transitions, s)
        enhancement.adapt(tracked.exact, tracked.rough, tracked.peaked, enhanced, s)
        decisions.judge_maternal(self.maternal_gate, mother, enhanced, limits, s)
        decisions.judge_fetal(self.fetal_gate, mother, enhanced, tracked, limits, s)
        decisions.show(mother, enhanced, limits, s)

        # A sample stands half a step after its change, and a bin at the middle of its rows.
        ages, rate = s["events"].split([2, 1], 1)
        places = grid.first + s["phase"] + (k.HOP + 0.5 - ages) * grid.ratio
        delays = (grid.bins - 0.5 - places) * grid.rows + 0.5
        s["events"] = torch.cat([delays * ages.sign(), rate], 1)
        conditioning.slide(grid, s)

        # Only a leap of some twenty orders of magnitude overflows, and the cell then starts afresh.
        s = packed(s)
        learned = list(s)[list(s).index("skipped") + 1 :]
        is_finite = reduce(torch.add, (s[name].abs().sum() for name in learned)) < torch.inf
        s.update_if(~is_finite, **{name: torch.zeros_like(s[name]) for name in learned})
        return s

    def status(self, grid: Grid, s: State) -> Tensor:
        """The usual words, with a channel that is not in use as bad, and then STATUS_WORDS."""
        waiting = (s["filled"] / grid.rows - grid.first - s["phase"]) / grid.ratio
        words = [
            s["shown"][:, :1].sign(),
            torch.zeros(1, 1),
            s["skipped"],
            s["age"].sign() * (1 - s["used"].T),
            s["reason"] + 1,
            (waiting + (k.SIGNAL_LINE - 0.5)) * (1e6 / k.RATE),
        ]
        return torch.cat(words, 1)[0].long()

    def tensors(self) -> dict[str, Tensor]:
        """The weights and tables that the C kernel reads, in its order."""
        return dict(self.state_dict()) | tables.FOR_C | {"transitions": self.transitions}

    def kernel(self) -> dict[str, Any]:
        """The name, version and parameters of the C kernel that computes the same."""
        tensors = self.tensors().values()
        values = torch.cat([tensor.flatten() for tensor in tensors]).tolist()
        parameters = [*astuple(self.config.constants), *values]
        return {"name": "fetal", "version": k.VERSION, "parameters": parameters}
