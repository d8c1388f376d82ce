"""Find a table's rate and start: where it states them, or else from its times."""

import math
from datetime import datetime
from itertools import pairwise

import numpy as np

from suresep._support.text import shortened
from suresep.files._clocks import (
    rate_from_stamps,
    rate_from_times,
    start_from_stamp,
    start_from_time,
)
from suresep.files._contents import TIME, Block, Channel
from suresep.files._table.layout import TableLayout
from suresep.files._table.stated import hinted_rate, is_rate_name, stated_rate

_STAMPS_USED = 2**14
_ENOUGH_TIMES = 20  # to set against a stated rate


def take_rate_column(channels: list[Channel], rows: Block) -> float | None:
    """Leave out a column that is named for the rate and holds one number, and return that."""
    for channel, column in zip(channels, rows.T, strict=True):
        if not channel.left_out and is_rate_name(channel.name):
            values = np.unique(column[np.isfinite(column)])
            if len(values) == 1 and values[0] > 0:
                channel.left_out = "the rate"
                return float(values[0])
    return None


def find_rates(
    channels: list[Channel], layout: TableLayout, rows: Block, mark: str
) -> tuple[list[float | None], list[str]]:
    """Each column's rate, and notes on how it was found."""
    if any(layout.rates):
        return _spread(layout.rates[::-1])[::-1], []  # a time column comes before its channel
    clocks = [at for at, channel in enumerate(channels) if channel.left_out == TIME]
    if len(clocks) > 1 and all(b - a > 1 for a, b in pairwise([*clocks, len(channels)])):
        own = {at: _timed_rate(channels[at], rows[:, at])[0] for at in clocks}
        if (
            (known := sorted(filter(None, own.values())))
            and known[-1] > 1.01 * known[0]
            and not clocks[0]
        ):
            alike = {at: _first_near(rate, known) for at, rate in own.items()}
            return _spread([alike.get(at) for at in range(len(channels))]), []
    timed, notes = _first_timed_rate(channels, rows)
    stated = layout.dialect.rate or stated_rate(layout, mark)
    if not (timed or stated):
        stated, hint = hinted_rate(layout, mark)
        return [stated] * len(channels), notes + hint
    if timed and stated and _is_rounded(stated, timed, len(rows)):
        stated = timed
    if timed and stated and len(rows) > _ENOUGH_TIMES and not 0.8 < timed / stated < 1.25:
        notes = [f"Took the stated {stated:g} Hz, though its times give {timed:g} Hz."]
    elif stated:
        notes = [note for note in notes if "jumps" in note or "pauses" in note]
    return [stated or timed] * len(channels), notes


def _is_rounded(stated: float, timed: float, n_times: int) -> bool:
    """Whether a whole rate was stated as a rounded interval: 0.000391 s, or 0.000020 s."""
    if not timed.is_integer():
        return False
    if not stated.is_integer() and math.isclose(timed, stated, rel_tol=0.005):
        return True
    return n_times > _ENOUGH_TIMES and math.isclose(round(1 / timed, 6), 1 / stated, rel_tol=1e-6)


def _first_timed_rate(channels: list[Channel], rows: Block) -> tuple[float | None, list[str]]:
    notes: list[str] = []
    for channel, times in zip(channels, rows.T, strict=True):
        if channel.left_out == TIME:
            rate, notes = _timed_rate(channel, times)
            if rate:
                return rate, notes
    return None, notes


def find_start(channels: list[Channel], layout: TableLayout, rows: Block) -> datetime | None:
    starts = (
        start_from_stamp(channel.spell(first)[0]) if channel.spell else start_from_time(first[0])
        for channel, first in zip(channels, rows[:1].T, strict=True)
        if channel.left_out == TIME
    )
    return layout.dialect.start or next(filter(None, starts), None)


def _timed_rate(channel: Channel, times: Block) -> tuple[float | None, list[str]]:
    name = shortened(channel.name)
    if channel.spell and np.isnan(times).all():
        return rate_from_stamps(channel.spell(times[:_STAMPS_USED]), name)
    return rate_from_times(times, name + (f" ({channel.unit})" if channel.unit not in name else ""))


def _first_near(rate: float | None, known: list[float]) -> float | None:
    return next((other for other in known if math.isclose(other, rate or 0, rel_tol=0.01)), None)


def _spread(rates: list[float | None]) -> list[float | None]:
    """Each column without a rate takes the one before."""
    last = next(filter(None, rates))
    return [last := rate or last for rate in rates]
