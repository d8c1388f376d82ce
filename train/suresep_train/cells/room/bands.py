"""Fixed maps between bins, blocks of bins and mel bands."""

import torch

from suresep_train.cells.room.constants import BANDS, BINS, BLOCK, FRAME_SECONDS

MEL_KNEE = 700.0  # Hz

HERTZ = torch.arange(BINS) / FRAME_SECONDS
ABOVE_ZERO = (HERTZ > 0).float()  # a centred frame holds nothing but rounding error at 0 Hz
_mel = (HERTZ / MEL_KNEE).log1p()
_position = _mel * (BANDS / _mel[-1])

# (B, F): linear interpolation between the bands' centres
INTERPOLATION = (
    1 - (_position.clamp(0.5, BANDS - 0.5) - 0.5 - torch.arange(BANDS)[:, None]).abs()
).relu()
WIDTHS = INTERPOLATION.sum(1)  # in bins
_POOL = (INTERPOLATION.T / WIDTHS).contiguous()
_MEAN = _POOL.mean(1, keepdim=True)
BAND_WEIGHTS = WIDTHS.sqrt() / WIDTHS.sqrt().sum()  # (B,): wider bands count for more

BLOCK_HERTZ = HERTZ.view(-1, BLOCK).mean(1)
BAND_OF_BLOCK = _position.view(-1, BLOCK).mean(1).long()
BAND_OF_BIN = BAND_OF_BLOCK.repeat_interleave(BLOCK)


def band_means(bins: torch.Tensor) -> torch.Tensor:
    """Average (..., F) within each band, to (..., B)."""
    return bins @ _POOL


def broadband(bins: torch.Tensor) -> torch.Tensor:
    """Average (..., F) to (..., 1), so that each band counts alike."""
    return bins @ _MEAN
