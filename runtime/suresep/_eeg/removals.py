"""A record of what the cleaner removed, and when."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from suresep._eeg.kinds import HEART, HUM

SHORT_GAP_S = 0.25  # a removal goes on through this, as when a wave crosses zero
BETWEEN_BEATS_S = 2.0  # heartbeats that are closer than this are annotated as one span


class Removal(NamedTuple):
    kind: str
    start: int  # in rows
    end: int


class Annotation(NamedTuple):
    onset: float  # in seconds
    duration: float
    text: str


class RemovalLog:
    """Joins the removals of one call after another. Without `keeps_spans` it only adds them up."""

    def __init__(self, sample_rate: float | None, keeps_spans: bool = False) -> None:
        self._rate, self.keeps_spans = sample_rate or 1.0, keeps_spans
        self._position, self._rows = 0, Counter[str]()
        self._spans: dict[str, list[list[int]]] = {}

    def add(self, removals: Iterable[Removal], n_rows: int) -> None:
        for kind, start, end in removals:
            start, end = start + self._position, end + self._position
            spans = self._spans.setdefault(kind, [[start, start]])
            if start <= spans[-1][1] + SHORT_GAP_S * self._rate:
                start = spans[-1][1]
            self._rows[kind] += end - start
            if start > spans[-1][1] + BETWEEN_BEATS_S * self._rate * (kind == HEART):
                spans.append([start, end])
            spans[-1][1] = end
            if not self.keeps_spans:
                del spans[:-1]
        self._position += n_rows

    @property
    def seconds(self) -> dict[str, float]:
        return {kind: rows / self._rate for kind, rows in self._rows.items()}

    def summary(self) -> str:
        """Such as "blinks 12.3 s, muscle 4.0 s", or "" if nothing has been removed."""
        return ", ".join(f"{kind} {seconds:.1f} s" for kind, seconds in self.seconds.items())

    def annotations(self) -> list[Annotation]:
        """In order of time. Hum has none, since its filter is on throughout."""
        return sorted(
            Annotation(start / self._rate, (end - start) / self._rate, f"removed {kind}")
            for kind, spans in self._spans.items()
            for start, end in spans
            if kind != HUM
        )
