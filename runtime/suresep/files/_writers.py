"""Writers of CSV, NPY and WAV, which hold one block at a time."""

import re
import struct
from contextlib import ExitStack
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from suresep._support.errors import InputError
from suresep._support.gaps import held_across_gaps
from suresep._support.text import counted, printable
from suresep.files._cells import is_missing, is_number
from suresep.files._contents import Block, block_rows
from suresep.files._reading import Source

_RIFF_LIMIT = 0xFFFFFFFF


@dataclass
class Description:
    channel_names: list[str]
    units: list[str]
    sample_rate: float | None
    template: Source | None

    def required_rate(self, kind: str) -> float:
        if self.sample_rate is None:
            raise InputError(
                f"{kind} needs a sample rate, and the input gives none. "
                "Give --rate, or write CSV or NPY."
            )
        return self.sample_rate


class Writer:
    """Takes blocks of (samples, channels). `notes` is complete once the file is closed."""

    def __init__(self, file: BinaryIO, description: Description, resources: ExitStack) -> None:
        self.notes: list[str] = []
        self._file = file
        self._description = description
        self._resources = resources  # closed with the file
        self._width = len(description.channel_names)
        self._length = 0
        self._start()

    def write(self, block: Block) -> None:
        block = np.asarray(block, dtype=np.float64)
        if block.ndim != 2 or block.shape[1] != self._width:
            raise InputError(f"Expected (samples, {self._width}), but got {block.shape}.")
        step = block_rows(self._width)
        for start in range(0, len(block), step):
            self._append(block[start : start + step])
        self._length += len(block)

    def finish(self) -> None:
        """Complete the file after its last block."""

    def _start(self) -> None:
        """Check the description, and write whatever comes before the samples."""

    def _append(self, block: Block) -> None:
        raise NotImplementedError


class HoldingWriter(Writer):
    """For formats without NaN: a channel holds its last value over a gap."""

    def __init__(self, file: BinaryIO, description: Description, resources: ExitStack) -> None:
        super().__init__(file, description, resources)
        self._last = np.zeros(self._width)
        self._n_held = 0
        self._n_waiting = 0  # empty rows at the start, which take the first values to come
        self._has_begun = False

    def finish(self) -> None:
        self._store_waiting()
        if self._n_held:
            self.notes.append(
                f"Held the last value over {counted(self._n_held, 'missing sample')}. "
                "CSV and NPY keep them as NaN."
            )

    def _store(self, block: Block) -> None:
        raise NotImplementedError

    def _append(self, block: Block) -> None:
        known = np.isfinite(block)
        if not self._has_begun:
            if not known.any():
                self._n_waiting += len(block)
                return
            first = block[known.argmax(axis=0), np.arange(self._width)]
            self._last, self._has_begun = np.where(known.any(axis=0), first, 0), True
            self._store_waiting()
        if not known.all():
            self._n_held += int(np.sum(~known.all(axis=1)))
            block = held_across_gaps(block, self._last)
        self._last = block[-1].copy()
        self._store(block)

    def _store_waiting(self) -> None:
        self._n_held += self._n_waiting
        while count := min(self._n_waiting, block_rows(self._width)):
            self._store(np.tile(self._last, (count, 1)))
            self._n_waiting -= count


class CsvWriter(Writer):
    def _start(self) -> None:
        header = ",".join(map(_text_cell, self._description.channel_names)) + "\n"
        # Excel takes a file without the mark for Windows-1252.
        self._file.write(header.encode("ascii" if header.isascii() else "utf-8-sig"))

    def _append(self, block: Block) -> None:
        row = b",".join([b"%.10g"] * self._width) + b"\n"
        self._file.write(row * len(block) % tuple(block.ravel().tolist()))


def _text_cell(name: str) -> str:
    """The name as a cell that no spreadsheet takes for a formula, nor any reader for data."""
    name = printable(name)
    if (
        re.match(r"\s*([=+\-@＝＋－＠#%']|//)", name)
        or is_number(name)
        or (name and is_missing(name))
    ):
        name = "'" + name
    # Where cells end at semicolons, a formula could start after one.
    name = re.sub(r';(?=[\s"]*[=+\-@])', ";'", name)
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"]', name) else name


class NpyWriter(Writer):
    def _start(self) -> None:
        # NumPy pads the header so that the first dimension can grow in place.
        header = {"descr": "<f8", "fortran_order": False, "shape": (self._length, self._width)}
        np.lib.format.write_array_header_1_0(self._file, header)

    def _append(self, block: Block) -> None:
        self._file.write(block.astype("<f8", copy=False).tobytes())

    def finish(self) -> None:
        self._file.seek(0)
        self._start()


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
