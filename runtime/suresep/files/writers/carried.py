"""What goes from the input to an output beside the samples: events, the start, other columns."""

from collections.abc import Callable, Iterator
from datetime import datetime

import numpy as np

from suresep._support.text import counted, listing
from suresep.files._contents import STATUS, Block, Channel
from suresep.files._events import Event
from suresep.files._reading import Source


class Carried:
    """Each writer takes what its format can hold, and `losses` names the rest."""

    def __init__(self, origin: Source | None, holds: Callable[[Channel], bool]) -> None:
        self._origin = origin
        self._unused = origin.unused() if origin else None
        others = self._unused.channels if self._unused else []
        self._taken = [column for column, channel in enumerate(others) if holds(channel)]
        self.channels = [others[column] for column in self._taken]
        self._lost = [channel.name for channel in others if not holds(channel)]
        self.rewind()

    @property
    def events(self) -> list[Event]:
        return self._origin.events if self._origin else []

    @property
    def events_outside_channels(self) -> list[Event]:
        """For a format that knows a trigger channel as one."""
        triggers = [channel for channel in self.channels if channel.left_out == STATUS]
        return self._origin.events_but_for(triggers) if self._origin else []

    @property
    def start(self) -> datetime | None:
        return self._origin.start if self._origin else None

    def order(self, width: int) -> list[int]:
        """How to put `width` written columns, followed by these, in the input's order.

        The written ones keep their own order, in the places of the channels that they came from.
        """
        if not (self._origin and self._unused):
            return list(range(width))
        places = sorted(self._origin.positions)[:width]
        places += [self._unused.positions[column] for column in self._taken]
        return np.argsort(places, kind="stable").tolist()

    def rewind(self) -> None:
        self._chunks: Iterator[Block] = self._unused.chunks() if self._unused else iter(())
        self._waiting = np.empty((0, len(self._taken)))

    def next_rows(self, count: int) -> Block:
        """Of `channels`. There are fewer at the end."""
        if not self._taken:
            return np.empty((count, 0))
        while len(self._waiting) < count and (chunk := next(self._chunks, None)) is not None:
            self._waiting = np.vstack([self._waiting, chunk[:, self._taken]])
        rows, self._waiting = self._waiting[:count], self._waiting[count:]
        return rows

    def losses(self, *, events: bool, start: bool) -> str:
        """The columns not taken, and the events and the start time if those are lost too."""
        columns = self._lost + (self._origin.unavailable() if self._origin else [])
        parts = [
            counted(len(self.events), "event") if events and self.events else "",
            "start time" if start and self.start else "",
            f"column{'s' * (len(columns) > 1)} {listing(columns)}" if columns else "",
        ]
        return " and ".join(filter(None, parts))
