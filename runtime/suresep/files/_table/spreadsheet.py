"""Excel workbooks, through openpyxl. A sheet's rows are read as the lines of a text table."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from suresep._support.extras import require
from suresep._support.text import listing
from suresep.files._contents import Contents, FileError, check_loadable
from suresep.files._table.layout import MAX_COLUMNS
from suresep.files._table.reader import table_contents

_BATCH_ROWS = 2048
_TRIAL_ROWS = 200  # of each sheet, to find the one with the samples
_MOST_ROWS = 2**20  # as in Excel


def open_spreadsheet(path: Path, wanted: list[object]) -> Contents:
    """The sheet that `wanted` names, or else the first that starts with most rows of numbers."""
    openpyxl = require("openpyxl", "formats", "Reading .xlsx")
    with zipfile.ZipFile(path) as archive:
        check_loadable(sum(member.file_size for member in archive.infolist()))
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        sheets = book.worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        named = [sheet for sheet in sheets if sheet.title in wanted and len(sheets) > 1]
        chosen = named[0] if named else max(sheets, key=_rows_of_numbers)
        contents = table_contents(_batches(chosen))
        others = [
            sheet.title for sheet in sheets if sheet is not chosen and _rows_of_numbers(sheet)
        ]
    if others:
        contents.notes.append(
            f"Read the sheet {chosen.title}, and not {listing(others)}. "
            "To read another, give its name to --channels."
        )
    contents.stream = chosen.title if named else ""
    return contents


def _rows_of_numbers(sheet: Any) -> int:
    rows = islice(sheet.iter_rows(values_only=True), _TRIAL_ROWS)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows)


def _batches(sheet: Any) -> Iterator[str]:
    rows, width, count = sheet.iter_rows(values_only=True), 0, 0
    while batch := [list(map(_spelled, row)) for row in islice(rows, _BATCH_ROWS)]:
        for row in batch:
            while row and not row[-1]:  # cells that only have a format
                row.pop()
        width, count = max(width, *map(len, batch)), count + len(batch)
        if width > MAX_COLUMNS or count > _MOST_ROWS:
            raise FileError(
                f"a sheet may have {MAX_COLUMNS} columns and {_MOST_ROWS} rows. Save fewer."
            )
        yield "\n".join("\t".join(row + [""] * (width - len(row))) for row in batch)
    yield ""


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):  # 1.2340, since the point in 1.234 might mark thousands
        return repr(cell) + "0" * (repr(cell)[-4:-3] == ".") * ("e" not in repr(cell))
    if isinstance(cell, datetime):
        return cell.isoformat(" ", "microseconds")
    if isinstance(cell, bool):
        return str(int(cell))
    return "" if cell is None else re.sub(r"\s+", " ", str(cell).replace('"', "'")).strip()
