"""NPY and NPZ, read a block at a time. Nothing is ever unpickled."""

import math
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from suresep.files._contents import (
    MAX_LISTED_CHANNELS,
    Block,
    Channel,
    Contents,
    FileError,
    block_rows,
    check_listed,
    check_loadable,
    check_promise,
)
from suresep.files._variables import (
    Matrix,
    from_variables,
    has_channels_in_rows,
    orientation_note,
    table_shape,
)

Header = tuple[tuple[int, ...], bool, np.dtype[Any]]
ReadBytes = Callable[[int, int], bytes]

_MAX_DETAIL_BYTES = 2**20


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


def stored_blocks(matrix: Matrix, positions: list[int]) -> Iterator[Block]:
    step = block_rows(matrix.width)
    for start in range(0, matrix.length, step):
        yield matrix.rows(start, min(start + step, matrix.length)).take(positions, axis=1)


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


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        header = _header(file, path.stat().st_size)
        matrix = _matrix(header, partial(read_part, path), file.tell())
    check_listed(matrix.width)
    channels = [Channel(f"ch{at}", length=matrix.length) for at in range(matrix.width)]
    return Contents(channels, partial(stored_blocks, matrix), [matrix.note] if matrix.note else [])


def open_npz(path: Path) -> Contents:
    matrices, details, refusals = {}, {}, []
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if len(members) > MAX_LISTED_CHANNELS:
            raise FileError(f"it has {len(members)} arrays. Save the recording by itself.")
        check_loadable(sum(member.file_size for member in members))
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                header = shape, _, dtype = _header(file, member.file_size)
                if math.prod(shape) > 1 and dtype.kind not in "US":
                    try:
                        matrices[name] = _matrix(header, _unpacked(path, member), file.tell())
                    except FileError as error:
                        refusals.append((member.file_size, name, error))
                elif not dtype.hasobject and member.file_size < _MAX_DETAIL_BYTES:
                    file.seek(0)
                    details[name] = npy.read_array(file, allow_pickle=False)
    for size, name, error in refusals:
        if size == max(member.file_size for member in members):
            raise FileError(f"{name} is its largest variable, but {error}")
    contents = from_variables(matrices, details)
    contents.notes += [f"Left out {name} (not a table of numbers)." for _, name, _ in refusals]
    return contents


def _header(file: IO[bytes], size: int) -> Header:
    major, _ = npy.read_magic(file)
    header = npy.read_array_header_1_0(file) if major == 1 else npy.read_array_header_2_0(file)
    shape, _, dtype = header
    if not dtype.hasobject:
        check_promise(math.prod(shape) * dtype.itemsize, size - file.tell())
    return header


def _matrix(header: Header, read: ReadBytes, offset: int) -> Matrix:
    shape, fortran_order, dtype = header
    rows, columns = table_shape(shape, dtype)
    turned = has_channels_in_rows(rows, columns)
    length, width = (columns, rows) if turned else (rows, columns)
    matrix = stored_matrix(read, offset, length, width, dtype, by_row=fortran_order == turned)
    matrix.note = orientation_note(rows, columns, turned)
    return matrix


def _unpacked(path: Path, member: zipfile.ZipInfo) -> ReadBytes:
    """A compressed member cannot be read out of order, so it is unpacked at its first use."""

    @cache
    def scratch() -> Scratch:
        copy = Scratch()
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            shutil.copyfileobj(file, copy.file)
        return copy

    return lambda start, size: scratch().read(start, size)
