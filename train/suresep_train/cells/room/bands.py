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
MEAN_WEIGHTS = (SPREAD / WIDTHS[:, None]).mean(0)  # (F,): a mean in which each band counts alike
CERTAINTY = WIDTHS.sqrt() / WIDTHS.sqrt().sum()  # (B,): one in which wider bands count for more

BLOCK_HERTZ = HERTZ.view(-1, BLOCK).mean(1)
BAND_OF_BLOCK = _position.view(-1, BLOCK).mean(1).long()
BAND_OF_BIN = BAND_OF_BLOCK.repeat_interleave(BLOCK)


def pooled(bins: torch.Tensor) -> torch.Tensor:
    """(..., F) to each band's mean, (..., B)."""
    return torch.nn.functional.linear(bins, SPREAD) / WIDTHS


def broadband(bins: torch.Tensor) -> torch.Tensor:
    """(..., F) to (..., 1)."""
    return bins @ MEAN_WEIGHTS[:, None]
