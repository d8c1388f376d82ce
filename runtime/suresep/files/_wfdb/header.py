"""Parse a WFDB header, and write it again in the plain form that wfdb reads rightly.

wfdb puts a default in place of each field that it cannot parse. A unit such as deg.C thus costs
the ADC zero after it, and a gain of 2E2 becomes 2.
"""

import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from suresep.files._clocks import start_from_stamp
from suresep.files._contents import FileError, check_listed, check_promise, decoded, sibling

NULL = "~"  # in place of the name of a file or segment that does not exist

_MAX_HEADER_BYTES = 2**22
_DEFAULT_RATE, _DEFAULT_GAIN, _DEFAULT_UNIT = 250.0, 200.0, "mV"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RECORD_LINE = re.compile(
    rf"[^\s/]+(?:/(?P<segments>\d+))?\s+(?P<signals>\d+)"
    rf"(?:\s+(?P<rate>{_NUMBER})(?:/\S+)?(?:\s+(?P<length>\d+)(?:\s+(?P<start>.*))?)?)?"
)
_SIGNAL_LINE = re.compile(
    r"(?P<file>\S+)\s+(?P<storage>(?P<format>\d+)(?:x(?P<count>\d+))?(?::\d+)?(?:\+(?P<skip>\d+))?)"
    rf"(?:\s+(?P<gain>{_NUMBER})(?:\((?P<baseline>-?\d+)\))?"
    r"(?:/(?P<unit>\S*(?: [^-\d\s]\S*(?=(?:\s+-?\d+){2}))?))?"  # such as "cm H2O"
    r"(?P<integers>(?:\s+-?\d+(?!\S)){0,5})(?:\s+(?P<name>.*))?)?"
)


@dataclass
class Signal:
    file: str
    storage: str  # the format, with any samples a frame, skew and offset
    format: str
    per_frame: int
    skip: int  # bytes before its first sample
    gain: float
    baseline: int
    first: int  # the value from which a format of differences starts
    unit: str
    name: str

    @property
    def is_null(self) -> bool:
        return self.file == NULL or self.format == "0"


@dataclass
class Header:
    rate: float
    length: int  # 0 if it is not stated
    start: datetime | None
    signals: list[Signal] = field(default_factory=list)
    segments: list[tuple[str, int]] = field(default_factory=list)  # names and lengths


def read_header(path: Path) -> Header:
    first, *rest = _lines(path) or [""]
    record = _RECORD_LINE.fullmatch(first)
    if not record or path.stat().st_size > _MAX_HEADER_BYTES:
        raise FileError("it does not start as a WFDB header does. Copy or export it again.")
    count = int(record["signals"])
    if count == 0:
        raise FileError("it lists no signals. Give the header of a record that has some.")
    check_listed(count)
    rate = float(record["rate"] or 0)
    start = _start(record["start"] or "")
    header = Header(rate if rate > 0 else _DEFAULT_RATE, int(record["length"] or 0), start)
    if record["segments"]:
        listed = [match for line in rest if (match := re.fullmatch(r"(\S+)\s+(\d+)", line))]
        check_promise(int(record["segments"]), len(listed), "lines that name a segment")
        header.segments = [(match[1], int(match[2])) for match in listed[: int(record["segments"])]]
    else:
        described = [match for line in rest[:count] if (match := _SIGNAL_LINE.fullmatch(line))]
        check_promise(count, len(described), "lines that describe a signal")
        header.signals = [_signal(match) for match in described]
    return header


def plain_header(signals: list[Signal], files: dict[str, str], length: int) -> str:
    """A record named "plain", whose signal files have the new names in `files`."""
    lines = [f"plain {len(signals)} 1 {length}"] + [
        f"{files[signal.file]} {signal.storage} {signal.gain!r}({signal.baseline})/mV "
        f"0 0 {signal.first} 0 0 s{at}"
        for at, signal in enumerate(signals)
    ]
    return "\n".join(lines) + "\n"


def named_files(header: Path) -> list[str]:
    """The signal files and segment headers that a header lists, in lower case."""
    try:
        lines = _lines(header)
    except OSError:
        return []
    names = [line.split()[0].lower() for line in lines]
    suffix = ".hea" if names and "/" in names[0] else ""
    return [name + suffix for name in names[1:]]


def header_of(path: Path) -> Path | None:
    """The WFDB header that describes this signal file, if there is one."""
    if path.suffix.lower() not in (".dat", ".mat"):
        return None
    header = sibling(path, path.stem + ".hea")
    return header if header and path.name.lower() in named_files(header) else None


def _lines(header: Path) -> list[str]:
    with header.open("rb") as file:
        text = decoded(file.read(_MAX_HEADER_BYTES)).removeprefix("\ufeff")
    lines = [line.strip() for line in re.split(r"[\r\n]", text)]
    return [line for line in lines if line and not line.startswith("#")]


def _signal(line: re.Match[str]) -> Signal:
    integers = [int(word) for word in (line["integers"] or "").split()]  # bits, zero, first, ...
    zero = integers[1] if len(integers) > 1 else 0
    return Signal(
        file=line["file"],
        storage=line["storage"],
        format=line["format"],
        per_frame=int(line["count"] or 1) or 1,
        skip=int(line["skip"] or 0),
        gain=float(line["gain"] or 0) or _DEFAULT_GAIN,
        baseline=int(line["baseline"] or zero),
        first=integers[2] if len(integers) > 2 else zero,
        unit=line["unit"] or _DEFAULT_UNIT,
        name=line["name"] or "",
    )


def _start(text: str) -> datetime | None:
    stated = re.fullmatch(r"(\S+)\s+(\d+)/(\d+)/(\d+)", text)
    return start_from_stamp("{3}-{2}-{1} {0}".format(*stated.groups())) if stated else None
