"""Text tables as people save them.

A table is parsed once, when it is opened, into a temporary file. So its length, its faults and its
empty columns are known from the start, and a second pass is cheap.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from suresep._support.text import counted, shortened
from suresep.files._clocks import is_stamp
from suresep.files._columns import (
    assumption_note,
    mark_board,
    mark_clocks,
    mark_last_marker,
    mark_old_openbci,
)
from suresep.files._contents import (
    EMPTY,
    INDEX,
    TEXT,
    TIME,
    Block,
    Channel,
    Contents,
    FileError,
    cut_short,
)
from suresep.files._devices import is_status
from suresep.files._matrix import Matrix, Scratch, orientation_note, stored_blocks, stored_matrix
from suresep.files._table.cells import is_number, is_wrapped_number
from suresep.files._table.layout import TableLayout, find_layout
from suresep.files._table.lines import is_comment, open_text, text_batches
from suresep.files._table.rates import find_rates, find_start, take_rate_column
from suresep.files._table.rows import RowParser
from suresep.files._table.texts import Texts

_FOOTER_LINES = 200  # the last, among which the table may end
_CLOCK_VALUES = 2**19  # enough to know a time or index column by
_SETTINGS, _RAGGED = "settings", "only in some rows"


def open_table(path: Path) -> Contents:
    with open_text(path) as file:
        return table_contents(text_batches(file))


def table_contents(batches: Iterator[str]) -> Contents:
    head = next(batches).split("\n")
    layout = find_layout(head)
    parser, notes = RowParser(layout), _preamble_notes(layout)
    matrix = _parse(
        parser, _first_table(chain(["\n".join(head[layout.first_line :])], batches), layout, notes)
    )
    notes += parser.notes()
    if matrix.length < (promised := layout.dialect.n_rows):
        notes.append(f"{cut_short(counted(matrix.length, 'row'))} Its header lists {promised}.")
    channels, rows = _channels(layout, parser), _first_rows(matrix)
    _mark_stamps(channels, rows)
    mark_clocks(channels, rows)
    board_rate, assumed = _mark_without_header(channels, layout, rows)
    _name_and_number(channels)
    clocks = [at for at, channel in enumerate(channels) if channel.left_out in (TIME, INDEX)]
    for at in clocks:
        if at in parser.faults:  # the line may be a remark or a total, and no sample at all
            raise FileError(parser.faults[at])

    if parser.empty_rows and clocks:  # a missing sample would still have its time
        matrix = _without_rows(matrix, parser.empty_rows)
        rows = _first_rows(matrix)
        notes.append(f"Left out {counted(len(parser.empty_rows), 'empty row')}.")
    elif parser.empty_rows:
        notes.append(f"Took {counted(len(parser.empty_rows), 'empty row')} as missing samples.")
    column_rate = take_rate_column(channels, rows)
    layout.dialect.rate = layout.dialect.rate or board_rate or column_rate
    rates, rate_notes = find_rates(channels, layout, rows, parser.mark)
    lengths = _lengths(rates, matrix)
    for channel, rate in zip(channels, rates, strict=True):
        channel.rate, channel.length = rate, lengths[rate]
    if not any(layout.names):
        width = sum(not channel.left_out for channel in channels)
        notes += filter(None, [orientation_note(matrix.length, width, turned=False)])
        assumed = assumed or assumption_note(channels, rows)

    def blocks(positions: list[int]) -> Iterator[Block]:
        return stored_blocks(replace(matrix, length=channels[positions[0]].length), positions)

    return Contents(
        channels, blocks, notes + assumed + rate_notes, start=find_start(channels, layout, rows)
    )


def _first_table(batches: Iterator[str], layout: TableLayout, notes: list[str]) -> Iterator[str]:
    for text in batches:
        lines = text.split("\n") if layout.dialect.ends else []
        if (end := layout.dialect.end_of_table(lines)) < len(lines):
            title = shortened(lines[end].strip(",;\t "))
            notes.append(f"Left out the tables after its first, from {title!r}.")
            yield "\n".join([*lines[:end], ""])
            return
        yield text


def _parse(parser: RowParser, batches: Iterator[str]) -> Matrix:
    scratch = Scratch()

    def store(text: str) -> None:
        block = parser.parse(text)
        try:
            scratch.file.write(block.ravel().data)
        except OSError as error:
            raise FileError(
                f"its numbers do not fit in the temporary folder ({error.strerror}). "
                "Free some space, or set TMPDIR to another folder."
            ) from error

    held: list[str] = []
    for text in batches:
        held = "\n".join([*held, text]).rsplit("\n", _FOOTER_LINES)
        if len(held) > _FOOTER_LINES:
            store(held.pop(0))
    if last := parser.without_footer(held, ends_with_newline=not held[-1]):
        store("\n".join(last))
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
        channel = Channel(name, unit, fault=parser.faults.get(at, ""), kind=layout.kinds[at])
        if at in parser.text_columns or channel.fault:
            is_comment_cell = layout.dialect.has_comments
            channel.spell = (
                partial(_comments, parser.texts) if is_comment_cell else parser.texts.spell
            )
        if at in layout.dialect.settings_columns:
            channel.left_out, channel.spell = _SETTINGS, None
            channel.fault = f"column {at + 1} holds settings. Choose other channels."
        elif at in layout.ragged:
            channel.left_out = _RAGGED
        elif at in layout.times:
            unit = name.lower() or "s"
            channel.name, channel.unit, channel.left_out = "Time", unit, TIME
        elif at in parser.text_columns or (channel.fault and not parser.has_numbers[at]):
            cell = layout.example[at] if at < len(layout.example) else ""
            if is_wrapped_number(cell) and not is_number(cell) and not is_status(name):
                channel.fault = (
                    f"column {at + 1} has cells such as {shortened(cell)!r}. "
                    "Leave only the numbers in them, or choose other channels."
                )
            else:
                channel.left_out = TEXT
                channel.fault = f"column {at + 1} holds text, not numbers. Choose other channels."
        elif not parser.has_numbers[at]:
            is_spacer = bool(layout.header or layout.dialect.settings_columns) and not name
            if is_spacer or not filled[0] < at < filled[-1]:
                channel.left_out = EMPTY
        channels.append(channel)
    return channels


def _comments(texts: Texts, values: Block) -> list[str]:
    """Without the mark that says which channel each is on."""
    return [re.sub(r"(^| )#[*\d]+ ", r"\1", text) for text in texts.spell(values)]


def _mark_stamps(channels: list[Channel], rows: Block) -> None:
    """Mark the columns of dates and times of day."""
    for channel, values in zip(channels, rows[:20].T, strict=True):
        cells = channel.spell(values) if channel.left_out == TEXT and channel.spell else []
        if 2 * sum(map(is_stamp, cells)) > len(values):
            channel.left_out = TIME


def _mark_without_header(
    channels: list[Channel], layout: TableLayout, rows: Block
) -> tuple[float | None, list[str]]:
    """A known board's rate, and a note that names it. pandas' numerals are no names."""
    if not all(name.isdecimal() for name in layout.names if name):
        return None, []
    mark_old_openbci(channels, layout.above)
    mark_last_marker(channels, rows)
    first = int(layout.names[:2] == ["", "0"])
    last_stop = min(layout.required + 1, len(channels))  # the last column may be empty
    stops = range(layout.required, last_stop + 1)
    found = (mark_board(channels[first:stop], rows[:, first:stop]) for stop in stops)
    return next((board for board in found if board[1]), (None, []))


def _name_and_number(channels: list[Channel]) -> None:
    number = 0
    for at, channel in enumerate(channels):
        channel.numbered = channel.left_out not in (TIME, INDEX, TEXT, EMPTY, _SETTINGS)
        channel.name = channel.name or (f"ch{number}" if channel.numbered else f"column {at + 1}")
        number += channel.numbered


def _lengths(rates: list[float | None], matrix: Matrix) -> dict[float | None, int]:
    """The samples at each rate. With several, the columns of the slower ones end early."""
    if len(set(rates)) == 1:
        return {rates[0]: matrix.length}
    lengths, start = dict.fromkeys(rates, 0), 0
    for block in stored_blocks(matrix, list(range(matrix.width))):
        for rate, column in zip(rates, block.T, strict=True):
            if len(filled := np.flatnonzero(~np.isnan(column))):
                lengths[rate] = max(lengths[rate], start + int(filled[-1]) + 1)
        start += len(block)
    return lengths


def _first_rows(matrix: Matrix) -> Block:
    return matrix.rows(0, min(matrix.length, _CLOCK_VALUES // matrix.width))


def _preamble_notes(layout: TableLayout) -> list[str]:
    titles = [line for line in layout.preamble if not is_comment(line)]
    if not titles:
        return []
    first = shortened(titles[0].strip(",;\t "))
    return [f"Left out {counted(len(titles), 'line')} above the table, from {first!r}."]
