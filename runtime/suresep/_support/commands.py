"""What the commands of all three packages share."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from suresep._support.errors import InputError, Notice
from suresep._support.extras import MissingExtraError
from suresep._support.text import printable

# Past this, a range is a slip of the finger, and is refused before it is spelled out.
LARGEST_NUMBER = 100_000


@contextmanager
def reporting_refusals() -> Iterator[None]:
    """Bad input exits 2 with one message. Any other error is a bug, and shows its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A channel name that the terminal's encoding lacks must not fail a finished job.
        sys.stdout.reconfigure(errors="backslashreplace")
    usual = warnings.showwarning

    def show(message: Warning | str, *place: Any) -> None:
        _say(message) if isinstance(message, Notice) else usual(message, *place)

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        yield
    except (InputError, OSError, MissingExtraError) as error:
        _say(error)
        sys.exit(2)
    finally:
        warnings.showwarning = usual


def _say(message: Exception) -> None:
    print("suresep:", "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def number_range(item: str) -> range | None:
    """The numbers that `7` or `0-3` stands for, or None for any other text."""
    match = re.fullmatch(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?", item)
    if not match:
        return None
    first, last = int(match[1]), int(match[2] or match[1])
    if not first <= last <= LARGEST_NUMBER:
        raise InputError(f"{item} is not a range of channels or sources. Write one as 0-3.")
    return range(first, last + 1)
