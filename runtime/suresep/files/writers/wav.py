"""Write WAV."""

import struct

import numpy as np

from suresep._support.errors import InputError
from suresep.files._contents import Block
from suresep.files.writers.base import HoldingWriter

_RIFF_LIMIT = 0xFFFFFFFF


class WavWriter(HoldingWriter):
    """32-bit float, in the input's units. It turns into RF64 past 4 GiB."""

    def _start(self) -> None:
        rate = self._description.required_rate("WAV")
        self._rate = round(rate)
        if not 1 <= self._rate <= _RIFF_LIMIT // (4 * self._width):
            raise InputError(f"WAV cannot hold a rate of {rate:g} Hz. Write EDF, CSV or NPY.")
        if self._rate != rate:
            self.notes.append(f"WAV has whole rates only, so {rate:g} Hz became {self._rate} Hz.")
        self._file.write(self._header())

    def _store(self, block: Block) -> None:
        if np.abs(block).max() > np.finfo(np.float32).max:
            raise InputError("A sample is too large for WAV. Write CSV or NPY.")
        self._file.write(block.astype("<f4").tobytes())

    def finish(self) -> None:
        super().finish()
        self._note_losses("WAV")
        self._file.seek(0)
        self._file.write(self._header())

    def _header(self) -> bytes:
        frame, ieee_float = 4 * self._width, 3
        data_size = frame * self._length
        riff_size = data_size + 86
        long = riff_size > _RIFF_LIMIT
        sizes = struct.pack("<QQQI", riff_size, data_size, self._length, 0)
        form = (ieee_float, self._width, self._rate, self._rate * frame, frame, 32, 0)
        return b"".join(
            [
                struct.pack("<4sI4s", b"RF64" if long else b"RIFF", _fit(riff_size), b"WAVE"),
                _chunk(b"ds64", sizes) if long else _chunk(b"JUNK", bytes(len(sizes))),
                _chunk(b"fmt ", struct.pack("<HHIIHHH", *form)),
                _chunk(b"fact", struct.pack("<I", _fit(self._length))),
                struct.pack("<4sI", b"data", 0xFFFFFFFF if long else data_size),
            ]
        )


def _fit(size: int) -> int:
    return min(size, 0xFFFFFFFF)


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", name, len(body)) + body
