"""Run a separator whose outputs lag over a recording, so that they line up with it."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from suresep._separator import Separator, Status

Array = NDArray[np.float64]

BLOCK_SECONDS = 0.5  # the status is read this often
WARM_UP_SECONDS = 20  # no more, since talkers move and the start is what the second pass meets


def _blocks(chunks: Iterable[Array], rate: float) -> Iterator[Array]:
    length = round(BLOCK_SECONDS * rate)
    for chunk in chunks:
        yield from (chunk[at : at + length] for at in range(0, len(chunk), length))


def _flush(separator: Separator, n_channels: int) -> Array:
    """The outputs still owed. Missing samples, unlike zeros, are no step from an offset."""
    return separator.process(np.full((separator.latency, n_channels), np.nan))


def warm_up(separator: Separator, chunks: Iterable[Array], n_channels: int, rate: float) -> None:
    """Adapt to the start of the recording, so that it is separated from its first word."""
    left = WARM_UP_SECONDS * rate
    for x in _blocks(chunks, rate):
        separator.process(x)
        if (left := left - len(x)) <= 0:
            break
    _flush(separator, n_channels)


def aligned(
    separator: Separator, chunks: Iterable[Array], n_channels: int, rate: float
) -> Iterator[tuple[Array, Array, Status]]:
    """Blocks of the input, its talkers over the same samples, and the status a latency later."""
    waiting, early, status = np.empty((0, n_channels)), separator.latency, separator.status
    for x in _blocks(chunks, rate):
        y, early = separator.process(x)[early:], max(early - len(x), 0)
        due, waiting = np.split(np.vstack([waiting, x]), [len(y)])
        status = separator.status
        yield due, y, status
    yield waiting, _flush(separator, n_channels)[early:], status
