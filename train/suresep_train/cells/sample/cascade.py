"""The per-sample stage: guards, whitening, one layer, and the mixing that sets each gain."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from suresep_train.cells.sample import guards, whitening
from suresep_train.cells.sample.algebra import (
    Shapes,
    State,
    apply,
    choose,
    dot,
    outer,
    zero_state,
)
from suresep_train.cells.sample.config import SampleConfig
from suresep_train.cells.sample.layers import build_layer

LARGEST_OUTPUT = 1e25
SMALLEST_POWER = 1e-36
MIXING_MEMORY = 32.0
ANCHOR_MEMORY = 128.0
SETTLED, MOVED = 0.05, 0.15  # mean squared distance of B's unit rows from their running mean
# A matrix whose magnitudes add up to this has diverged, and the stream starts afresh.
DIVERGED = {"basis": 1e6, "whitener": 1e21, "B": 1e6, "G": 1e8, "mixing": 1e18}


class Summary(NamedTuple):
    unmixing: Tensor  # (sources, channels)
    mixing: Tensor  # (channels, sources), with columns of norm 1
    status: Tensor  # int64: converged, changed, skipped, then 1 for each bad channel


class Cascade(nn.Module):
    """`forward` is one sample's step, a pure function of a state in which zeros mean fresh."""

    def __init__(self, config: SampleConfig) -> None:
        super().__init__()
        self.config = config
        self.layer = build_layer(config)
        self.depth = config.layers  # past this many samples the unmixing holds still

    def state_shapes(self, channels: int, sources: int) -> Shapes:
        """The state's parts, in the order of its flat layout."""
        return (
            guards.guard_shapes(channels)
            | whitening.whitening_shapes(channels, sources)
            | self.layer.state_shapes(sources, sources)
            | {"mixing": (channels, sources), "anchor": (sources, sources), "settled": (1,)}
        )

    def forward(
        self, row: Tensor, steady: Tensor, state: State, exclude: Tensor
    ) -> tuple[Tensor, Tensor, State]:
        """The sources, the excluded sources' share of each channel, and the next state.

        The outputs use only what earlier samples taught, as SURE requires.
        """
        seen, guarded = guards.screen(row, steady, state)
        deviation, mean = whitening.centre(seen.x, seen.usable, seen.returned, state)
        mixing, gains = _unit_columns(state["mixing"])
        y = gains * apply(state["B"], whitening.whiten(deviation, state))
        y = y.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT)
        removed = torch.where(seen.usable, apply(mixing, y * exclude), 0.0)

        white, front = whitening.adapt(deviation, mean, seen.usable, state, self.config.memory)
        live = seen.live if self.depth is None else seen.live & (state["count"] < self.depth)
        # The first sample only sets the mean.
        learned = _kept(live & (state["count"] > 0), self._learn(white, state), state)
        adapted = _restarted_if_diverged(_kept(live, front, state) | learned)
        following = guarded | adapted
        return (
            torch.where(seen.stray, torch.nan, y),
            torch.where(seen.stray, torch.nan, removed),
            {name: following[name] for name in state},
        )

    def _learn(self, white: whitening.Whitened, state: State) -> State:
        y, layer = self.layer(white.z, state)
        # Normalised LMS of the channels on the outputs follows the inverse of the unmixing.
        error = white.deviation - apply(state["mixing"], y)
        gain = y / (dot(y, y) + state["count"].clamp(1.0, MIXING_MEMORY))
        rows = _unit_rows(layer["B"])
        anchor = state["anchor"] + (rows - state["anchor"]) / ANCHOR_MEMORY
        return layer | {
            "mixing": state["mixing"] + outer(error, gain),
            "anchor": anchor,
            "settled": torch.where(_motion(rows, anchor) < SETTLED, 1.0, state["settled"]),
        }

    def summary(self, state: State) -> Summary:
        """The matrices that the next sample will meet, and the status."""
        mixing, gains = _unit_columns(state["mixing"])
        bad = guards.is_bad(state)
        unmixing = gains.unsqueeze(-1) * state["B"] @ state["whitener"] @ state["basis"].mT
        motion, settled = _motion(_unit_rows(state["B"]), state["anchor"]), state["settled"] > 0
        skipped = state["skipped_high"].long() * int(guards.CARRY) + state["skipped_low"].long()
        flags = [(settled & (motion < SETTLED)).long(), (settled & (motion > MOVED)).long()]
        status = torch.cat([*flags, skipped, bad.long()], -1)
        return Summary(torch.where(bad.unsqueeze(-2), 0.0, unmixing), mixing, status)

    def run(
        self, x: Tensor, sources: int | None = None, state: State | None = None
    ) -> tuple[Tensor, State]:
        """Separate (..., samples, channels), from `state` or afresh."""
        if state is None:
            shapes = self.state_shapes(x.shape[-1], sources or x.shape[-1])
            state = zero_state(shapes, tuple(x.shape[:-2]), x.dtype)
        keep_all, outputs = x.new_zeros(state["B"].shape[-1]), []
        for row in x.unbind(-2):
            y, _, state = self(row, row, state, keep_all)
            outputs.append(y)
        return torch.stack(outputs, -2), state


def _kept(condition: Tensor, new: State, old: State) -> State:
    return {name: choose(condition, value, old[name]) for name, value in new.items()}


def _restarted_if_diverged(state: State) -> State:
    loads = [state[k].abs().sum((-2, -1)) / limit for k, limit in DIVERGED.items() if k in state]
    sound = torch.stack(loads, -1).sum(-1, keepdim=True) < 1  # false for NaN too
    return {name: choose(sound, value, torch.zeros_like(value)) for name, value in state.items()}


def _unit_columns(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix with columns of norm 1 (or 0), and the norms."""
    power = (matrix * matrix).sum(-2)
    return matrix / power.clamp_min(SMALLEST_POWER).sqrt().unsqueeze(-2), power.sqrt()


def _unit_rows(matrix: Tensor) -> Tensor:
    return matrix / dot(matrix, matrix).clamp_min(SMALLEST_POWER).sqrt()


def _motion(rows: Tensor, anchor: Tensor) -> Tensor:
    return dot(rows - anchor, rows - anchor).mean(-2)
