"""Events and the start time, as EDF+ holds them: in the header and in time-stamped lists."""

import math
import re
from datetime import datetime
from decimal import Decimal

import numpy as np

from suresep.files._edf.layout import KINDS, SIGNAL_FIELDS, Fields
from suresep.files._edf.samples import Bytes
from suresep.files._events import Event
from suresep.files.writers.edf_fields import covering_range

YEARS = range(1985, 2085)  # that two digits stand for
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_CLOCK_BYTES = 24  # the list that gives a record's own time


def origin_fields(start: datetime | None) -> Fields:
    date = f"{start.day:02}-{_MONTHS[start.month - 1]}-{start.year}" if start else "X"
    return {
        "patient": "X X X X",
        "recording": f"Startdate {date} X X X",
        "date": f"{start:%d.%m.%y}" if start else "01.01.85",
        "time": f"{start:%H.%M.%S}" if start else "00.00.00",
    }


class AnnotationSignal:
    """Any record may hold any event, so they are spread evenly, and a burst widens no record."""

    def __init__(
        self, events: list[Event], start: datetime | None, duration: str, n_records: int
    ) -> None:
        # The header's time has whole seconds, and every onset counts from there.
        self._fraction = Decimal(start.microsecond if start else 0) / 10**6
        self._duration, self._record = Decimal(duration), 0
        lists = [self._listed(event) for event in events]
        each = max(1, math.ceil(len(lists) / n_records))
        self._contents = [b"".join(lists[at : at + each]) for at in range(0, len(lists), each)]
        longest = _CLOCK_BYTES + max(map(len, self._contents), default=0)
        self._bytes = 6 * math.ceil(longest / 6)  # whole samples of 2 bytes or of 3

    @property
    def is_needed(self) -> bool:
        return bool(self._contents or self._fraction)

    def fields(self, sample_bytes: int) -> Fields:
        return {
            **dict.fromkeys(SIGNAL_FIELDS, ""),
            **covering_range(-1, 1, sample_bytes),
            "label": f"{KINDS[sample_bytes]} Annotations",
            "samples": str(self._bytes // sample_bytes),
        }

    def next_records(self, count: int) -> Bytes:
        records = []
        for record in range(self._record, self._record + count):
            clock = f"{self._fraction + record * self._duration:+f}\x14\x14\0".encode()
            events = self._contents[record] if record < len(self._contents) else b""
            records.append((clock + events).ljust(self._bytes, b"\0"))
        self._record += count
        return np.frombuffer(b"".join(records), np.uint8).reshape(count, -1)

    def _listed(self, event: Event) -> bytes:
        onset = (self._fraction + Decimal(f"{event.onset:.9f}")).normalize()
        span = f"\x15{Decimal(f'{event.duration:.9f}').normalize():f}" if event.duration > 0 else ""
        text = re.sub("[\0-\x1f]", " ", event.text) or " "
        return f"{onset:+f}{span}\x14{text}\x14\0".encode(errors="replace")
