"""What the reader of each format returns, and the limits that all of them keep."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import NDArray

from suresep._support.errors import InputError

Block = NDArray[np.float64]

MAX_CHANNELS = 512
MAX_LISTED_CHANNELS = 9999  # of which `channels` may pick some
MAX_LOADED_BYTES = 4 * 2**30  # for the formats that cannot be streamed
BLOCK_VALUES = 2**17
_ENCODINGS = ["utf_8", "cp1252", "latin_1"]

# Why a channel is read only on request.
TIME, INDEX, EMPTY, TEXT, STATUS = "time", "index", "empty", "text", "status or trigger"

JOIN = "EDGE boundary"  # marks the start of a new stretch. MNE filters each side on its own

# The types of electrodes and MEG sensors. A channel of one is a signal, whatever its name.
SIGNAL_KINDS = ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs", "mag", "grad")
_MNE_WORDS = {
    **dict.fromkeys(("trig", "trigger", "triggers", "marker", "markers"), "stim"),
    **dict.fromkeys(("heog", "veog"), "eog"),
    "ekg": "ecg",
}


class FileError(InputError):
    """What is wrong with a file, and the remedy. The file's name is put before it later."""


@dataclass
class Channel:
    name: str
    unit: str = ""
    rate: float | None = None
    length: int = 0
    left_out: str = ""  # why it is read only on request
    numbered: bool = True  # time and index columns have a name, but no channel number
    fault: str = ""  # why it cannot be read at all
    kind: str = ""  # its stated type, in lower case and in MNE's word if it has one
    spell: Callable[[Block], list[str]] | None = None  # its cells as written, if some are text
    codes: Callable[[Block], Block] | None = None  # its trigger codes, if they are not its values
    bad: bool = False  # the file marks it as bad

    def __post_init__(self) -> None:
        kind = self.kind.strip().lower()
        self.kind = _MNE_WORDS.get(kind, kind)


def shared_unit(channels: Iterable[Channel]) -> str | None:
    """The unit of all these channels, which may be unstated, or None if they differ."""
    units = {channel.unit for channel in channels}
    return units.pop() if len(units) == 1 else None


class Annotation(NamedTuple):
    """In seconds from the first sample, at the file's own rate."""

    onset: float
    duration: float
    text: str
    channels: tuple[str, ...] = ()  # those that it concerns, if not all


@dataclass
class Contents:
    channels: list[Channel]
    blocks: Callable[[list[int]], Iterator[Block]]  # of the channels at these positions
    notes: list[str] = field(default_factory=list)
    sidecars: list[Path] = field(default_factory=list)
    annotations: Callable[[], Iterable[Annotation]] = tuple
    start: datetime | None = None
    stream: str = ""  # the name of the one that was opened, in a file of several
    joins: list[int] = field(default_factory=list)  # the rows at which a new stretch begins
    raw: Any = None  # MNE's view of the file, if MNE reads it


def block_rows(width: int) -> int:
    return max(1, BLOCK_VALUES // width)


def too_many_channels(count: int, remedy: str) -> FileError:
    return FileError(f"it has {count} channels, and the limit is {MAX_CHANNELS}. {remedy}")


def check_listed(count: int) -> None:
    if count > MAX_LISTED_CHANNELS:
        raise too_many_channels(count, "Save fewer channels to a file.")


def check_promise(promised: int, held: int, what: str = "bytes of samples") -> None:
    if promised > held:
        raise FileError(
            f"the header promises {promised} {what}, but there are only {max(held, 0)}. "
            "The file was cut short or damaged: copy or export it again."
        )


def check_loadable(size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise FileError(
            f"it unpacks to more than {MAX_LOADED_BYTES // 2**30} GiB, the limit for this format. "
            "Save it as NPY, WAV or EDF, which have none."
        )


def sibling(path: Path, name: str) -> Path | None:
    """The file of this name beside `path`, in whatever case it is spelled."""
    exact = path.parent / name
    if exact.is_file():
        return exact
    alike = (other for other in path.parent.iterdir() if other.name.lower() == name.lower())
    return min((other for other in alike if other.is_file()), default=None)


def needed(path: Path, name: str) -> Path:
    """The sibling that a header names."""
    if found := sibling(path, name):
        return found
    raise FileError(f"it needs {name}, which is missing. Put that in the same folder.")


def twin(path: Path, stated: str) -> Path:
    """Likewise. But a renamed set of files still holds its old name, now maybe another's."""
    name = stated.replace("\\", "/").rpartition("/")[2]
    found = sibling(path, path.stem + Path(name).suffix)
    return found if found and found != path else needed(path, name)


def decoded(raw: bytes) -> str:
    """A header's text. UTF-8 and Western code pages are both found, whatever the standards say."""
    # A field is too short to judge by its letters, so only one is weighed, and UTF-8 wins a tie.
    matches = from_bytes(raw, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS)
    return str(matches.best()).strip()


def cut_short(kept: str) -> str:
    return f"It was cut short. Read the {kept} that it holds."
