"""Write CSV."""

import re

from suresep._support.text import printable
from suresep.files._contents import Block
from suresep.files._table.cells import is_missing, is_number
from suresep.files.writers.base import Writer


class CsvWriter(Writer):
    def _start(self) -> None:
        header = ",".join(map(_text_cell, self._description.channel_names)) + "\n"
        # Excel takes a file without the mark for Windows-1252.
        self._file.write(header.encode("ascii" if header.isascii() else "utf-8-sig"))

    def _append(self, block: Block) -> None:
        row = b",".join([b"%.10g"] * self._width) + b"\n"
        self._file.write(row * len(block) % tuple(block.ravel().tolist()))


def _text_cell(name: str) -> str:
    """The name as a cell that no spreadsheet takes for a formula, nor any reader for data."""
    name = printable(name)
    if (
        re.match(r"\s*([=+\-@＝＋－＠#%']|//)", name)
        or is_number(name)
        or (name and is_missing(name))
    ):
        name = "'" + name
    # Where cells end at semicolons, a formula could start after one.
    name = re.sub(r';(?=[\s"]*[=+\-@])', ";'", name)
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"]', name) else name
