"""Text tables as people save them.

A table is parsed once, when it is opened, into a temporary file. So its length, its faults and its
empty columns are known from the start, and a second pass is cheap.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from suresep._support.text import counted, shortened
from suresep.files._clocks import is_stamp, rate_from_stamps, rate_from_times
from suresep.files._contents import Block, Channel, Contents, FileError
from suresep.files._matrix import Matrix, Scratch, orientation_note, stored_blocks, stored_matrix
from suresep.files._table.cells import is_number, is_wrapped_number
from suresep.files._table.columns import (
    EMPTY,
    INDEX,
    TEXT,
    TIME,
    mark_clocks,
    mark_other_sensors,
    stated_rate,
)
from suresep.files._table.layout import TableLayout, find_layout
from suresep.files._table.lines import is_comment, line_batches, open_text, split
from suresep.files._table.rows import RowParser

_FOOTER_LINES = 50
_CLOCK_VALUES = 2**19  # enough to know a time or index column by


def open_table(path: Path) -> Contents:
    with open_text(path) as file:
        batches = line_batches(file)
        head = next(batches)
        layout = find_layout(head)
        rows = head[layout.first_line :]
        parser = RowParser(layout)
        matrix = _parse(parser, chain([rows], batches))
    channels = _channels(layout, parser)
    stamps = _stamps(channels, layout, rows)
    mark_clocks(channels, _first_rows(matrix))
    mark_other_sensors(channels, layout.preamble)
    _name_and_number(channels)
    clocks = [at for at, channel in enumerate(channels) if channel.left_out in (TIME, INDEX)]
    for at in clocks:
        if at in parser.faults:  # the line may be a remark or a total, and no sample at all
            raise FileError(parser.faults[at])

    notes = _preamble_notes(layout) + parser.notes()
    if parser.empty_rows and clocks:  # a missing sample would still have its time
        matrix = _without_rows(matrix, parser.empty_rows)
        notes.append(f"Left out {counted(len(parser.empty_rows), 'empty row')}.")
    elif parser.empty_rows:
        notes.append(f"Took {counted(len(parser.empty_rows), 'empty row')} as missing samples.")
    rate, rate_notes = _rate(channels, layout, stamps, matrix)
    for channel in channels:
        channel.rate, channel.length = rate, matrix.length
    width = sum(not channel.left_out for channel in channels)
    if not layout.header and (note := orientation_note(matrix.length, width, turned=False)):
        notes.append(note)
    return Contents(channels, partial(stored_blocks, matrix), notes + rate_notes)


def _parse(parser: RowParser, batches: Iterator[list[str]]) -> Matrix:
    scratch = Scratch()

    def store(lines: list[str]) -> None:
        if lines:
            block = parser.parse(lines)
            try:
                scratch.file.write(block.tobytes())
            except OSError as error:
                raise FileError(
                    f"its numbers do not fit in the temporary folder ({error.strerror}). "
                    "Free some space, or set TMPDIR to another folder."
                ) from error

    held: list[str] = []
    for lines in batches:
        store(held[:-_FOOTER_LINES])
        held = held[-_FOOTER_LINES:] + lines
    store(parser.without_footer(held, ends_with_newline=not held or not held[-1]))
    start, stop = parser.trim_empty_rows()
    offset, dtype = 8 * start * parser.width, np.dtype(np.float64)
    return stored_matrix(scratch.read, offset, stop - start, parser.width, dtype, by_row=True)


def _without_rows(matrix: Matrix, rows: list[int]) -> Matrix:
    scratch, start = Scratch(), 0
    unwanted = np.array(rows)
    for block in stored_blocks(matrix, list(range(matrix.width))):
        first, last = np.searchsorted(unwanted, [start, start + len(block)])
        scratch.file.write(np.delete(block, unwanted[first:last] - start, axis=0).tobytes())
        start += len(block)
    length, dtype = matrix.length - len(rows), np.dtype(np.float64)
    return stored_matrix(scratch.read, 0, length, matrix.width, dtype, by_row=True)


def _channels(layout: TableLayout, parser: RowParser) -> list[Channel]:
    filled = np.flatnonzero(parser.has_numbers)
    if not len(filled):
        raise FileError("it holds no samples. Record or export it again.")
    channels = []
    for at, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True)):
        channel = Channel(name, unit, fault=parser.faults.get(at, ""))
        if at in parser.text_columns or (channel.fault and not parser.has_numbers[at]):
            cell = layout.example[at] if at < len(layout.example) else ""
            if is_wrapped_number(cell) and not is_number(cell):
                channel.fault = (
                    f"column {at + 1} has cells such as {shortened(cell)!r}. "
                    "Leave only the numbers in them, or choose other channels."
                )
            else:
                channel.left_out = TEXT
                channel.fault = f"column {at + 1} holds text, not numbers. Choose other channels."
        elif not parser.has_numbers[at]:
            is_spacer = bool(layout.header) and not name
            if is_spacer or not filled[0] < at < filled[-1]:
                channel.left_out = EMPTY
        channels.append(channel)
    return channels


def _stamps(channels: list[Channel], layout: TableLayout, lines: list[str]) -> dict[int, list[str]]:
    """Mark the columns of dates and times of day, and return their first cells."""
    texts = [at for at, channel in enumerate(channels) if channel.left_out == TEXT]
    rows = [split(line, layout.separator) for line in lines if texts and not is_comment(line)]
    rows = [row for row in rows if any(row[1 : layout.required]) or layout.required == 1]
    stamps = {}
    for at in texts:
        cells = [row[at] for row in rows if at < len(row)]
        if 2 * sum(map(is_stamp, cells[:20])) > len(cells[:20]):
            channels[at].left_out, stamps[at] = TIME, cells
    return stamps


def _name_and_number(channels: list[Channel]) -> None:
    number = 0
    for at, channel in enumerate(channels):
        channel.numbered = channel.left_out not in (TIME, INDEX, TEXT, EMPTY)
        channel.name = channel.name or (f"ch{number}" if channel.numbered else f"column {at + 1}")
        number += channel.numbered


def _rate(
    channels: list[Channel], layout: TableLayout, stamps: dict[int, list[str]], matrix: Matrix
) -> tuple[float | None, list[str]]:
    timed, notes = _timed_rate(channels, stamps, matrix)
    stated = stated_rate(layout.preamble)
    if not stated:
        return timed, notes
    if timed and matrix.length > 20 and not 0.8 < timed / stated < 1.25:
        return stated, [f"Took the stated {stated:g} Hz, though its times give {timed:g} Hz."]
    return stated, []


def _timed_rate(
    channels: list[Channel], stamps: dict[int, list[str]], matrix: Matrix
) -> tuple[float | None, list[str]]:
    notes: list[str] = []
    for at, channel in enumerate(channels):
        if channel.left_out != TIME:
            continue
        name = shortened(channel.name)
        if at in stamps:
            rate, notes = rate_from_stamps(stamps[at], name)
        else:
            unit = f" ({channel.unit})" if channel.unit not in name else ""
            rate, notes = rate_from_times(_first_rows(matrix)[:, at], name + unit)
        if rate:
            return rate, notes
    return None, notes


def _first_rows(matrix: Matrix) -> Block:
    return matrix.rows(0, min(matrix.length, _CLOCK_VALUES // matrix.width))


def _preamble_notes(layout: TableLayout) -> list[str]:
    titles = [line for line in layout.preamble if not is_comment(line)]
    if not titles:
        return []
    first = shortened(titles[0].strip(",;\t "))
    return [f"Left out {counted(len(titles), 'line')} above the table, from {first!r}."]
