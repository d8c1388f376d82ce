"""NPY and NPZ, read a block at a time. Nothing is ever unpickled."""

import math
import shutil
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from suresep.files._arrays.variables import from_variables
from suresep.files._columns import mark_array
from suresep.files._contents import (
    MAX_LISTED_CHANNELS,
    Channel,
    Contents,
    FileError,
    check_listed,
    check_loadable,
    check_promise,
)
from suresep.files._matrix import (
    Matrix,
    ReadBytes,
    Scratch,
    has_channels_in_rows,
    orientation_note,
    read_part,
    stored_blocks,
    stored_matrix,
    table_shape,
)

Header = tuple[tuple[int, ...], bool, np.dtype[Any]]

_MAX_DETAIL_BYTES = 2**20


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        header = _header(file, path.stat().st_size)
        matrix = _matrix(header, partial(read_part, path), file.tell())
    check_listed(matrix.width)
    channels = [Channel(f"ch{at}", length=matrix.length) for at in range(matrix.width)]
    rate, notes = mark_array(channels, matrix)
    for channel in channels:
        channel.rate = rate
    return Contents(
        channels, partial(stored_blocks, matrix), [*filter(None, [matrix.note]), *notes]
    )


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
    for size, name, reason in refusals:
        if size == max(member.file_size for member in members):
            raise FileError(f"{name} is its largest variable, but {reason}")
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
