"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from suresep.files._contents import FileError

_MISSING = re.compile(
    r"|[-+]?nan(\(\w*\))?|na|n/a|n\.a\.|null|none|nil|missing|<na>|\\n|[-–—.?]|--+"
    r"|-?1\.#(ind|qnan)0*|#(n/a|na|nv|div/0!|value!|num!|ref!|name\?|null!|wert!|zahl!)",
    re.IGNORECASE,
)
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
        rf"|\d+)(?:[{mark}]\d+|\.(?<=[{mark}]))?|[{mark}]\d+)(?:[ed][-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans(",dD", ".ee", ". '’"),
}
_DASHES = str.maketrans("−–‐", "---", "\u200b\u200e\u200f\ufeff")
_LONGEST_NUMBER = 400


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def number(cell: str, mark: str) -> float | None:
    """The cell's value under this decimal mark: NaN if it is missing, None if it is text."""
    if "_" in cell or len(cell) > _LONGEST_NUMBER:
        return None
    if mark == "." or "." not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if is_missing(cell):
        return math.nan
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return float(text.translate(_PLAIN[mark])) if _SPELLINGS[mark].fullmatch(text) else None


def is_number(cell: str) -> bool:
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def decimal_mark(columns: Iterable[list[str]], separator: str) -> str:
    """The mark that these cells use, or "" if they are all whole numbers."""
    votes = {".": 0, ",": 0}
    doubtful, beside_whole = "", False
    for cells in columns:
        unclear = ""
        for cell in cells:
            if ("." in cell or "," in cell) and not is_missing(cell):
                fits = [mark for mark in votes if number(cell, mark) is not None]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits:
                    doubtful = unclear = cell
        beside_whole |= bool(unclear) and any(cell.lstrip("-").isdigit() for cell in cells)
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if not doubtful:
        return ""
    # Every mark has three digits after it. Beside 987, 1,234 may well be a thousand.
    if "." in doubtful and not (separator == ";" and beside_whole):
        return "."
    if "," in doubtful and separator == ";" and not beside_whole:
        return ","
    if "," in doubtful and separator == "," and beside_whole:
        return "."
    raise FileError(
        f"the mark in {doubtful!r} may stand for decimals or for thousands. "
        "Save the table with decimal points, and no marks between thousands."
    )
