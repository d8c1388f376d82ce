"""The filter stage in PyTorch: the reference for its ONNX and C forms.

Both filters are trapezoidal state-variable filters, which keep their precision at low cut-offs.
The input's first difference drives them, so no state holds the offset and float32 is enough.

A sample that is missing or overrange goes past the filters as it is, and they take the one before
it again. Otherwise they would ring with it for minutes.
"""

import math

import torch
from torch import Tensor

from suresep._engine.c_backend import NOTCH_QUALITY
from suresep._engine.contract import OVERRANGE

HIGHPASS_DAMPING = math.sqrt(2)  # Butterworth
STEADY_AFTER = 8  # repeats of a raw value before `steady` stops moving
SMALLEST = 1e-26  # states are flushed here, so that silence makes no denormals


def _section(gap: Tensor, band: Tensor, g: Tensor, damping: Tensor | float) -> list[Tensor]:
    """High-pass output, band-pass output and next memory. `gap` is the input less its low part."""
    high = (gap - (g + damping) * band) / (1 + g * (g + damping))
    middle = band + g * high
    return [high, middle, gap - 2 * g * middle, middle + g * high]


def _step(held: Tensor, change: Tensor, memory: Tensor, filters: Tensor) -> tuple[Tensor, Tensor]:
    g_high, g_notch = torch.tan(math.pi * filters)
    high_gap, high_band, notch_gap, notch_band = memory
    out, drive = held, change
    if g_high > 0:
        out, _, high_gap, high_band = _section(
            high_gap + change, high_band, g_high, HIGHPASS_DAMPING
        )
        drive = out
    if g_notch > 0:
        damping = torch.tan(math.pi * filters[1] / NOTCH_QUALITY) * (g_notch + 1 / g_notch)
        _, hum, notch_gap, notch_band = _section(notch_gap + drive, notch_band, g_notch, damping)
        if g_high > 0:  # this drive is no difference, so it must not accumulate
            notch_gap = notch_gap - drive
        out = out - damping * hum
    memory = torch.stack([high_gap, high_band, notch_gap, notch_band])
    return out, torch.where(memory.abs() > SMALLEST, memory, 0)


def filter_stage(x: Tensor, state: Tensor, filters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `rows`, `steady` and the next state, of shape (FILTER_ROWS, channels).

    `filters` holds the high-pass and notch frequencies in cycles a sample, where 0 is off.
    """
    if not filters.any():
        return x, x, torch.zeros_like(state)
    (started, last, repeats, still), memory = state[:4], state[4:]
    rows, steady = [], []
    for sample in x:
        in_range = sample.abs() < OVERRANGE
        held = torch.where(in_range, sample, last)
        out, memory = _step(held, (held - last) * started, memory, filters)
        repeats = torch.where(held == last, (repeats + 1).clamp_max(STEADY_AFTER), 0)
        still = torch.where(repeats < STEADY_AFTER, out, still)
        started, last = torch.where(in_range, 1, started), held
        rows.append(torch.where(in_range, out, sample))
        steady.append(torch.where(in_range, still, sample))
    next_state = torch.cat([torch.stack([started, last, repeats, still]), memory])
    return torch.stack(rows), torch.stack(steady), next_state
