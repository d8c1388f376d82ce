"""PhysioNet's WFDB records, through wfdb."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from suresep._support.extras import require
from suresep.files._contents import (
    STATUS,
    Block,
    Channel,
    Contents,
    FileError,
    block_rows,
    check_listed,
    check_promise,
    is_status,
    sibling,
)

_MAX_HEADER_BYTES = 2**22
_BITS = {"8": 8, "80": 8, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32, "212": 12}
_BITS |= {"310": 10, "311": 10}  # the FLAC formats have no fixed size
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_RECORD_LINE = re.compile(r"[^\s/]+(/\d+)?\s+(\d+)(\s+[\d.]+(/\S+)?(\s+\d+(\s.*)?)?)?")
_SIGNAL_LINE = re.compile(
    rf"\S+\s+\d+(x\d+)?(:\d+)?(\+\d+)?(\s+{_NUMBER}(\(-?\d+\))?(/\S*)?(\s.*)?)?"
)


def named_files(header: Path) -> list[str]:
    """The signal files and segment headers that a header lists, in lower case."""
    try:
        lines = _lines(header)
    except OSError:
        return []
    names = [line.split()[0].lower() for line in lines]
    suffix = ".hea" if names and "/" in names[0] else ""
    return [name + suffix for name in names[1:]]


def header_of(path: Path) -> Path | None:
    """The WFDB header that describes this signal file, if there is one."""
    if path.suffix.lower() not in (".dat", ".mat"):
        return None
    header = sibling(path, path.stem + ".hea")
    return header if header and path.name.lower() in named_files(header) else None


def open_wfdb(path: Path) -> Contents:
    wfdb = require("wfdb", "files", "Reading WFDB")
    _check_syntax(path)
    files = {path.stem + ".hea": path}
    with _record_name(path, files) as name:
        record = wfdb.rdheader(name)
    parts = [record]
    if isinstance(record, wfdb.MultiRecord):
        files |= _found(path, [f"{name}.hea" for name in record.seg_name if name != "~"])
        with _record_name(path, files) as name:
            parts = [part for part in wfdb.rdheader(name, rd_segments=True).segments if part]
    for part in parts:
        files |= _found(path, [name for name in part.file_name if name != "~"])
    held = [_length(part, files) for part in parts]
    length = record.sig_len or held[0]
    # wfdb cannot start in the middle of a record of differences, or of one of unstated length.
    seekable = record.sig_len and not any("8" in part.fmt for part in parts)

    def blocks(positions: list[int]) -> Iterator[Block]:
        step = 4 * block_rows(sum(parts[0].samps_per_frame)) if seekable else length
        with _record_name(path, files) as name:
            for start in range(0, length, step):
                stop = min(start + step, length) if seekable else None
                piece = wfdb.rdrecord(name, start, stop, smooth_frames=False)
                frames = piece.sig_len
                yield np.column_stack(
                    [piece.e_p_signal[at].reshape(frames, -1).mean(axis=1) for at in positions]
                )

    channels, notes = _channels(parts[0], float(record.fs), length)
    if parts[0] is record:
        for channel, line in zip(channels, _lines(path)[1:], strict=False):
            # wfdb drops what is not ASCII, which would turn µV into V.
            if unit := re.match(r"\S+\s+\S+\s+[^\s/]+/(\S+)", line):
                channel.unit = unit[1]
    return Contents(channels, blocks, notes, list(files.values()))


def _lines(header: Path) -> list[str]:
    with header.open(encoding="utf-8-sig", errors="replace") as file:
        lines = [line.strip() for line in file.read(_MAX_HEADER_BYTES).split("\n")]
    return [line for line in lines if line and not line.startswith("#")]


def _check_syntax(path: Path) -> None:
    """wfdb puts a default in place of each field that it cannot parse."""
    first, *rest = _lines(path) or [""]
    match = _RECORD_LINE.fullmatch(first)
    if not match or path.stat().st_size > _MAX_HEADER_BYTES:
        raise FileError("it does not start as a WFDB header does. Copy or export it again.")
    if int(match[2]) == 0:
        raise FileError("it lists no signals. Give the header of a record that has some.")
    check_listed(int(match[2]))
    if not match[1]:
        sound = sum(bool(_SIGNAL_LINE.fullmatch(line)) for line in rest)
        check_promise(int(match[2]), sound, "lines that describe a signal")


def _found(header: Path, names: list[str]) -> dict[str, Path]:
    files = {}
    for name in dict.fromkeys(names):
        if not (file := sibling(header, name)):
            raise FileError(f"it needs {name}, which is missing. Put that in the same folder.")
        files[name] = file
    return files


@contextmanager
def _record_name(header: Path, files: dict[str, Path]) -> Iterator[str]:
    """The name by which wfdb finds the record.

    It needs links where a file's case differs, or where it would take '::' for part of a URL.
    """
    record = str(header.absolute().with_suffix(""))
    if "::" not in record and all((header.parent / name).is_file() for name in files):
        yield record
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            Path(folder, name).symlink_to(file.absolute())
        yield str(Path(folder, header.stem))


def _length(record: Any, files: dict[str, Path]) -> int:
    """The frames that the signal files hold, which must be all that the header promises."""
    frame_bits: Counter[str] = Counter()
    for name, code, count in zip(record.file_name, record.fmt, record.samps_per_frame, strict=True):
        if name in files and code in _BITS:
            frame_bits[name] += _BITS[code] * count
    lengths = []
    for name, bits in frame_bits.items():
        offset = record.byte_offset[record.file_name.index(name)] or 0
        lengths.append((files[name].stat().st_size - offset) * 8 // bits)
        check_promise(record.sig_len or 0, lengths[-1], f"samples in {name}")
    return min(lengths, default=0)


def _channels(record: Any, rate: float, length: int) -> tuple[list[Channel], list[str]]:
    channels, notes = [], []
    for at, count in enumerate(record.samps_per_frame):
        name = record.sig_name[at] or f"ch{at}"
        left_out = STATUS if is_status(name) else ""
        channels.append(Channel(name, record.units[at] or "", rate or None, length, left_out))
        if count > 1:
            notes.append(f"Averaged the {count} samples a frame of {name}, to {rate:g} Hz.")
    return channels, notes
