"""The input of the firmware's self-test, and the outputs that it must reproduce."""

from collections.abc import Sequence

import numpy as np

from suresep._engine.contract import Engine, Floats, Settings
from suresep._support.errors import InputError
from suresep_export.verify import FRESH, difference, nudged

ROWS = 8  # whose outputs are compared: each is the last of a stretch
# The stretch's length: the longest that rounding leaves alone. Deep RLS starts out chaotic.
STRIDES = (64, 48, 32, 24, 16, 12, 8, 7, 6, 5, 4)
TOLERANCE = 5e-3  # of the largest output
NUDGES = 3  # runs on input with a few roundings' worth of noise, which stand for other processors


def signal(stride: int, settings: Settings) -> Floats:
    """What `test_row` in the template makes."""
    seed, draws = 1, []
    for _ in range(ROWS * stride * settings.n_channels):
        seed = (seed * 1664525 + 1013904223) % 2**32
        draws.append((seed >> 20) - 2048)
    table, channel = np.reshape(draws, (ROWS * stride, -1)), np.arange(settings.n_channels)
    own, other = channel % settings.n_sources, (channel + 1) % settings.n_sources
    x = ((12 * table[:, own] + 4 * table[:, other] + table) / 16384).astype(np.float32)
    x[ROWS // 4 * stride :: ROWS // 2 * stride, 0] = np.nan
    return x


def expected(reference: Engine, builds: Sequence[Engine], settings: Settings) -> tuple[int, Floats]:
    """The stride, and the reference's outputs at the end of each stretch."""
    keep = np.zeros(settings.n_sources, np.float32)
    for stride in STRIDES:
        x, rows = signal(stride, settings), slice(stride - 1, None, stride)
        wanted = reference.run(x, FRESH, keep).y
        runs = [(build, x) for build in builds] + [(builds[0], nudged(x, n)) for n in range(NUDGES)]
        errors = (difference(b.run(given, FRESH, keep).y[rows], wanted[rows]) for b, given in runs)
        both_skipped = np.isnan(wanted[:, 0]).sum() == 2
        if both_skipped and wanted[rows].any() and all(error < TOLERANCE / 4 for error in errors):
            return stride, wanted[rows]
    raise InputError(
        "Rounding changes this model's outputs too much for a self-test, so nothing was written. "
        "Try a smaller step, or fewer sources."
    )
