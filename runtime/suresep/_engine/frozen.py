"""A frozen instantaneous model: one linear map, the same for every model, backend and release.

sources = (filtered - offset) @ unmixing.T
cleaned = filtered - (sources * exclude) @ mixing.T
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._engine.checks import Doubles
from suresep._engine.contract import BAD_CHANNELS, FILTER_ROWS, LARGEST, Floats, Step

# The first release's files have no `offset` output. These place it in their two kinds of state.
_BLOCK_HISTORY_ROWS, _BLOCK_SCALARS = 258, 6
_SAMPLE_SCALARS = 4


def applied(
    filtered: NDArray[Any], offset: Doubles, last: Step, exclude: Floats
) -> tuple[Doubles, Doubles]:
    """The sources and the cleaned channels. A row is NaN where a channel in use is missing."""
    good = last.status[BAD_CHANNELS] == 0
    filtered = filtered.astype(np.float64)
    centred = np.where(np.isfinite(filtered), filtered.clip(-LARGEST, LARGEST), np.nan) - offset
    centred[:, ~good] = 0
    sources = centred @ last.unmixing.T
    sources[np.isnan(centred).any(1)] = np.nan  # a BLAS may skip the terms of a zero weight
    return sources, filtered - sources @ (last.mixing * exclude * good[:, None]).T


def first_release_offset(last: Step, samples_per_layer: int) -> Floats:
    sources, channels = last.unmixing.shape
    if samples_per_layer == 1:  # after each channel's last value and its count of repeats
        start = 2 * channels + _SAMPLE_SCALARS
    else:  # after the history, both matrices and the bad channels
        start = (_BLOCK_HISTORY_ROWS + 2 * sources + 1) * channels + _BLOCK_SCALARS
    return last.next_state[FILTER_ROWS * channels + start :][:channels]
