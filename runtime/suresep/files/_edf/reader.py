"""Read EDF and BDF some records at a time, with the decoder that the writers use."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from suresep.files._contents import Block, Channel, Contents, FileError, decoded
from suresep.files._edf.annotations import annotations, start_time
from suresep.files._edf.layout import Fields, Layout, ranges, read_layout
from suresep.files._edf.samples import digital, physical, unpacked

_TRIGGER_CODES = 2**16  # in BioSemi's Status. The higher bits describe the amplifier


def open_edf(path: Path) -> Contents:
    layout = read_layout(path)
    ordinary = layout.ordinary
    if not ordinary:
        raise FileError("it holds only annotations. Give the file that has the signals.")
    duration = float(layout.fields["duration"].replace(",", "."))
    if not 0 < duration < math.inf:
        raise FileError(f"its records last {duration:g} s. Copy or export it again.")

    def blocks(positions: list[int]) -> Iterator[Block]:
        signals = [ordinary[position] for position in positions]
        for records in layout.records(path):
            parts = layout.split(records)
            steps = [
                (layout.signals[at], unpacked(parts[at], layout.sample_bytes)) for at in signals
            ]
            yield np.column_stack([physical(s, x) if ranges(s) else x for s, x in steps])

    channels = [_channel(layout, at, number, duration) for number, at in enumerate(ordinary)]
    notes = list(layout.repairs)
    if layout.fields["reserved"][3:5] == "+D":
        notes.append("It is marked as discontinuous. Joined its records across any gaps.")
    read_annotations = partial(annotations, path, layout, duration)
    return Contents(channels, blocks, notes, [], read_annotations, start_time(path, layout))


def _channel(layout: Layout, at: int, number: int, duration: float) -> Channel:
    signal = layout.signals[at]
    name, unit = (decoded(signal[field].encode("latin-1")) for field in ("label", "unit"))
    samples = int(signal["samples"])
    rate = float(f"{samples / duration:.12g}")
    channel = Channel(name or f"ch{number}", unit, rate, samples * layout.n_records)
    if not ranges(signal):
        channel.left_out = "no valid range in the header, so not calibrated"
    elif layout.sample_bytes == 3 and name.lower() == "status":
        channel.codes = partial(_biosemi_triggers, signal)
    return channel


def _biosemi_triggers(signal: Fields, values: Block) -> Block:
    return digital(signal, values) % _TRIGGER_CODES
