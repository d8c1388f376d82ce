"""MAT files and EEGLAB data sets, through SciPy."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._support.extras import require
from suresep.files._arrays.matlab_check import check_elements
from suresep.files._arrays.variables import from_variables
from suresep.files._contents import (
    STATUS,
    Channel,
    Contents,
    FileError,
    check_listed,
    check_promise,
    is_status,
    sibling,
)
from suresep.files._matrix import (
    Matrix,
    orientation_note,
    read_part,
    stored_blocks,
    stored_matrix,
    table_shape,
)


def open_mat(path: Path) -> Contents:
    arrays = dict(_arrays("", _load(path)))
    matrices, details, refused = {}, {}, []
    largest = max((array.nbytes for array in arrays.values()), default=0)
    for name, array in arrays.items():
        if array.size <= 1 or array.dtype.kind == "U":
            details[name] = array
            continue
        try:
            rows, columns = table_shape(array.shape, array.dtype)
        except FileError as error:
            if array.nbytes == largest:
                raise FileError(f"{name} is its largest variable, but {error}") from None
            refused.append(f"Left out {name} (not a table of numbers).")
            continue
        turned = rows < columns  # MATLAB's users put time along either axis
        table = array.reshape(rows, columns)
        matrices[name] = _in_memory(table.T if turned else table)
        matrices[name].note = orientation_note(rows, columns, turned)
    contents = from_variables(matrices, details)
    contents.notes += refused
    return contents


def open_eeglab(path: Path) -> Contents:
    variables = _load(path)
    eeg = variables.get("EEG", variables)
    if not isinstance(eeg, dict) or not {"data", "nbchan", "pnts", "srate"} <= eeg.keys():
        raise FileError("it is not an EEGLAB data set. Save it from EEGLAB again.")
    width, epochs, rate = int(eeg["nbchan"]), int(eeg.get("trials", 1)), float(eeg["srate"])
    length = int(eeg["pnts"]) * epochs
    check_listed(width)
    if width <= 0 or not 0 < rate < math.inf:
        raise FileError(f"it has {width} channels at {rate:g} Hz. Save it from EEGLAB again.")
    sidecars = []
    if isinstance(eeg["data"], str):
        sidecars = [_samples_file(path, eeg["data"])]
        matrix = _stored(sidecars[0], length, width)
    else:
        data = np.asarray(eeg["data"])
        check_promise(length * width, data.size, "values")
        table_shape((length, width), data.dtype)
        matrix = _in_memory(data.reshape((width, length), order="F").T)
    channels = [
        Channel(name, "uV", rate, length, STATUS if is_status(name) else "")
        for name in _labels(eeg.get("chanlocs"), width)
    ]
    notes = [f"Joined its {epochs} epochs end to end."] if epochs > 1 else []
    return Contents(channels, partial(stored_blocks, matrix), notes, sidecars)


def _load(path: Path) -> dict[str, Any]:
    scipy_io = require("scipy.io", "files", f"Reading {path.suffix}")
    with path.open("rb") as file:
        version, _ = scipy_io.matlab.matfile_version(file)
        if version == 1:
            check_elements(file, path.stat().st_size)
        elif version == 2:
            raise FileError("it is in MATLAB's v7.3 format. Save it again with the option '-v7'.")
        file.seek(0)
        variables = scipy_io.loadmat(file, simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _arrays(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each array inside structs and cells, under the name by which MATLAB would reach it."""
    if hasattr(value, "_fieldnames"):  # a struct that SciPy did not simplify
        value = {key: getattr(value, key) for key in value._fieldnames}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _arrays(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value if isinstance(value, list) else list(value.flat)
        if all(isinstance(item, str) for item in items):
            yield name, np.array(items, dtype=str)
        else:
            for number, item in enumerate(items, 1):
                yield from _arrays(f"{name}{{{number}}}", item)
    elif isinstance(value, np.ndarray | np.generic | str | int | float):
        yield name, np.asarray(value)


def _in_memory(table: NDArray[Any]) -> Matrix:
    return Matrix(table.shape[0], table.shape[1], lambda start, stop: table[start:stop])


def _samples_file(path: Path, stated: str) -> Path:
    """A pair of files that was renamed still holds its old name, which may now be another's."""
    name = stated.replace("\\", "/").rpartition("/")[2]
    found = sibling(path, path.stem + Path(name).suffix) or sibling(path, name)
    if not found or found == path:
        raise FileError(f"it needs {name}, which is missing. Put that in the same folder.")
    return found


def _stored(path: Path, length: int, width: int) -> Matrix:
    size = path.stat().st_size
    check_promise(4 * length * width, size, f"bytes in {path.name}")
    if size > 4 * length * width:
        raise FileError(f"{path.name} is too long to belong to it. Save both from EEGLAB again.")
    by_row = path.suffix.lower() != ".dat"  # old versions wrote one channel after another
    return stored_matrix(partial(read_part, path), 0, length, width, np.dtype("<f4"), by_row=by_row)


def _labels(locations: Any, width: int) -> list[str]:
    places = [locations] if isinstance(locations, dict) else locations
    if not isinstance(places, list) or len(places) != width:
        places = [{}] * width
    labels = [place.get("labels") for place in places]
    return [
        label.strip() if isinstance(label, str) else f"ch{at}" for at, label in enumerate(labels)
    ]
