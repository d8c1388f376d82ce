"""Decode a text file into lines, and split those into cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from suresep.files._contents import FileError
from suresep.files._table.cells import is_missing

COMMENT = re.compile(r"\s*(#+|%+|//|```|~~~)")
_RULE = re.compile(r"[\s,;|\"=+:-]*")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"([^"]|"")*$')
_BATCH_CHARACTERS = 2**19  # also the longest line, and the most that may come above the data
_LINES_IN_A_CELL = 10
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("suresep-windows-1252", _as_windows_1252)


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return path.open(encoding=encoding, errors="replace")
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and start.count(0) < 0.6 * len(start):
            return path.open(encoding=encoding, errors="replace")
    return path.open(encoding="utf-8-sig", errors="suresep-windows-1252")


def text_batches(file: TextIO) -> Iterator[str]:
    """The text in batches of whole lines, less the line end between two batches."""
    pieces = _unpadded(file)
    text = next(pieces, "")
    for more in pieces:
        text = _checked(text)
        first, *recent = text.rsplit("\n", _LINES_IN_A_CELL)
        opened = (at for at, line in enumerate(recent[:-1]) if _leaves_quote_open(line))
        end = min(opened, default=len(recent) - 1)
        if not recent:
            raise FileError(
                f"a line is over {_BATCH_CHARACTERS} characters long. "
                "Save one row a sample, and a column a channel."
            )
        yield "\n".join([first, *recent[:end]])
        text = "\n".join(recent[end:]) + more
    yield _checked(text.removesuffix("\x1a"))  # as DOS ends a file


def _unpadded(file: TextIO) -> Iterator[str]:
    """The text in pieces, without the zeros that a power cut leaves at its end."""
    zeros = ""
    while piece := file.read(_BATCH_CHARACTERS):
        if text := piece.rstrip("\0"):
            yield zeros + text
            zeros = ""
        zeros = (zeros + piece[len(text) :])[:2]


def _checked(text: str) -> str:
    """With each row on one line."""
    if "\0" in text and "\0\0" in text:  # one character is found much faster
        raise FileError(
            "it is not text, or is damaged. Save a spreadsheet as CSV, and keep a WFDB .dat file "
            "beside its .hea."
        )
    if '"' not in text:
        return text
    lines = text.split("\n")
    for at in range(len(lines)):
        if _leaves_quote_open(lines[at]):
            _join_cell(lines, at)
    return "\n".join(lines)


def _leaves_quote_open(line: str) -> bool:
    return line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(line[-1000:]))


def _join_cell(lines: list[str], first: int) -> None:
    """Put a row whose cells have line breaks on one line. Blank lines keep the count."""
    for last in range(first + 1, min(first + _LINES_IN_A_CELL, len(lines))):
        joined = " ".join(lines[first : last + 1])
        if joined.count('"') % 2 == 0:
            lines[first : last + 1] = [joined] + [""] * (last - first)
            return


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    return bool(COMMENT.match(line)) and not is_missing(re.split(r"[\s,;|]", line.strip())[0])


def is_rule(line: str) -> bool:
    """Whether the line has only separators and dashes."""
    return bool(_RULE.fullmatch(line))
