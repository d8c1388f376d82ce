"""Find the recording among named arrays, as NPZ and MAT files hold them."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._support.text import listing
from suresep.files._clocks import is_time_name, rate_from_interval, rate_from_times
from suresep.files._columns import mark_array
from suresep.files._contents import (
    STATUS,
    TIME,
    Block,
    Channel,
    Contents,
    FileError,
    block_rows,
    check_listed,
)
from suresep.files._devices import is_status
from suresep.files._matrix import Matrix

_SIGNAL_NAMES = ("data", "x", "signal", "signals", "eeg", "ecg", "val", "mixture", "mixtures")
_RATE_NAME = re.compile(r"fs|sr|srate|sfreq|fsample|rate|sampl(e|ing)_?(rate|freq|frequency)")
_INTERVAL_NAME = re.compile(r"isi|dt|sampl(e|ing)_?(interval|period)")
_LABELS_NAME = re.compile(r"(ch|chan|channel)?_?(names?|labels?)|channels")
_UNITS_NAME = re.compile(r"units?")


def from_variables(matrices: dict[str, Matrix], details: dict[str, NDArray[Any]]) -> Contents:
    """`details` are the small arrays and text, which may give the rate, names and units."""
    rates = {name: rate for name in matrices if (rate := _one_rate(name, matrices[name]))}
    details = details | {name: np.array(rate) for name, rate in rates.items()}
    matrices = {name: matrix for name, matrix in matrices.items() if name not in rates}
    signals = [name for name in matrices if not _is_clock(name, matrices[name])]
    signals = [name for name in signals if not is_status(_leaf(name))] or signals
    if not signals:
        raise FileError("it has no array of samples. Save one of (samples, channels), as 'data'.")
    main = max(signals, key=lambda name: _rank(name, matrices[name]))
    length = matrices[main].length
    aligned = {main: matrices[main]}
    aligned |= {name: matrix for name, matrix in matrices.items() if matrix.length == length}
    check_listed(sum(matrix.width for matrix in aligned.values()))
    # Vectors of one length are the channels of one recording, unless one is plainly the data.
    stacked = matrices[main].width == 1 and _leaf(main) not in ("data", "signal")
    rate, notes = _rate(aligned, details)

    channels = []
    for name, matrix in aligned.items():
        names, units = [f"{name}[{at}]" for at in range(matrix.width)], [""] * matrix.width
        if matrix.width == 1:
            names = [name]
        elif name == main:
            names = [f"ch{at}" for at in range(matrix.width)]
        if name == main:
            names = _texts(details, _LABELS_NAME, matrix.width) or names
            one_unit = _texts(details, _UNITS_NAME, 1) * matrix.width
            units = _texts(details, _UNITS_NAME, matrix.width) or one_unit or units
        for label, unit in zip(names, units, strict=True):
            channel = Channel(label, unit, rate, length)
            if _is_clock(name, matrix):
                channel.left_out, channel.numbered = TIME, False
            elif is_status(_leaf(label)):
                channel.left_out = STATUS
            elif name != main and not stacked:
                channel.left_out = "another variable"
            channels.append(channel)
    if not _texts(details, _LABELS_NAME, matrices[main].width):
        own_rate, remarks = mark_array(channels[: matrices[main].width], matrices[main])
        notes += remarks
        for channel in channels:
            channel.rate = rate or own_rate

    def blocks(positions: list[int]) -> Iterator[Block]:
        step = block_rows(len(channels))
        for start in range(0, length, step):
            stop = min(start + step, length)
            parts = [matrix.rows(start, stop) for matrix in aligned.values()]
            yield np.hstack(parts, dtype=np.float64).take(positions, axis=1)

    notes += filter(None, [matrices[main].note])
    if others := [name for name in matrices if name not in aligned]:
        notes.append(f"Read {main}, and left out {listing(others)} (of another length).")
    return Contents(channels, blocks, notes)


def _leaf(name: str) -> str:
    return re.sub(r"\{\d+\}", "", name).rpartition(".")[2].lower()


def _one_rate(name: str, matrix: Matrix) -> float | None:
    """From a vector with each channel's rate, if all are alike."""
    if not _RATE_NAME.fullmatch(_leaf(name)) or min(matrix.width, matrix.length) > 1:
        return None
    values = np.unique(matrix.rows(0, min(matrix.length, block_rows(1))))
    return float(values[0]) if len(values) == 1 else None


def _is_clock(name: str, matrix: Matrix) -> bool:
    if matrix.width > 1 or not is_time_name(_leaf(name)):
        return False
    return bool(np.all(np.diff(_first_values(matrix)) >= 0))


def _first_values(matrix: Matrix) -> Block:
    return matrix.rows(0, min(matrix.length, block_rows(1)))[:, 0].astype(np.float64)


def _rank(name: str, matrix: Matrix) -> int:
    """The largest array is the recording, unless a table of like size is named as one."""
    is_named = matrix.width > 1 and _leaf(name) in _SIGNAL_NAMES
    return matrix.length * matrix.width * (10 if is_named else 1)


def _rate(
    aligned: dict[str, Matrix], details: dict[str, NDArray[Any]]
) -> tuple[float | None, list[str]]:
    scalars = {
        name: float(value.item())
        for name, value in details.items()
        if value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < math.inf
    }
    # A bare "rate" may be the rate of something else.
    for name in sorted(scalars, key=lambda name: _leaf(name) == "rate"):
        if _RATE_NAME.fullmatch(_leaf(name)):
            return scalars[name], []
    for name in filter(lambda name: _INTERVAL_NAME.fullmatch(_leaf(name)), scalars):
        unit = _texts(details, re.compile(f"{_leaf(name)}_?units?"), 1)
        if rate := rate_from_interval(scalars[name], "".join(unit)):
            return rate, []
    for name, matrix in aligned.items():
        if _is_clock(name, matrix):
            return rate_from_times(_first_values(matrix), _leaf(name))
    return None, []


def _texts(details: dict[str, NDArray[Any]], pattern: re.Pattern[str], count: int) -> list[str]:
    for name, value in details.items():
        if pattern.fullmatch(_leaf(name)) and value.dtype.kind in "US" and value.size == count:
            texts = value.ravel().tolist()
            return [
                (text.decode(errors="replace") if isinstance(text, bytes) else text).strip()
                for text in texts
            ]
    return []
