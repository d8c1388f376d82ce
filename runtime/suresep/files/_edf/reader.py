"""EDF and BDF, decoded by edfio some records at a time, since it would hold a whole BDF."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from suresep._support.extras import require
from suresep._support.text import counted
from suresep.files._contents import STATUS, Block, Channel, Contents, FileError, is_status
from suresep.files._edf.layout import RANGE_FIELDS, Fields, Layout, ranges, read_layout


def open_edf(path: Path) -> Contents:
    edfio = require("edfio", "files", f"Reading {path.suffix}")
    layout = read_layout(path)
    if not layout.ordinary:
        raise FileError("it holds only annotations. Give the file that has the signals.")
    for fields in (layout.fields, *layout.signals):
        # Some recorders write decimal commas, for which edfio would drop the calibration.
        for name in fields.keys() & {"duration", *RANGE_FIELDS}:
            fields[name] = fields[name].replace(",", ".")
    duration = float(layout.fields["duration"])
    if not 0 < duration < math.inf:
        raise FileError(f"its records last {duration:g} s. Copy or export it again.")
    decode = edfio.read_bdf if layout.sample_bytes == 3 else edfio.read_edf

    def blocks(positions: list[int]) -> Iterator[Block]:
        for records in layout.records(path):
            signals = decode(layout.header(len(records)) + records.tobytes()).signals
            yield np.column_stack([signals[at].data for at in positions])

    channels = [
        _channel(layout.signals[at], number, duration, layout.n_records)
        for number, at in enumerate(layout.ordinary)
    ]
    return Contents(channels, blocks, _notes(layout, path.stat().st_size))


def _channel(signal: Fields, number: int, duration: float, n_records: int) -> Channel:
    name, samples = _text(signal["label"]) or f"ch{number}", int(signal["samples"])
    rate = float(f"{samples / duration:.12g}")
    channel = Channel(name, _text(signal["unit"]), rate, samples * n_records)
    if is_status(name):
        channel.left_out = STATUS
    elif not ranges(signal):
        channel.left_out = "no valid range in the header, so not calibrated"
    return channel


def _text(field: str) -> str:
    """Headers should be ASCII, but UTF-8 and Latin-1 are both found."""
    try:
        return field.encode("latin-1").decode().strip()
    except UnicodeDecodeError:
        return field.strip()


def _notes(layout: Layout, size: int) -> list[str]:
    notes = []
    if layout.fields["reserved"][3:5] == "+D":
        notes.append("It is marked as discontinuous. Joined its records across any gaps.")
    if spare := size - layout.header_bytes - layout.n_records * sum(layout.signal_bytes):
        notes.append(f"Left out {counted(spare, 'byte')} after the last record that it lists.")
    return notes
