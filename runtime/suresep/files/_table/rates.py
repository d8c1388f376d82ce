"""Find a table's rate and start: where it states them, or else from its times."""

import math
import re
from datetime import datetime
from itertools import pairwise

import numpy as np

from suresep._support.text import shortened
from suresep.files._clocks import (
    rate_from_interval,
    rate_from_stamps,
    rate_from_times,
    start_from_stamp,
    start_from_time,
)
from suresep.files._contents import TIME, Block, Channel
from suresep.files._table.layout import TableLayout
from suresep.files._table.lines import split

_VALUE = (
    r"[\s:=,;\"'.]*?(?:eeg_|ch\d:)?"
    r"(?P<value>(?:\d+|(?<![\w.])(?=\.\d))(?:[.,]\d+)*+(?:e[-+]?\d+)?)\s*"
)
_END = r"$|[,;\"'}]"
_STATED_RATE = re.compile(
    r"(?:\b(?:sampl(?:e|ing)s?[ _]?(?:rate|freq(?:uency)?|per second)|scan ?rate|srate|fs|sfreq"
    r"|sampling(?=:)|abtastrate)|^\W*(?:data )?rate)"
    r"(?:[\s\"_]*(?:in )?[(\[]?(?P<before>[kMG]?)hz[)\]]?)?"
    rf"{_VALUE}(?:(?P<after>[kMG]?)(?:hz|sps|sa?/s|samples)|{_END})",
    re.IGNORECASE,
)
_TIME_UNIT = r"[mnuµμ]?s(?:ec(?:ond)?s?)?\b"
_STATED_INTERVAL = re.compile(
    r"(?:\b(?:sampl(?:e|ing)[ _]?(?:interval|period)|delta[ _]?[xt]|[xt][ _]?inc(?:rement)?)"
    rf"|^\W*(?:interval|increment|dt|time step))(?:[\s\"]*[(\[](?P<before>{_TIME_UNIT})[)\]])?"
    rf"{_VALUE}(?:(?P<after>{_TIME_UNIT})|{_END}|ch\d)",
    re.IGNORECASE,
)
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}  # nobody samples in millihertz
_STAMPS_USED = 2**14


def find_rates(
    channels: list[Channel], layout: TableLayout, rows: Block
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
    stated = layout.dialect.rate or _stated_rate(layout)
    if timed and stated and timed.is_integer() and not stated.is_integer():
        stated = timed if math.isclose(timed, stated, rel_tol=0.005) else stated  # from 0.000391 s
    if timed and stated and len(rows) > 20 and not 0.8 < timed / stated < 1.25:
        notes = [f"Took the stated {stated:g} Hz, though its times give {timed:g} Hz."]
    elif stated:
        notes = [note for note in notes if "jumps" in note or "pauses" in note]
    return [stated or timed] * len(channels), notes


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


def _stated_rate(layout: TableLayout) -> float | None:
    """From a line above the data, or from a cell under its name, as oscilloscopes write it."""
    lines = [" ".join(line[:4000].split()) for line in layout.above]
    rows = [split(line, layout.separator) for line in layout.above[-20:]]
    lines += [f"{a}: {b}" for up, down in pairwise(rows) for a, b in zip(up, down, strict=False)]
    for match in filter(None, map(_STATED_RATE.search, lines)):
        if value := _value(match):
            return value * _PREFIXES.get((match["before"] or match["after"] or "").lower(), 1)
    for match in filter(None, map(_STATED_INTERVAL.search, lines)):
        if rate := rate_from_interval(_value(match), match["before"] or match["after"] or ""):
            return rate
    return None


def _value(match: re.Match[str]) -> float:
    digits = re.sub(r"(?<!^0),(?=000\b)", "", match["value"]).replace(",", ".")
    return float(digits) if digits.count(".") <= 1 and math.isfinite(float(digits)) else 0.0


def _first_near(rate: float | None, known: list[float]) -> float | None:
    return next((other for other in known if math.isclose(other, rate or 0, rel_tol=0.01)), None)


def _spread(rates: list[float | None]) -> list[float | None]:
    """Each column without a rate takes the one before."""
    last = next(filter(None, rates))
    return [last := rate or last for rate in rates]
