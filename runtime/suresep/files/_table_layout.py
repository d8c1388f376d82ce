"""Work out from its first lines how a text table is laid out."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from suresep.files._cells import is_missing, is_number
from suresep.files._clocks import is_index_name, is_stamp, is_time_name
from suresep.files._contents import MAX_CHANNELS, FileError, too_many_channels

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a space stands for any run of blanks
_SPARE_COLUMNS = 8  # for time, index and markers
_COMMENT = re.compile(r"\s*(#+|%+|//|```|~~~)")
_UNIT = re.compile(
    r"[kmuµμnpf]?(v|volts?|a|t|s|sec|g|hz|pa|ohms?)|(milli|micro)?(volts?|seconds?)|min|mmhg|bpm|db"
    r"|%|°c|degc?|counts?|adu|a\.?u\.?|lsb|m/s(\^?2|²)?|mm|cm|m|n|hh:mm:ss\.mmm",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"[(\[]([^(\[]*)[)\]]$")


@dataclass
class TableLayout:
    separator: str
    first_line: int  # 0-based, of the data
    names: list[str]  # "" where there is none
    units: list[str]
    required: int  # the cells that each row must have
    text_columns: set[int]
    header: list[str]  # as it is written, to know it if it comes again
    preamble: list[str]  # the title and comment lines


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not is_missing(re.split(r"[\s,;|]", line.strip())[0])


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def find_layout(lines: list[str]) -> TableLayout:
    filled = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    separator = _separator(_sample(filled, 12))
    rows = [split(line, separator) for line in _sample(filled, 60)]
    rows = [row for row in rows if any(map(is_number, row))]
    if not rows:
        raise FileError(
            "it has no rows of numbers. Save one row a sample, with commas, semicolons or tabs "
            "between the channels."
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
    headers = _header_lines(lines[:first], separator, numeric, width)
    names, units, used = _names_and_units(headers)
    header = names
    if headers and not is_comment(lines[max(headers)]):
        first = max(headers) + 1
    if len(names) == width - 1 and required == width:  # R gives its row names no heading
        names = ["", *names]
    width = max(width, len(names))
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
        preamble=[line for at, line in enumerate(lines[:first]) if at not in used and line.strip()],
    )


def _sample(lines: list[str], count: int) -> list[str]:
    """Lines spread over the later part, where the data is, and few of them if they are long."""
    later = lines[len(lines) // 2 :] if len(lines) > 8 else lines
    if later and len(later[0]) > 2**15:
        count = 3
    return later[:: max(1, len(later) // count)]


def _is_numeric(cells: tuple[str, ...]) -> bool:
    return sum(map(is_number, cells)) >= max(1, sum(map(is_text, cells)))


def _separator(lines: list[str]) -> str:
    lines = [line[:4096] for line in lines]
    if all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in lines) and any(
        re.search(r",0\d|-0,", line) for line in lines
    ):
        return ";"  # one column with decimal commas: no whole number is written 05 or -0
    scores = {}
    for separator in _SEPARATORS:
        rows = [split(line, separator) for line in lines]
        numbers = [sum(map(is_number, row)) for row in rows]
        words = [sum(is_text(cell) and not is_stamp(cell) for cell in row) for row in rows]
        clean = sum(
            len(row) > 1 and good > 0 and not bad
            for row, good, bad in zip(rows, numbers, words, strict=True)
        )
        if 2 * clean > len(rows):
            return separator
        scores[separator] = (
            sum(map(bool, numbers)),
            sum(good - bad for good, bad in zip(numbers, words, strict=True) if good),
        )
    return max(scores, key=lambda separator: scores[separator])


def _first_data_line(
    lines: list[str], separator: str, numeric: list[int], rows: list[list[str]]
) -> int:
    for at, line in enumerate(lines):
        row = split(line, separator)
        if is_comment(line) or len(row) <= numeric[-1]:
            continue
        cells = [row[column] for column in numeric]
        if sum(map(is_number, cells)) > sum(map(is_text, cells)) or _is_gap(cells):
            return at + _is_numbered_header(row, rows)
    raise FileError("its rows differ too much to be a table. Save one row a sample.")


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


def _header_lines(
    lines: list[str], separator: str, numeric: list[int], width: int
) -> dict[int, list[str]]:
    """The last lines above the data that have a cell for each column, by their position."""
    headers: dict[int, list[str]] = {}
    for at in reversed(range(len(lines))):
        line = lines[at]
        if not re.search(r"[^\s,;|\"=+:-]", line):  # empty, or a rule
            continue
        commented = is_comment(line) and not re.match(r"#[,;\t]", line)
        row = _header_cells(_COMMENT.sub("", line, 1) if commented else line, separator, width)
        named = sum(bool(row[column]) for column in numeric if column < len(row))
        if commented:
            fits = len(row) == width and not re.search(r"[=:]", line) and width > 1
        else:
            fits = len(row) >= max(numeric[-1], min(2, width)) and 2 * named >= len(numeric)
            fits = fits and not (row[0].endswith((":", "=")) or line.startswith("sep="))
            fits = fits or (len(row) == width and not headers and _are_units(row))
        if fits:
            headers[at] = row
        elif headers and not commented:
            break
    return dict(sorted(headers.items()))


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    row = split(line, separator)
    if separator == " " and len(row) != width:  # names with spaces, or with commas between them
        for pattern in (r"\s*\t\s*|\s{2,}", r"\s+(?![\s(\[])", r"\s*[,;]\s*"):
            if len(cells := re.split(pattern, line.strip())) == width:
                return cells
        return row if len(row) == width - 1 and line.lstrip().startswith('"') else []
    return row


def _names_and_units(headers: dict[int, list[str]]) -> tuple[list[str], list[str], list[int]]:
    """Names, units, and the lines that gave them."""
    used = list(headers)[-2:]
    rows = [[_unquoted(cell) for cell in headers[at]] for at in used]
    if not rows:
        return [], [], []
    if len(rows) == 2 and _are_units(rows[1]):
        return rows[0], [cell.strip("()[]") for cell in rows[1]], used
    bracketed = [_BRACKETED.search(name) for name in rows[-1]]
    units = [match[1] if match and _UNIT.fullmatch(match[1]) else "" for match in bracketed]
    return rows[-1], units, used[-1:]


def _are_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip("-")]
    known = sum(bool(_UNIT.fullmatch(cell) or _BRACKETED.match(cell)) for cell in cells)
    return 2 * known > len(cells)


def _unquoted(name: str) -> str:
    """Without PhysioNet's quotes, or the apostrophe that keeps a name text in a spreadsheet."""
    return name[1:].removesuffix("'") if name.startswith("'") else name
