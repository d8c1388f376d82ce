"""Saved states: a versioned .npz of plain arrays, with no pickle."""

import os
import zipfile
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from suresep._support.atomic import whole_file
from suresep._support.errors import InputError

Arrays = dict[str, NDArray[Any]]
T = TypeVar("T")

VERSION = 2  # added freezing, the stage's offset and the channels' names
VERSION_KEY = "suresep_state_version"
MAX_STATE_BYTES = 2**29


def versioned(arrays: Arrays) -> Arrays:
    return {VERSION_KEY: np.array(VERSION, np.int64), **arrays}


def check_version(arrays: Arrays, key: str = VERSION_KEY, newest: int = VERSION) -> None:
    """A pickle of version 1 has no number."""
    if key in arrays and (version := stored_array(arrays, key, np.array(0, np.int64))) > newest:
        raise InputError(
            f"it has version {version}, and this suresep reads up to {newest}. Upgrade suresep."
        )


def write_state(path: str | os.PathLike[str], arrays: Arrays) -> None:
    entries: dict[str, Any] = versioned(arrays)
    with whole_file(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **entries)


def loaded(kind: type[T], path: str | os.PathLike[str]) -> T:
    """A `kind` from its saved state. A ValueError of its `__setstate__` says why not."""
    restored: Any = kind.__new__(kind)
    try:
        restored.__setstate__(_read_state(path, f"Give a file from {kind.__name__}.save."))
    except ValueError as error:
        raise InputError(f"Cannot load {os.fspath(path)!r}: {error}") from error
    return cast(T, restored)


def _read_state(path: str | os.PathLike[str], remedy: str) -> Arrays:
    if not Path(path).is_file():
        raise InputError("there is no such file.")
    with Path(path).open("rb") as file:
        try:
            arrays = _unpacked(file)
        except Exception as error:  # zipfile, zlib and numpy raise a dozen kinds on bad bytes
            raise InputError(f"it is damaged, or is not a saved state. {remedy}") from error
    if VERSION_KEY not in arrays:
        raise InputError(f"it is not a saved state. {remedy}")
    check_version(arrays)
    return arrays


def stored_array(
    arrays: Arrays,
    name: str,
    like: NDArray[Any],
    most_rows: int | None = None,
    *,
    finite: bool = True,
) -> NDArray[Any]:
    """A copy of an entry with the type and shape of `like`, or with up to `most_rows` rows."""
    array = arrays.get(name)
    if (
        array is None
        or array.dtype.newbyteorder("=") != like.dtype
        or array.ndim != like.ndim
        or array.shape[1:] != like.shape[1:]
        or (array.shape != like.shape if most_rows is None else len(array) > most_rows)
        or (finite and not np.isfinite(array).all())
    ):
        raise damaged_entry(name)
    return array.astype(like.dtype, order="C")


def damaged_entry(name: str) -> InputError:
    return InputError(f"its entry {name!r} is missing or damaged. Start a new stream.")


def _unpacked(file: Any) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_STATE_BYTES:
            raise InputError("larger than any saved state")
        arrays = {}
        for member in members:
            with archive.open(member) as entry:
                name = member.filename.removesuffix(".npy")
                arrays[name] = np.lib.format.read_array(entry, allow_pickle=False)
                if entry.read(1):  # reaching the end is what checks the CRC
                    raise InputError("an entry is longer than its array")
        return arrays
