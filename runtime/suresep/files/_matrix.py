"""Arrays as (samples, channels), and raw samples on disk read as such."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep.files._contents import Block, FileError, block_rows, check_promise

ReadBytes = Callable[[int, int], bytes]  # from a position, this many


@dataclass
class Matrix:
    """An array as (samples, channels), from which any rows can be read."""

    length: int
    width: int
    rows: Callable[[int, int], NDArray[Any]]
    note: str = ""


class Scratch:
    """A nameless temporary file, which lasts as long as this object."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def read(self, start: int, size: int) -> bytes:
        self.file.seek(start)
        return self.file.read(size)


def read_part(path: Path, start: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(start)
        return file.read(size)


def in_memory(table: NDArray[Any]) -> Matrix:
    return Matrix(table.shape[0], table.shape[1], lambda start, stop: table[start:stop])


def stored_blocks(matrix: Matrix, positions: list[int], width: int = 0) -> Iterator[Block]:
    """`width` is the file's, if the matrix has only some of its channels."""
    step = block_rows(width or matrix.width)
    for start in range(0, matrix.length, step):
        rows = matrix.rows(start, min(start + step, matrix.length))
        yield (
            rows.copy() if positions == list(range(matrix.width)) else rows.take(positions, axis=1)
        )


def stored_matrix(
    read: ReadBytes, offset: int, length: int, width: int, dtype: np.dtype[Any], *, by_row: bool
) -> Matrix:
    """Raw samples. They are read, since the pages of a memory map would stay resident."""

    def values(first: int, count: int) -> NDArray[Any]:
        raw = read(offset + first * dtype.itemsize, count * dtype.itemsize)
        check_promise(count * dtype.itemsize, len(raw))
        return np.frombuffer(raw, dtype)

    def rows(start: int, stop: int) -> NDArray[Any]:
        if by_row:
            return values(start * width, (stop - start) * width).reshape(-1, width)
        return np.column_stack([values(at * length + start, stop - start) for at in range(width)])

    return Matrix(length, width, rows)


def table_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int]:
    """The array's two dimensions, if it can be a recording."""
    if dtype.kind not in "iuf":
        raise FileError(f"it holds {dtype} values. Save an array of real numbers.")
    sizes = shape if len(shape) <= 2 else tuple(size for size in shape if size != 1)
    if not 1 <= len(sizes) <= 2 or min(sizes) <= 0:
        raise FileError(f"its array has the shape {shape}. Save one of (samples, channels).")
    return sizes[0], math.prod(sizes[1:])


def has_channels_in_rows(rows: int, columns: int) -> bool:
    """Only a shape that is absurd as (samples, channels) is turned."""
    return columns > 128 and columns >= 8 * rows


def orientation_note(rows: int, columns: int, turned: bool) -> str:
    if turned:
        return f"Took the rows of the {rows} x {columns} array as channels." if rows > 1 else ""
    if columns > rows:
        return f"Took its {columns} columns as channels. If they are samples, transpose it."
    return ""
