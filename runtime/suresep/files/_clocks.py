"""Recognise time and index columns, and find a rate from them."""

import math
import re
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from suresep._support.text import counted
from suresep.files._contents import Block

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis|millisec(ond)?s?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|micros|microsec(ond)?s?": 1e-6,
    r"ns|nanos|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
}
_TIME_WORD = re.compile(
    r"times?|(time|date) ?stamps?|datetime|date|elapsed|clock|uptime"
    r"|zeit|temps|tiempo|tempo|tijd|tid"
)
_TIME_NAME = re.compile(rf"(t|tm|ts|x(?= )|x value|x axis)?\s*({'|'.join(_SECONDS)})?")
_INDEX_NAME = re.compile(
    r"((sample|frame|sub ?frame|row|packet|package|record|seq|sequence)s? ?)?"
    r"(index|idx|counter|count|number|num|no|nr|id|n|i)?|unnamed 0"
)
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d\d?):(\d\d(?:[.,]\d+)?)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/. ]+{_MONTH}[-/ ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME_OF_DAY = rf"{_CLOCK.pattern}(:\d+)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?"
_STAMP = re.compile(rf"\[?({_DATE})?[ T_]{{0,2}}({_TIME_OF_DAY})?( ({_DATE}))?\]?", re.IGNORECASE)
_DAY = 86400.0
_EXCEL_EPOCH = datetime(1899, 12, 30)
_MATLAB_DAY_OF_EXCEL_EPOCH = 693960
_PAUSE_IN_GAPS = 5  # a pause is this many times longer than the usual gap between bursts
_LONGEST_BURST_GAP = 1.5  # seconds. Blocks of samples further apart are trials


def words_of(name: str) -> list[str]:
    """A capital starts a new word, but for the S of mS and uS."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])(?!(?<![a-zA-Z].)S(?![a-z]))", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower())


def says_time(name: str) -> bool:
    """Whether the name is of a time, whatever the values."""
    words = [word for word in words_of(name) if not any(re.fullmatch(u, word) for u in _SECONDS)]
    return bool(_TIME_WORD.fullmatch(" ".join(words)))


def is_time_name(name: str) -> bool:
    """Whether the name is of a time, provided that the values rise: 'T' may be a temperature."""
    words = words_of(name)
    return bool(words) and (
        any(_TIME_WORD.fullmatch(word) for word in words)
        or bool(_TIME_NAME.fullmatch(" ".join(words)))
    )


def is_index_name(name: str) -> bool:
    return bool(name and _INDEX_NAME.fullmatch(" ".join(words_of(name))))


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, a time of day, or both."""
    return len(cell) > 3 and bool(_STAMP.fullmatch(cell.strip("'")))


def is_unix_time(values: Block) -> bool:
    """Whether these are the seconds of a clock that runs in this century."""
    known = values[np.isfinite(values)]
    if len(known) < 2 or not 9e8 < known.min() < known.max() < 4e9:
        return False
    return bool(np.mean(np.diff(known) < 0) < 0.1 and 0 < known[-1] - known[0] < 10 * len(known))


def start_from_stamp(cell: str) -> datetime | None:
    """Only a date that puts its year first, since 01/02/2024 may be January or February."""
    date = re.match(r"\W*(\d{4})[-/.](\d\d?)[-/.](\d\d?)[ T_]+(\d\d?):(\d\d?):(\d\d?)(\S*)$", cell)
    if not date:
        return None
    form = "{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}:{:0>2}{}"
    try:
        return datetime.fromisoformat(form.format(*date.groups()).rstrip("]'"))
    except ValueError:
        return None


def start_from_time(time: float) -> datetime | None:
    """The moment of a Unix time in seconds or a fraction of one, if it is in this century."""
    for seconds in (1.0, 1e-3, 1e-6, 1e-9):
        if 9e8 < time * seconds < 4e9:
            return datetime.fromtimestamp(time * seconds, UTC)
    return None


def start_from_days(days: float) -> datetime | None:
    """The moment of a date as Excel or MATLAB counts it."""
    days -= _MATLAB_DAY_OF_EXCEL_EPOCH * (days > _MATLAB_DAY_OF_EXCEL_EPOCH)
    return _EXCEL_EPOCH + timedelta(days) if 3e4 < days < 8e4 else None


def rate_from_interval(interval: float, unit: str) -> float | None:
    """Without a unit, only an interval too short to be in milliseconds is taken as seconds."""
    seconds = _named_unit(unit) if unit else 1.0 if interval < 0.2 else None
    if not seconds or not 1e-15 < interval * seconds < math.inf:
        return None
    return _tidied(1 / (interval * seconds), 1e-6)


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


def _named_unit(name: str) -> float | None:
    for word in reversed(words_of(name)):
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(pattern, word):
                return seconds
    return None


def _unit(times: Block, name: str) -> float | None:
    if named := _named_unit(name):
        return named
    for seconds in (1.0, 1e-3, 1e-6, 1e-9):
        if 9e8 < times[0] * seconds < 4e9:  # a Unix time of this century
            return seconds
    step = abs(times[-1] - times[0]) / (len(times) - 1)
    if step < 2e-5 and start_from_days(times[0]):
        return _DAY
    return 1.0 if step < 0.2 else None


def _rate(times: Block, name: str) -> tuple[float | None, list[str]]:
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[rows]) / np.diff(rows)
    usual = np.median(steps)
    even = np.abs(steps - usual) <= 0.6 * usual
    odd = int(np.sum(~even))
    is_even = usual > 0 and odd <= max(0.02 * len(steps), min(2, len(steps) // 4))
    if is_even and not _are_long_bursts(steps, even):
        step = float(steps[even].mean())
        error = float(np.ptp(steps[even])) / (len(steps) - odd)
        jumps = f"{name} jumps in {counted(odd, 'place')}. Took the rows as evenly spaced."
        notes = [jumps] if odd else []
    elif np.mean(steps < 0) < 0.02 and steps.max() > 0 and times[rows].max() > times[rows[0]]:
        step, error, pauses = _step_of_bursts(rows, times[rows])
        paused = f", and pauses in {counted(pauses, 'place')}" if pauses else ""
        notes = [f"{name} rises unevenly{paused}. Took the rows as evenly spaced."]
    else:
        return None, [f"{name} does not rise, so it gives no rate. Kept the rows in their order."]
    if not 1e-12 < step < math.inf:
        return None, notes
    return _tidied(1 / step, min(0.02, error / step + 1e-6)), notes


def _are_long_bursts(steps: Block, even: NDArray[np.bool_]) -> bool:
    """Whether the even steps are only the time that a program took to stamp each row."""
    gaps = steps[~even & (steps > 0)]
    if len(gaps) < 4:
        return False
    return bool(5 * steps[even].sum() / len(gaps) < np.median(gaps) < _LONGEST_BURST_GAP)


def _step_of_bursts(rows: NDArray[np.intp], times: Block) -> tuple[float, float, int]:
    """The time between samples whose stamps are rounded or come in bursts, its error, and pauses.

    One slope is fitted to the last row of each burst, with an intercept for each run of bursts.
    """
    steps = np.diff(times)
    parts = np.array_split(steps, min(9, 1 + len(steps) // 32))
    rough = np.median([part.mean() for part in parts if part.sum() > 0] or [steps.max()])
    ends = np.flatnonzero(steps >= min(rough / 2, steps.max()))
    longest = _PAUSE_IN_GAPS * np.quantile(steps[ends], 0.8, method="lower")
    pauses = np.abs(steps) > longest
    runs = np.r_[0, np.cumsum(pauses)][ends]
    counts = np.maximum(np.bincount(runs), 1)
    x, y = (v[ends] - (np.bincount(runs, v[ends]) / counts)[runs] for v in (rows, times))
    if not x.any():
        return float(steps[~pauses].sum() / np.diff(rows)[~pauses].sum()), math.inf, 0
    step = float(x @ y / (x @ x))
    return step, float(np.ptp(y - step * x) / np.ptp(x)), int(pauses.sum())


def _tidied(rate: float, precision: float) -> float:
    """Times are rounded, so a whole rate within their precision is the true one."""
    whole = math.isclose(rate, round(rate), rel_tol=precision)
    return float(round(rate) if whole and rate < 1e7 else f"{rate:.7g}")
