"""Where the bytes of an EDF or BDF file lie, so that it can be read and written in pieces."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from suresep._support.errors import InputError
from suresep._support.text import counted
from suresep.files._contents import BLOCK_VALUES, FileError, check_promise, cut_short

Fields = dict[str, str]

FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header_bytes": 8,
    "reserved": 44,
    "records": 8,
    "duration": 8,
    "signals": 4,
}
SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "samples": 8,
    "reserved": 32,
}
RANGE_FIELDS = ("physical_min", "physical_max", "digital_min", "digital_max")
VERSIONS = {2: "0", 3: "\xffBIOSEMI"}  # by the bytes in a sample
KINDS = {2: "EDF", 3: "BDF"}
_CONTRADICTION = "its header contradicts itself. Copy or export it again."


@dataclass
class Layout:
    """A header's fields as Latin-1 text, which keeps every byte."""

    fields: Fields
    signals: list[Fields]
    repairs: list[str] = field(default_factory=list)  # how the fields differ from the file's

    @property
    def sample_bytes(self) -> int:
        return 3 if self.fields["version"] == VERSIONS[3] else 2

    @property
    def header_bytes(self) -> int:
        return 256 * (1 + len(self.signals))

    @property
    def n_records(self) -> int:
        return int(self.fields["records"])

    @property
    def signal_bytes(self) -> list[int]:
        return [int(signal["samples"]) * self.sample_bytes for signal in self.signals]

    @property
    def ordinary(self) -> list[int]:
        """The positions of the signals that are not annotations."""
        label = f"{KINDS[self.sample_bytes]} Annotations"
        return [at for at, signal in enumerate(self.signals) if signal["label"] != label]

    def header(self, n_records: int) -> bytes:
        counts = {"header_bytes": self.header_bytes, "signals": len(self.signals)}
        fields = {**self.fields, **counts, "records": n_records}
        texts = [str(fields[name]).ljust(size) for name, size in FILE_FIELDS.items()]
        for name, size in SIGNAL_FIELDS.items():
            texts += [signal[name].ljust(size) for signal in self.signals]
        header = "".join(texts).encode("latin-1")
        if len(header) != self.header_bytes:
            raise InputError("The recording is too long or too wide for EDF. Write it as NPY.")
        return header

    def records(self, path: Path) -> Iterator[NDArray[np.uint8]]:
        """The file's data records, one to a row, some at a time."""
        size = sum(self.signal_bytes)
        step = max(1, 4 * BLOCK_VALUES // size)
        with path.open("rb") as file:
            file.seek(self.header_bytes)
            for start in range(0, self.n_records, step):
                count = min(step, self.n_records - start)
                raw = file.read(count * size)
                check_promise(count * size, len(raw))
                yield np.frombuffer(raw, np.uint8).reshape(count, size)

    def split(self, records: NDArray[np.uint8]) -> list[NDArray[np.uint8]]:
        return np.split(records, np.cumsum(self.signal_bytes)[:-1], axis=1)


def ranges(signal: Fields) -> list[float]:
    """The signal's RANGE_FIELDS, or nothing if they do not calibrate it."""
    try:
        values = [float(signal[name].replace(",", ".")) for name in RANGE_FIELDS]
    except ValueError:
        return []
    distinct = values[0] != values[1] and values[2] != values[3]
    return values if distinct and all(map(math.isfinite, values)) else []


def read_layout(path: Path) -> Layout:
    size = path.stat().st_size
    with path.open(encoding="latin-1", newline="") as file:
        fields = {name: file.read(width).rstrip(" \0") for name, width in FILE_FIELDS.items()}
        check_promise(256, size, "bytes of header")
        if not fields["signals"].strip().isdecimal():
            raise FileError("it does not start as EDF or BDF does. Copy or export it again.")
        layout = Layout(fields, [{} for _ in range(int(fields["signals"]))])
        check_promise(layout.header_bytes, size, "bytes of header")
        for name, width in SIGNAL_FIELDS.items():
            for signal in layout.signals:
                signal[name] = file.read(width).rstrip(" \0")
    if min(layout.signal_bytes, default=0) <= 0:
        raise FileError(_CONTRADICTION)
    _repair_version(layout, size - layout.header_bytes, path.suffix.lower())
    _repair_header_size(layout, size - layout.header_bytes)
    _repair_count(layout, size - layout.header_bytes)
    return layout


def _stated_records(layout: Layout) -> int:
    """-1 if the recorder never closed the file."""
    stated = layout.fields["records"].strip()
    return int(stated) if stated.isdecimal() else -1


def _repair_version(layout: Layout, size: int, suffix: str) -> None:
    """The version says whether a sample has 2 bytes or 3. The file's size says it more surely."""
    version = layout.fields["version"].strip()
    if version == VERSIONS[3] or (version == VERSIONS[2] and suffix != ".bdf"):
        return
    samples = _stated_records(layout) * sum(int(signal["samples"]) for signal in layout.signals)
    says_bdf = "BIOSEMI" in version or layout.fields["reserved"].startswith(("24BIT", "BDF"))
    likely = 3 if says_bdf or (suffix == ".bdf" and version != VERSIONS[2]) else 2
    sample_bytes = next((n for n in VERSIONS if n * samples == size), likely)
    if version != VERSIONS[sample_bytes]:
        layout.fields["version"] = VERSIONS[sample_bytes]
        layout.repairs.append(f"Its version is {version!r}. Read it as {KINDS[sample_bytes]}.")


def _repair_header_size(layout: Layout, size: int) -> None:
    """Only if the records fill the rest of the file. Else the samples may start anywhere."""
    stated = layout.fields["header_bytes"].strip()
    if stated.isdecimal() and int(stated) == layout.header_bytes:
        return
    if size != _stated_records(layout) * sum(layout.signal_bytes):
        raise FileError(_CONTRADICTION)
    layout.repairs.append(
        f"Its header has {layout.header_bytes} bytes, though it lists {stated!r}."
    )


def _repair_count(layout: Layout, size: int) -> None:
    stated = _stated_records(layout)
    held, spare = divmod(size, sum(layout.signal_bytes))
    if not held and stated > 0:
        check_promise(sum(layout.signal_bytes), size, "bytes in a record")
    records = counted(held, "whole record")
    if held < stated:
        layout.repairs.append(f"{cut_short(records)} Its header lists {stated}.")
    elif 0 <= stated < held:
        layout.repairs.append(f"Read the {records} that it holds. Its header lists {stated}.")
    if spare and held >= stated:
        layout.repairs.append(f"Left out {counted(spare, 'byte')} after its last whole record.")
    if held != stated:
        layout.fields["records"] = str(held)
