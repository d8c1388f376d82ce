"""Run the high-pass backwards in time over a recording, in flat memory.

The separator then runs it forwards, as it does on a live stream, so that the two together have no
phase shift, and a saved state serves both uses. The backward filter is the spectrum's conjugate,
applied to a stretch with as many later rows as its response lasts.
"""

import numpy as np

from suresep._engine.contract import OVERRANGE
from suresep._run.application import Blocks
from suresep._support.errors import InputError
from suresep._support.gaps import held_across_gaps
from suresep._support.sampling import Array

CYCLES = 5  # of the cutoff, after which the response has fallen to 2e-10
MIN_REACH = 1024  # rows
MAX_VALUES = 2**26  # in that reach, for all channels: 256 at 5 kHz, with a cutoff of 0.1 Hz
ROUNDING = 1e-9  # of a channel's range. Below this the output is zero, so that flat stays flat


def backward_highpassed(blocks: Blocks, cutoff: float, shape: tuple[int, int]) -> Blocks:
    """The same blocks, of a recording of this shape. `cutoff` is in cycles a sample."""
    reach = max(min(round(CYCLES / cutoff), CYCLES * shape[0]), MIN_REACH)
    if reach * shape[1] > MAX_VALUES:
        raise InputError(
            "A zero-phase high-pass this low would take too much memory at this rate. "
            "Raise --highpass, or give --causal."
        )
    waiting: list[Array] = []
    for block, is_last in blocks:
        waiting.append(block)
        if is_last or sum(map(len, waiting)) > 2 * reach:
            ends = np.cumsum([len(part) for part in waiting])
            ready = len(ends) if is_last else int(np.searchsorted(ends, ends[-1] - reach, "right"))
            parts = np.split(_filtered(np.vstack(waiting), cutoff, reach), ends[:ready])[:ready]
            yield from ((part, is_last and k == ready - 1) for k, part in enumerate(parts))
            del waiting[:ready]


def _filtered(x: Array, cutoff: float, reach: int) -> Array:
    """The last row is taken to go on. A missing or overrange sample stays as it is."""
    length = 1 << (len(x) + reach - 1).bit_length()
    s = 1j * np.tan(np.pi * np.fft.rfftfreq(length)) / np.tan(np.pi * cutoff)
    response = (s * s / (s * s + np.sqrt(2) * s + 1)).conj()  # second-order Butterworth
    out = np.array(x, np.float64)
    for column in out.T:
        known = abs(column) < OVERRANGE
        backwards = np.where(known, column, np.nan)[::-1, None]
        if known.any():
            held = held_across_gaps(backwards, column[known][-1:])[::-1, 0]
            held = held - held[-1]
            y = np.fft.irfft(np.fft.rfft(held, length) * response, length)[: len(x)]
            column[known] = (y * (abs(y) > ROUNDING * abs(held).max()))[known]
    return out
