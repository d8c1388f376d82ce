"""Work out from its first lines how a text table is laid out."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from suresep.files._clocks import is_index_name, is_stamp, is_time_name
from suresep.files._contents import MAX_CHANNELS, FileError, too_many_channels
from suresep.files._table.cells import is_number, is_text, number
from suresep.files._table.header import header_lines, names_and_units
from suresep.files._table.lines import is_comment, is_rule, split

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a space stands for any run of blanks
_MAX_COLUMNS = 1024  # with text and empty ones
_SPARE_COLUMNS = 8  # for time, index and markers
# Text with a number inside, which another separator would have set free.
_UNSPLIT = re.compile(r"^N[\s,;|]|[\s,;|]N[\s,;|]|,N$".replace("N", r"[-+.\d][-+.\deE]*"))


@dataclass
class TableLayout:
    separator: str
    first_line: int  # 0-based, of the data
    names: list[str]  # "" where there is none
    units: list[str]
    required: int  # the cells that each row must have
    text_columns: set[int]
    header: list[str]  # as it is written, to know it if it comes again
    example: list[str]  # a row of data
    preamble: list[str]  # the title and comment lines


def find_layout(lines: list[str]) -> TableLayout:
    filled = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    separator = _separator(_sample(filled, 12))
    rows = [split(line, separator) for line in _sample(filled, 60)]
    rows = [row for row in rows if any(map(is_number, row))]
    if not rows:
        raise FileError(
            "it has no rows of numbers near its start. Save one row a sample, with commas, "
            "semicolons or tabs between the channels."
        )
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda size: (counts[size], size))
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    numeric = [at for at, cells in enumerate(columns) if _is_numeric(cells)]
    if len(numeric) > MAX_CHANNELS + _SPARE_COLUMNS:
        raise too_many_channels(len(numeric), "Save one row a sample, and fewer columns.")
    if not numeric:
        raise FileError("it has no column of numbers. Save one row a sample, a column a channel.")
    required = numeric[-1] + 1

    first = _first_data_line(lines, separator, numeric, rows)
    headers = header_lines(lines[:first], separator, numeric, width)
    names, units, used = names_and_units(headers)
    header = names
    if headers and not is_comment(lines[max(headers)]):
        first = max(headers) + 1
        while is_rule(lines[first]):
            first += 1
    if len(names) == width - 1 and required == width and _has_row_names(names, columns):
        names, units = ["", *names], ["", *units]
    if separator == "," and len(header) < width and first > 0:
        _check_commas(split(lines[first - 1], ","), columns)
    width = max(width, len(names))
    if width > _MAX_COLUMNS:
        raise FileError(f"it has {width} columns, and the limit is {_MAX_COLUMNS}. Save fewer.")
    return TableLayout(
        separator=separator,
        first_line=first,
        names=names + [""] * (width - len(names)),
        units=(units + [""] * width)[:width],
        required=required,
        text_columns={
            at for at, cells in enumerate(columns) if at not in numeric and any(map(is_text, cells))
        },
        header=header,
        example=[cells[-1] for cells in columns],
        preamble=[
            line for at, line in enumerate(lines[:first]) if at not in used and not is_rule(line)
        ],
    )


def _sample(lines: list[str], count: int) -> list[str]:
    """Lines spread over the later part, where the data is, and few of them if they are long."""
    later = lines[len(lines) // 2 :] if len(lines) > 8 else lines
    if later and len(later[0]) > 2**15:
        count = 3
    return later[:: max(1, len(later) // count)]


def _is_numeric(cells: tuple[str, ...]) -> bool:
    return sum(map(is_number, cells)) >= max(1, sum(map(is_text, cells)))


def _has_row_names(names: list[str], columns: list[tuple[str, ...]]) -> bool:
    """R writes a first column that has no heading."""
    if not names:
        return False
    if (is_time_name(names[0]) or is_index_name(names[0])) and not _ascends(columns[1]):
        return False
    first = columns[0]
    return (_ascends(first) and "".join(first).isdecimal()) or not _is_numeric(first)


def _ascends(cells: tuple[str, ...]) -> bool:
    values = [number(cell.replace(",", "."), ".") or 0.0 for cell in cells]
    return all(low < high for low, high in pairwise(values))


def _check_commas(heading: list[str], columns: list[tuple[str, ...]]) -> None:
    """Refuse 1,5,2,5 under the heading a,b."""
    whole = all(cell.lstrip("-").isdecimal() for cells in columns for cell in cells)
    fractions = [max(map(len, cells)) for cells in columns[1:] if "-" not in "".join(cells)]
    spare = len(columns) - len(heading)
    is_heading = all(map(is_text, heading)) and not is_comment(heading[0])
    if len(heading) == 1:  # more often a title
        is_heading = is_heading and fractions == [1]
    elif spare == 1 and _has_row_names(heading, columns):
        return
    if whole and is_heading and 0 < spare <= min(len(heading), len(fractions)):
        raise FileError(
            f"its rows have {len(columns)} cells under a header of {len(heading)}, as if commas "
            "marked decimals too. Save it with decimal points, or name every column."
        )


def _separator(lines: list[str]) -> str:
    lines = [line[:4096] for line in lines]
    if all(re.fullmatch(r"\s*-?(0|[1-9]\d*)(,\d+)?\s*", line) for line in lines) and any(
        re.search(r",0\d|-0,", line) for line in lines
    ):
        return ";"  # one column with decimal commas: no whole number is written 05 or -0
    scores = {}
    for separator in _SEPARATORS:
        clean = with_numbers = balance = 0
        for row in (split(line, separator) for line in lines):
            if numbers := sum(map(is_number, row)):
                words = [cell for cell in row if is_text(cell) and not is_stamp(cell)]
                clean += len(row) > 1 and not any(map(_UNSPLIT.search, words))
                with_numbers += 1
                balance += numbers - len(words)
        if 2 * clean > len(lines):
            return separator
        scores[separator] = with_numbers, balance
    return max(scores, key=lambda separator: scores[separator])


def _first_data_line(
    lines: list[str], separator: str, numeric: list[int], rows: list[list[str]]
) -> int:
    stamped = [at for at, cell in enumerate(rows[-1]) if is_stamp(cell)]
    for at, line in enumerate(lines):
        row = split(line, separator)
        if is_comment(line) or len(row) <= numeric[-1]:
            continue
        cells = [row[column] for column in numeric]
        if sum(map(is_number, cells)) <= sum(map(is_text, cells)) and not _is_gap(cells):
            continue
        cells += [cell for column in stamped for cell in row[column : column + 1]]
        # A line such as "Gain,24,24,24" is a setting if the header is yet to come.
        if any(is_text(cell) and not is_stamp(cell) for cell in cells) and any(
            _is_heading(split(later, separator), numeric) for later in lines[at + 1 : at + 40]
        ):
            continue
        return at + _is_numbered_header(row, rows)
    raise FileError("its rows differ too much to be a table. Save one row a sample.")


def _is_heading(row: list[str], numeric: list[int]) -> bool:
    return len(row) > numeric[-1] and all(is_text(row[column]) for column in numeric)


def _is_gap(cells: list[str]) -> bool:
    return all(cell.lower() in ("nan", "na") for cell in cells)


def _is_numbered_header(row: list[str], rows: list[list[str]]) -> bool:
    """Whether the row labels its columns with numerals, as pandas does by default."""
    if is_time_name(row[0]) or is_index_name(row[0]):
        return all(cell.isdigit() for cell in row[1:]) and rows[-1][0] != row[0]
    labels = row if row[0] else row[1:]
    counts = any(labels == [str(start + at) for at in range(len(labels))] for start in (0, 1))
    others = [cell for other in rows if other != row for cell in other]
    fractions = sum(not cell.lstrip("-").isdigit() for cell in others)
    return counts and len(labels) > 1 and (not row[0] or 2 * fractions > len(others))
