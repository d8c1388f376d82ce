"""Turn the lines of a text table into numbers, and account for each line that is not a sample."""

import contextlib
import io
import re
import sys
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from suresep._support.text import counted, shortened
from suresep.files._contents import Block, FileError
from suresep.files._matrix import Scratch
from suresep.files._table.cells import decimal_mark, is_number, is_text, number
from suresep.files._table.labels import Labels
from suresep.files._table.layout import TableLayout
from suresep.files._table.lines import is_comment, split

_SUMMARY = re.compile(r"\W*(total|sum|mean|average)s?\b", re.IGNORECASE)
_MUSE_EVENT = re.compile(r"/(muse|marker)/", re.IGNORECASE)
_PANDAS_VALUES = 2**19  # fewer are parsed in less time than pandas takes to load
_NA = ["", "nan", "NaN", "NA"]  # other spellings of a missing sample are left to `number`

Columns = list[Any]  # each is an array of numbers, or its cells


class RowParser:
    """Parses a table's lines in order. A row is its numbers, and then where its labels lie."""

    def __init__(self, layout: TableLayout) -> None:
        self.layout = layout
        self.width = len(layout.channels)
        scratch = Scratch()
        self.labels = {at: Labels(scratch) for at in layout.label_columns}
        self.n_numbers = np.zeros(self.width, int)
        self.n_words = np.zeros(self.width, int)
        self.faults: dict[int, str] = {}  # of each column's first word
        self.skipped: Counter[str] = Counter()
        self.mark, self.mark_note = "", ""
        self.empty_rows: list[int] = []
        self.joins: list[int] = []
        self.n_rows = 0
        self._n_lines = layout.first_line

    def parse(self, text: str) -> Block:
        if not self.mark:
            self.mark, self.mark_note = self._decimal_mark(text)
        if columns := self._plain_columns(text):
            n_lines = len(columns[0])
            line_numbers: Sequence[int] = range(self._n_lines + 1, self._n_lines + 1 + n_lines)
        else:
            n_lines = len(lines := text.split("\n"))
            columns, line_numbers = self._columns(lines)
        block = np.empty((len(line_numbers), self.width + len(self.labels)))
        for at, cells in enumerate(columns):
            is_text_column = at in self.layout.text_columns
            block[:, at] = values = (
                np.nan if is_text_column else self._numbers(cells, at, line_numbers)
            )
            self.n_numbers[at] += np.count_nonzero(~np.isnan(values))
        for at, (column, labels) in enumerate(self.labels.items(), self.width):
            block[:, at] = labels.places(columns[column])
        self._n_lines += n_lines
        self.n_rows += len(line_numbers)
        return block

    def without_footer(self, lines: list[str]) -> list[str]:
        """The table's last lines, less the empty rows, text and cut line at their end."""
        end = len(lines)
        has_totals = sum(bool(_SUMMARY.match(line)) for line in lines[-9:]) < 5  # else, labels
        for line in reversed(lines):
            row = split(line, self.layout.separator)
            is_prose = any(map(is_text, row)) and not any(map(is_number, row))
            if any(row) and not is_comment(line):
                if not (is_prose or (has_totals and _SUMMARY.match(line))):
                    break
                self.skipped[self._kind_of_text(row) or "of text below the table"] += 1
            end -= 1
        if end > 1 and self._is_cut(lines[:end], unfinished=end == len(lines)):
            self.skipped["at the end that was cut short"] += 1
            end -= 1
        return lines[:end]

    def _is_cut(self, lines: list[str], unfinished: bool) -> bool:
        *above, last = (split(line, self.layout.separator) for line in lines[-20:])
        required = self.layout.required
        if not unfinished or len(last) != required:
            return len(last) < required
        cells = [row[required - 1] for row in above if len(row) >= required]
        if last[-1] in ("", "-") or is_text(last[-1]):
            return all(map(is_number, cells))
        # A number can be seen to be cut only if those above it all have as many decimals.
        *forms, own = (len(re.sub(r"^[^.,]*", "", cell)) for cell in [*cells, last[-1]])
        return len(forms) >= 8 and own < min(forms) == max(forms)

    def _decimal_mark(self, text: str) -> tuple[str, str]:
        separator = self.layout.separator
        if separator == "," and '"' not in text:
            return "." * ("." in text), ""
        if not any(mark in text for mark in '.,"'):
            return "", ""
        lines = text.split("\n")
        marked = list(filter(re.compile('[."]' if separator == "," else '[.,"]').search, lines))
        count = max(20, 1000 // self.width)
        sample = marked[:: 1 + len(marked) // count] + lines[:: 1 + len(lines) // count]
        sample = [line for line in sample if not self.layout.dialect.is_setting(line)]
        rows = [split(line, separator) for line in sample if not is_comment(line)]
        numeric = (at for at in range(self.width) if at not in self.layout.text_columns)
        return decimal_mark(
            ([row[at] for row in rows if at < len(row)] for at in numeric), separator
        )

    def _plain_columns(self, text: str) -> Columns | None:
        """By pandas, if it is installed and each line is plainly a sample."""
        separator, required = self.layout.separator, self.layout.required
        numeric = [at for at in range(self.width) if at not in self.labels]
        is_worth_it = self.n_rows * self.width > _PANDAS_VALUES or "pandas" in sys.modules
        may_be_comment = 0 in self.labels and any(mark in text for mark in ("#", "%", "//"))
        if not is_worth_it or may_be_comment or "\0" in text:
            return None
        types = {at: object if at in self.labels else float for at in range(self.width + 1)}
        try:
            import pandas as pd

            # Before 3.1 its usual parser keeps only 17 digits, and counts leading zeros among them.
            is_exact = np.lib.NumpyVersion(pd.__version__) >= "3.1.0"
            # A first line of zeros sets the width, with a column to spare for a last separator.
            frame = pd.read_csv(
                io.BytesIO(f"{separator.join('0' * (self.width + 1))}\n{text}\n".encode()),
                sep=r"\s+" if separator == " " else separator,
                decimal=self.mark or ".",
                header=None,
                dtype=types if self.labels else float,  # which is faster
                na_values=dict.fromkeys([*numeric, self.width], _NA) if self.labels else _NA,
                keep_default_na=False,
                skipinitialspace=" " in text,
                skip_blank_lines=False,
                low_memory=False,
                **({} if is_exact else {"float_precision": "round_trip"}),
            )
        except (ImportError, ValueError):
            return None
        *columns, spare = (column.to_numpy()[1:] for _, column in frame.items())
        has_no_number = reduce(np.logical_and, (np.isnan(columns[at]) for at in numeric), True)
        has_open_quote = '"' in text and len(spare) != text.count("\n") + 1
        if has_open_quote or not np.isnan(spare).all() or np.any(has_no_number):
            return None
        last = columns[required - 1]  # pandas fills in a row that is too short
        if np.any((last == "") if last.dtype == object else np.isnan(last)) and (
            separator == " "
            or any(line.count(separator) < required - 1 for line in text.split("\n"))
        ):
            return None
        return [cells.tolist() if cells.dtype == object else cells for cells in columns]

    def _columns(self, lines: list[str]) -> tuple[Columns, Sequence[int]]:
        """The cells of the lines that are samples, and the numbers of those lines."""
        rows: dict[int, list[str]] = {}
        dialect = self.layout.dialect
        # Windows' \r\r\n doubles every line end. Otherwise one column's gap is an empty line.
        gaps_are_blank = self.width == 1 and 2 * lines.count("") < len(lines) - 1
        for line_number, line in enumerate(lines, self._n_lines + 1):
            row = split(line, self.layout.separator)
            if not any(row):
                if (len(row) > 1 or gaps_are_blank) and not dialect.settings:
                    self.empty_rows.append(self.n_rows + len(rows))
                    rows[line_number] = [""] * self.width
            elif row[0] in dialect.fixed:
                self._check_unchanged(row, line_number)
                if row[0] == "Interval=":  # LabChart's blocks are apart, and LabVIEW's are not
                    self.joins.append(self.n_rows + len(rows))
            elif kind := "of comment" if is_comment(line) else self._kind_of_text(row):
                self.skipped[kind] += 1
            elif not dialect.is_setting(line):
                rows[line_number] = (
                    row if len(row) == self.width else self._fitted(row, line_number)
                )
        return list(zip(*rows.values(), strict=True)) or [()] * self.width, list(rows)

    def _check_unchanged(self, row: list[str], line_number: int) -> None:
        """Blocks are joined only if they have the same channels and rate."""
        first = split(self.layout.dialect.fixed[row[0]], self.layout.separator)
        if list(filter(None, first)) != list(filter(None, row)):
            raise FileError(
                f"the block at line {line_number} differs from the first in "
                f"{row[0].rstrip('=')}. Export the blocks one at a time."
            )

    def _kind_of_text(self, row: list[str]) -> str:
        if row == self.layout.header and any(map(is_text, row)):
            return "repeating the header"
        return "of Muse events" if _MUSE_EVENT.match(row[-1]) and not any(row[1:-1]) else ""

    def _fitted(self, row: list[str], line_number: int) -> list[str]:
        if self.layout.dialect.has_comments and "".join(row[self.width :]).startswith("#"):
            row = [*row[: self.width - 1], " ".join(row[self.width - 1 :])]  # several at one time
        if len(row) < self.layout.required or any(row[self.width :]):
            raise FileError(
                f"line {line_number} has {counted(len(row), 'cell')}, but the table has "
                f"{counted(self.width, 'column')}. Correct or delete that line."
            )
        return (row + [""] * self.width)[: self.width]

    def _numbers(self, cells: Any, column: int, line_numbers: Sequence[int]) -> Block:
        if isinstance(cells, np.ndarray):
            return cells
        if (
            self.mark != ","
            and column not in self.labels
            and not re.search("[_\0]", "".join(cells))
        ):
            with contextlib.suppress(ValueError):
                return np.array(cells, float)
        values = {cell: number(cell.strip(), self.mark or ".") for cell in set(cells)}
        if None in values.values():
            words = [row for row, cell in enumerate(cells) if values[cell] is None]
            self.n_words[column] += len(words)
            cell, remedy = (
                cells[words[0]],
                "which is not a number. Correct it, or empty it if missing.",
            )
            if is_number(cell):
                remedy = f"but the decimal mark elsewhere is {self.mark!r}. Use one throughout."
            place = f"line {line_numbers[words[0]]}, column {column + 1}"
            self.faults.setdefault(column, f"{place} holds {shortened(cell)!r}, {remedy}")
        return np.fromiter(map(values.__getitem__, cells), float, len(cells))
