"""Walk a MAT v5 file's elements in the order that SciPy will.

SciPy trusts their types and sizes, so one damaged byte can crash the interpreter.
"""

import io
import math
import struct
import zlib
from dataclasses import dataclass
from typing import BinaryIO

from suresep.files._contents import FileError, check_loadable, check_promise

_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_MAX_DEPTH = 64
_MAX_EMPTY_ITEMS = 2**20  # such as structs without fields, which take no room in the file


def check_elements(file: BinaryIO, size: int) -> None:
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    whole = _Stream(file, size, order)
    unpacked = 0
    while (start := file.tell()) < size:
        kind, length = whole.numbers("II")
        check_promise(length, size - file.tell(), "bytes")
        if kind == _COMPRESSED:
            packed = file.read(length)
            _, inner = struct.unpack(order + "II", zlib.decompressobj().decompress(packed, 8))
            check_loadable(unpacked := unpacked + inner)
            data = zlib.decompressobj().decompress(packed, inner + 8)
            _Stream(io.BytesIO(data), len(data), order).matrix(0)
        else:
            check_loadable(unpacked := unpacked + length)
            file.seek(start)
            whole.matrix(0)
        file.seek(start + 8 + length)


@dataclass
class _Stream:
    file: BinaryIO
    size: int
    order: str

    def numbers(self, form: str) -> tuple[int, ...]:
        length = struct.calcsize(self.order + form)
        check_promise(self.file.tell() + length, self.size, "bytes")
        return struct.unpack(self.order + form, self.file.read(length))

    def values(self) -> tuple[int, tuple[int, ...]]:
        """Pass an element. Returns its length in bytes, and its start as 32-bit integers."""
        (tag,) = self.numbers("I")
        is_small = tag > 0xFFFF
        length = tag >> 16 if is_small else self.numbers("I")[0]
        _require(tag & 0xFFFF in _VALUE_TYPES and (length <= 4 or not is_small))
        check_promise(length, self.size - self.file.tell(), "bytes")
        end = self.file.tell() + (4 if is_small else length + -length % 8)
        first = self.numbers(f"{min(length // 4, 32)}i")
        self.file.seek(end)
        return length, first

    def matrix(self, depth: int) -> None:
        kind, length = self.numbers("II")
        _require(kind == _MATRIX and depth < _MAX_DEPTH)
        if length:
            for _ in range(self._contents()):
                self.matrix(depth + 1)

    def _contents(self) -> int:
        """Pass a matrix's own elements. Returns how many matrices are nested in it."""
        flags = self.numbers("4I")[2]
        kind = flags & 0xFF
        if kind == _OPAQUE:
            for _ in range(3):
                self.values()
            return 1
        _, shape = self.values()
        self.values()  # its name
        count = math.prod(shape)
        _require(len(shape) > 0 and min(shape) >= 0)
        _require(kind == _SPARSE or count <= self.size + _MAX_EMPTY_ITEMS)
        if kind in (_CELL, _FUNCTION):
            return count if kind == _CELL else 1
        if kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                self.values()  # its class
            _, name_length = self.values()
            _require(len(name_length) == 1 and name_length[0] > 0)
            return count * (self.values()[0] // name_length[0])
        is_complex = bool(flags & _COMPLEX_FLAG) and kind != _CHAR
        for _ in range((3 if kind == _SPARSE else 1) + is_complex):
            self.values()
        return 0


def _require(is_sound: bool) -> None:
    if not is_sound:
        raise FileError("one of its variables is damaged. Copy or export it again.")
