"""From raw samples to a hop at RATE, without spikes, gaps, drift or mains hum.

The first difference is what is resampled, so that neither an offset nor a gap leaves a step. The
high-pass filter sums it again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal import tables
from suresep_train.cells.fetal.state import State

_BINS = torch.arange(k.WINDOW)
_SIDES = (-2, -1, 1, 2)


class Grid(NamedTuple):
    """How the input's rate lays a hop over the window. Each is (1,)."""

    rows: Tensor  # in a bin
    ratio: Tensor  # bins to a sample at RATE
    spike: Tensor  # the widest, in bins
    bins: Tensor  # of the window that a hop needs
    first: Tensor  # where the hop's first change lies, less the phase


def grid_at(sample_rate: Tensor) -> Grid:
    rows = (sample_rate / k.MAX_BINNED_HZ).ceil()
    ratio = sample_rate / (rows * k.RATE)
    spike = (ratio * (k.SPIKE_SECONDS * k.RATE) + 0.5).floor()
    bins = (ratio * (k.HOP - 1 + 2 * k.REACH)).floor() + 4 * spike + 4
    return Grid(rows, ratio, spike, bins, 2 * spike + 1 + k.REACH * ratio)


def take_in(rows: Tensor, grid: Grid, s: State) -> None:
    """Add rows of (samples, channels) to the window, which must have room for them."""
    rows = rows.T
    present = rows.abs() < k.MISSING
    values = torch.where(present, rows / grid.rows, 2 * k.MISSING)
    counts = s["filled"] + torch.arange(rows.shape[1])
    bins = ((counts + 0.5) / grid.rows).long().expand_as(values)
    s["window"] = s["window"].scatter_add(1, bins, values)
    s["filled"] = counts[:, -1:] + 1
    skipped = s["skipped"] + (1 - present.float().amin(0, keepdim=True)).sum(1, keepdim=True)
    s["skipped"] = skipped.clamp(max=2.0**24)


def slide(grid: Grid, s: State) -> None:
    """Move the window on to the next hop."""
    due = s["phase"] + k.HOP * grid.ratio
    step = due.floor()
    s["phase"], s["filled"] = due - step, (grid.bins - step) * grid.rows
    s["window"] = _shifted(s["window"], step.long()) * (step + _BINS < k.WINDOW).float()


def _shifted(window: Tensor, bins: Tensor) -> Tensor:
    return window.gather(1, (_BINS + bins).clamp(0, k.WINDOW - 1).expand_as(window))


def resample(grid: Grid, s: State) -> tuple[Tensor, Tensor]:
    """The change at each sample of the hop, and 1 where it stands on a signal.

    A lone missing sample or a spike is bridged first.
    """
    window = s["window"]
    earlier, before, after, later = (_shifted(window, grid.spike.long() * n) for n in _SIDES)
    between = (before + after) * 0.5
    rough = (before - earlier).abs() + (after - before).abs() + (later - after).abs()
    is_odd = ((window - between).abs() > k.SPIKE_RATIO * rough) | (window >= k.MISSING)
    x = torch.where(is_odd & (torch.maximum(before, after) < k.MISSING), between, window)
    present = (torch.maximum(x[:, 1:], x[:, :-1]) < k.MISSING).float()
    change = (x[:, 1:] - x[:, :-1]) * present

    # A polynomial that is close to the Lanczos kernel with three lobes
    lag = (_BINS[:-1, None] + 0.5 - (grid.first + s["phase"])) / grid.ratio - tables.SAMPLES
    u = (k.CUTOFF * lag).square().clamp(max=9.0)
    taper = (9 - u).square()
    kernel = (1 - u) * (4 - u) * (9 - u) * taper * taper
    kernel = kernel / kernel.sum(0, keepdim=True)
    change = change @ kernel * grid.ratio
    is_changing = change.abs().amax(1, keepdim=True) > 0
    return change, ((present @ kernel > k.MIN_PRESENT) & is_changing).float()


def condition(change: Tensor, valid: Tensor, s: State) -> Tensor:
    """The hop after the high-pass filter and the hum canceller, and 0 where it is missing."""
    live = valid.amax(1, keepdim=True)
    x, memory = (torch.cat([change, s["highpass"]], 1) @ tables.HIGHPASS_MATRIX).split(k.HOP, 1)
    s["highpass"] = memory * live
    return _cancel_hum(x, valid, live, s)


def _cancel_hum(x: Tensor, valid: Tensor, live: Tensor, s: State) -> Tensor:
    """Block LMS on a sine and a cosine for each line, with a phase-locked loop on the frequency.

    B. Widrow and others, "Adaptive noise cancelling: principles and applications", 1975.
    """
    radians = tables.HUM_RADIANS * (1 + torch.cat([s["detuning"]] * 2, 1))
    angles = radians.T * tables.SAMPLES
    waves = torch.cat([angles.cos(), angles.sin()])
    error = (x - s["hum"] @ waves) * valid

    # The usual power is a geometric mean, which her beats and artefacts hardly move.
    power = error.square().mean(1, keepdim=True).clamp(min=k.TINY)
    s["level_hops"] = (s["level_hops"] + live).clamp(max=float(k.LEVEL_HOPS))
    gain = live / s["level_hops"].clamp(min=1.0)
    s["log_level"] = s["log_level"] + gain * (power.log() - s["log_level"])
    level = s["log_level"].exp()

    weight = (k.HUM_OUTLIER * level / power).clamp(max=1.0) * (2 * k.HUM_GAIN / k.HOP)
    step = error @ waves.T * weight
    hum = (s["hum"] + step) * live
    cosine, sine = hum.split(k.HUM_LINES, 1)
    cosine_step, sine_step = step.split(k.HUM_LINES, 1)
    lead = ((sine * cosine_step - cosine * sine_step) / level).sum(0, keepdim=True)
    size = torch.add(*(hum.square() + step.square()).split(k.HUM_LINES, 1))
    size = (size / level + k.HUM_FLOOR).sum(0, keepdim=True)
    turn = radians * k.HOP
    detuning = s["detuning"] + (k.HUM_PULL * lead / (size * turn))[:, :2]
    s["detuning"] = detuning.clamp(-k.MAX_DETUNING, k.MAX_DETUNING)
    cos, sin = turn.cos(), turn.sin()
    s["hum"] = torch.cat([cosine * cos + sine * sin, sine * cos - cosine * sin], 1)
    # The step comes in along a ramp, so that it leaves no edge between hops.
    return (error - step @ waves * (tables.SAMPLES / k.HOP)) * valid
