"""Fixed maps between bins, blocks of bins and mel bands."""

import torch

from suresep_train.cells.room.constants import BANDS, BINS, BLOCK, FRAME_SECONDS

MEL_KNEE = 700.0  # Hz

HERTZ = torch.arange(BINS) / FRAME_SECONDS
_mel = (HERTZ / MEL_KNEE).log1p()
_position = _mel * (BANDS / _mel[-1])

# (B, F): linear interpolation between the bands' centres
SPREAD = (1 - (_position.clamp(0.5, BANDS - 0.5) - 0.5 - torch.arange(BANDS)[:, None]).abs()).relu()
WIDTHS = SPREAD.sum(1)  # in bins
_POOL = (SPREAD.T / WIDTHS).contiguous()
_MEAN = _POOL.mean(1, keepdim=True)
CERTAINTY = WIDTHS.sqrt() / WIDTHS.sqrt().sum()  # (B,): one in which wider bands count for more

BLOCK_HERTZ = HERTZ.view(-1, BLOCK).mean(1)
BAND_OF_BLOCK = _position.view(-1, BLOCK).mean(1).long()
BAND_OF_BIN = BAND_OF_BLOCK.repeat_interleave(BLOCK)


def pooled(bins: torch.Tensor) -> torch.Tensor:
    """(..., F) to each band's mean, (..., B)."""
    return bins @ _POOL


def broadband(bins: torch.Tensor) -> torch.Tensor:
    """(..., F) to a mean in which each band counts alike, (..., 1)."""
    return bins @ _MEAN
