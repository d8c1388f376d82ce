"""Parse lines that hold nothing but plain numbers in C, several times as fast as NumPy."""

import importlib
from types import ModuleType

import numpy as np

from suresep.files._contents import Block

_kernels: ModuleType | None
try:
    _kernels = importlib.import_module("suresep._kernels")
except ImportError:  # it was installed without a compiler
    _kernels = None

_MOST_VALUES = 2**21  # of room, in case the header is far wider than the rows


def parse_in_c(text: str, separator: str, mark: str, cells: range, width: int) -> Block | None:
    """Each line has at least `cells.start` cells, and no number from `cells.stop` on. Else None."""
    if _kernels is None or separator == mark or not 0 < cells.start <= cells.stop <= width:
        return None
    raw = text.encode(errors="replace")
    block = np.empty((min(len(raw) // (cells.start + 1), _MOST_VALUES // width) + 1, width))
    form = separator.encode(), mark.encode(), cells.start, cells.stop, width
    out = _kernels.ffi.from_buffer("double[]", block)
    rows = _kernels.lib.suresep_parse_table(raw, len(raw), *form, len(block), out)
    return block[:rows] if rows else None
