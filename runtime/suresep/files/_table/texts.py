"""Keep a table's text among its numbers.

A cell of text is stored as a NaN whose spare bits say where the text lies in a temporary file. To
arithmetic it is a missing sample, and it stays with its row when other rows are dropped.
"""

import math
import os
import struct

import numpy as np

from suresep.files._contents import Block
from suresep.files._matrix import Scratch
from suresep.files._table.cells import is_missing

_QUIET_NAN = 0x7FF8 << 48
_SPARE_BITS = 2**51 - 1
_REMEMBERED = 4096  # texts, so that a repeated marker is stored once


class Texts:
    def __init__(self) -> None:
        self._scratch = Scratch()
        self._size = self._scratch.file.write(b"\n")  # so that a plain NaN is the empty text
        self._codes: dict[str, float] = {}

    def code(self, cell: str) -> float:
        if (code := self._codes.get(cell)) is None:
            if len(self._codes) == _REMEMBERED:
                self._codes.clear()
            code = self._codes[cell] = self._stored(cell.strip())
        return code

    def spell(self, values: Block) -> list[str]:
        places = (np.array(values, np.float64).view(np.int64) & _SPARE_BITS).tolist()
        texts = {
            at: self._text(at) for at in {places[row] for row in np.flatnonzero(np.isnan(values))}
        }
        self._scratch.file.seek(0, os.SEEK_END)
        return [
            texts[at] if math.isnan(value) else repr(value).removesuffix(".0")
            for at, value in zip(places, values.tolist(), strict=True)
        ]

    def _stored(self, text: str) -> float:
        if is_missing(text):
            return math.nan
        (code,) = struct.unpack("d", struct.pack("Q", _QUIET_NAN | self._size))
        self._size += self._scratch.file.write(text.encode(errors="replace") + b"\n")
        return code

    def _text(self, place: int) -> str:
        self._scratch.file.seek(place)
        return self._scratch.file.readline()[:-1].decode()
