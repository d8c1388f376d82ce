"""Biopac's AcqKnowledge files, through bioread."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from suresep._support.extras import require
from suresep.files._contents import (
    Annotation,
    Block,
    Channel,
    Contents,
    FileError,
    block_rows,
    check_listed,
    check_loadable,
    check_promise,
)


def open_acqknowledge(path: Path) -> Contents:
    bioread = require("bioread", "formats", "Reading AcqKnowledge")
    logging.getLogger("bioread").setLevel(logging.CRITICAL)  # it prints what it then ignores
    with path.open("rb") as file:
        reader = bioread.reader_for_streaming(file)
    if reader.datafile is None or reader.data_length is None:
        raise FileError("its header is damaged, or not AcqKnowledge's. Copy or export it again.")
    check_listed(len(reader.datafile.channels))
    check_promise(reader.data_length, path.stat().st_size - reader.data_start_offset)
    check_loadable(sum(channel.data_length for channel in reader.datafile.channels))
    with path.open("rb") as file:
        loaded = bioread.read(file)
    stored = loaded.channels
    # Channels of one rate may differ by a sample, where the recording stopped within a frame.
    lengths = {
        one.frequency_divider: min(
            len(other.raw_data)
            for other in stored
            if other.frequency_divider == one.frequency_divider
        )
        for one in stored
    }
    channels = [
        Channel(
            one.name.strip() or f"ch{at}",
            one.units.strip(),
            one.samples_per_second,
            lengths[one.frequency_divider],
        )
        for at, one in enumerate(stored)
    ]

    def blocks(positions: list[int]) -> Iterator[Block]:
        step, length = block_rows(len(stored)), channels[positions[0]].length
        chosen = [stored[at] for at in positions]
        for start in range(0, length, step):
            rows = slice(start, min(start + step, length))
            yield np.column_stack(
                [
                    one.raw_data[rows] * float(one.raw_scale_factor) + one.raw_offset
                    for one in chosen
                ]
            )

    markers = loaded.event_markers
    notes = ["Its markers are damaged or cut off."] if markers is None else []
    rate = loaded.samples_per_second
    found = [Annotation(one.sample_index / rate, 0, one.text or "marker") for one in markers or []]
    start = next((one.date_created_utc for one in markers or [] if not one.sample_index), None)
    return Contents(channels, blocks, notes, [], lambda: found, start)
