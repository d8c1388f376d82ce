"""Recognise time and index columns, and find a rate from them."""

import math
import re

import numpy as np

from suresep._support.text import counted
from suresep.files._contents import Block

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"[uµμ]s|usecs?|micros|microseconds?": 1e-6,
    r"ns|nanos|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
}
_TIME_WORD = re.compile(
    r"times?|(time|date) ?stamps?|datetime|date|elapsed|clock|zeit|temps|tiempo|tempo|tijd|tid"
)
_TIME_NAME = re.compile(rf"(t|tm|ts)?\s*({'|'.join(_SECONDS)})?")
_INDEX_NAME = re.compile(
    r"((sample|frame|row|packet|package|record|seq|sequence)s? ?)?"
    r"(index|idx|counter|count|number|num|no|nr|id|n|i)?|unnamed 0"
)
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d\d?):(\d\d(?:[.,]\d+)?)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/. ]+{_MONTH}[-/ ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME_OF_DAY = rf"{_CLOCK.pattern}(:\d+)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?"
_STAMP = re.compile(rf"\[?({_DATE})?[ T_]?({_TIME_OF_DAY})?( ({_DATE}))?\]?", re.IGNORECASE)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def says_time(name: str) -> bool:
    """Whether the name is of a time, whatever the values."""
    words = [word for word in _words(name) if not any(re.fullmatch(u, word) for u in _SECONDS)]
    return bool(_TIME_WORD.fullmatch(" ".join(words)))


def is_time_name(name: str) -> bool:
    """Whether the name is of a time, provided that the values rise: 'T' may be a temperature."""
    words = _words(name)
    return bool(words) and (
        any(_TIME_WORD.fullmatch(word) for word in words)
        or bool(_TIME_NAME.fullmatch(" ".join(words)))
    )


def is_index_name(name: str) -> bool:
    return bool(name and _INDEX_NAME.fullmatch(" ".join(_words(name))))


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, a time of day, or both."""
    return len(cell) > 3 and bool(_STAMP.fullmatch(cell.strip("'")))


def rate_from_stamps(cells: list[str], name: str) -> tuple[float | None, list[str]]:
    clocks = [match for cell in cells if (match := _CLOCK.search(cell))]
    if len(clocks) < 2 or not any(clock[1] or not clock[3].isdigit() for clock in clocks):
        return None, []  # 12:30 may be hours or minutes
    seconds = [
        3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        for clock in clocks
    ]
    # Clocks wrap at midnight, at one o'clock, or each hour where a spreadsheet hid the hours.
    times = np.unwrap(seconds, period=43200 if clocks[0][1] else 3600)
    return _rate(times, name)


def rate_from_times(times: Block, name: str) -> tuple[float | None, list[str]]:
    """The rate, if the times and their unit are clear, and notes on what is odd about them."""
    known = times[np.isfinite(times)]
    if len(known) < 2:
        return None, []
    unit = _unit(known, name)
    if unit is None:
        return None, [f"The unit of {name} is not stated, so it gives no rate."]
    return _rate((times - known[0]) * unit, name)


def _unit(times: Block, name: str) -> float | None:
    for word in reversed(_words(name)):
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(pattern, word):
                return seconds
    for seconds in (1.0, 1e-3, 1e-6, 1e-9):
        if 9e8 < times[0] * seconds < 4e9:  # a Unix time of this century
            return seconds
    step = abs(times[-1] - times[0]) / (len(times) - 1)
    if step < 2e-5 and (3e4 < times[0] < 8e4 or 7e5 < times[0] < 8e5):
        return 86400.0  # a date as Excel or MATLAB counts it
    return 1.0 if step < 0.2 else None


def _rate(times: Block, name: str) -> tuple[float | None, list[str]]:
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[rows]) / np.diff(rows)
    usual = np.median(steps)
    even = np.abs(steps - usual) <= 0.6 * usual
    odd, notes = int(np.sum(~even)), []
    if usual > 0 and odd <= max(0.02 * len(steps), min(2, len(steps) // 4)):
        if odd:
            notes = [f"{name} jumps in {counted(odd, 'place')}. Took the rows as evenly spaced."]
        step, count, jitter = float(steps[even].mean()), len(steps) - odd, np.ptp(steps[even])
    elif np.mean(steps < 0) < 0.02 and times[rows[-1]] > times[rows[0]]:  # rounded, or in bursts
        count = int(rows[-1] - rows[0])
        step, jitter = float(times[rows[-1]] - times[rows[0]]) / count, np.quantile(steps, 0.99)
        notes = [f"{name} rises unevenly. Took the rows as evenly spaced, at their mean rate."]
    else:
        return None, [f"{name} does not rise, so it gives no rate. Kept the rows in their order."]
    if not 1e-12 < step < math.inf:
        return None, notes
    # Times are rounded, so a whole rate within their precision is the true one.
    rate, precision = 1 / step, min(0.02, float(jitter) / (count * step) + 1e-6)
    whole = math.isclose(rate, round(rate), rel_tol=precision)
    return float(round(rate) if whole else f"{rate:.7g}"), notes
