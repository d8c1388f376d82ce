"""The fixed filters and tables of the fetal cell."""

import math

import torch
from torch import Tensor

from suresep_train.cells.fetal import constants as k


def _tukey(length: int, steepness: float) -> Tensor:
    return (steepness * torch.hann_window(length + 2, periodic=False)[1:-1]).clamp(max=1)


def _highpass() -> Tensor:
    """b, a1 and a2 of a Butterworth filter, whose first difference has been taken already."""
    g = math.tan(math.pi * k.HIGHPASS_HZ / k.RATE)
    scale = 1 + math.sqrt(2) * g + g * g
    return torch.tensor([1, 2 * (g * g - 1), 1 - math.sqrt(2) * g + g * g]) / scale


def _as_matrix(b: Tensor, a1: Tensor, a2: Tensor) -> Tensor:
    """That filter, as a map of a hop and the two state variables to the same."""
    *inputs, first, second = torch.eye(k.HOP + 2, dtype=torch.float64)
    outputs = []
    for x in inputs:
        outputs.append(y := b * x + first)
        first, second = second - b * x - a1 * y, -a2 * y
    return torch.stack([*outputs, first, second], 1).float()


def _band_filters() -> Tensor:
    """Differences of windowed sincs, so that they add up to one low-pass filter."""
    edges = 2 * torch.tensor([0, *k.BAND_EDGES_HZ])[:, None] / k.RATE
    return (edges * torch.sinc(edges * (torch.arange(k.TAPS) - k.HALF))).diff(dim=0) * _tukey(
        k.TAPS, 1.3
    )


def _toeplitz(taps: Tensor, rows: int, columns: int, offset: int) -> Tensor:
    lag = torch.arange(rows)[:, None] - torch.arange(columns) + offset
    return taps[:, lag.clamp(0, k.TAPS - 1)] * ((lag >= 0) & (lag < k.TAPS))


def transitions(max_fast_cost: float) -> Tensor:
    """From each interval to the next: a steady change, an unsteady one, or a leap."""
    change = (LENGTHS[:, None] - LENGTHS).abs()
    steady = (-change / (0.45 + 0.012 * LENGTHS[:, None])).softmax(1)
    unsteady = (-change / (0.12 * LENGTHS[:, None])).softmax(1)
    leap = (-2 * (LENGTHS / 27).log().abs()).softmax(0)  # 27 frames is 139 beats a minute
    cost = (k.FAST_COST * (k.FAST_INTERVAL / LENGTHS).log().clamp(min=0)).clamp(max=max_fast_cost)
    return (0.925 * steady + 0.06 * unsteady + 0.015 * leap) * (k.USUAL_BONUS - cost).exp()


SAMPLES = torch.arange(float(k.HOP))
FRAME_MEANS = torch.eye(k.FRAMES).repeat_interleave(k.FRAME, 0) / k.FRAME
LENGTHS = torch.arange(k.SHORTEST, k.LONGEST + 1)
HIGHPASS = _highpass()
HIGHPASS_MATRIX = _as_matrix(*HIGHPASS)
HUM_RADIANS = 2 * math.pi / k.RATE * torch.tensor([50.0, 60, 100, 120])
QRS_TAPER, MATCH_TAPER = _tukey(2 * k.QRS, 3), _tukey(k.TAPS, 2.5)
BANK = _band_filters() / _band_filters().norm(dim=1, keepdim=True)  # so a power is a density
BANK_MATRIX = _toeplitz(BANK, k.HOP + 2 * k.HALF, k.HOP, 0)
SHAPING_MATRIX = (
    MATCH_TAPER[:, None] * _toeplitz(_band_filters(), k.TAPS, k.TAPS, k.HALF) * MATCH_TAPER
)
FOR_C = {
    "highpass": HIGHPASS,
    "hum_radians": HUM_RADIANS,
    "root_scales": torch.tensor(k.ROOT_SCALES),
    "qrs_taper": QRS_TAPER,
    "bank": BANK,
    "shaping": SHAPING_MATRIX,
}
