"""Tell a table's signals from its times, counters, markers and other sensors."""

import re
from dataclasses import dataclass

import numpy as np

from suresep.files._clocks import is_index_name, is_time_name, says_time
from suresep.files._contents import STATUS, Block, Channel, is_status

TIME, INDEX, EMPTY, TEXT = "time", "index", "empty", "text"

_MUSE_ELECTRODES = {"TP9", "AF7", "AF8", "TP10"}
_STATED_RATE = re.compile(
    r"(?:\b(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|srate|fs|sfreq)|^\W*rate)[\s\"]*"
    r"(?:[(\[](k?)hz[)\]])?[\s:=,;\"]*(\d+(?:[.,]\d+)*+)"
    r"\s*(?:(k?)(?:hz|sps|s/s|samples)|$|[,;\"}])",
    re.IGNORECASE,
)


@dataclass
class Trend:
    """How a column moves from row to row."""

    counts: bool  # by one, but for wraps and lost rows
    rises: bool  # nearly always
    steady: bool  # along a straight line
    whole: bool  # by whole numbers
    steps: int


def stated_rate(preamble: list[str]) -> float | None:
    for line in preamble:
        match = _STATED_RATE.search(" ".join(line[:2000].split()))
        if not match:
            continue
        digits = re.sub(r",(?=000\b)", "", match[2]).replace(",", ".")
        if digits.count(".") <= 1 and float(digits) > 0:
            return float(digits) * (1000 if match[1] or match[3] else 1)
    return None


def trend(column: Block) -> Trend:
    moves = np.diff(column)
    moves = moves[np.isfinite(moves)]
    steps, ups, downs = len(moves), np.sum(moves > 0), np.sum(moves < 0)
    # Some boards count two packets a sample.
    ticks = max(np.sum(moves == 1), np.sum(moves == 2) if steps >= 16 else 0)
    whole = bool(np.all(moves == np.round(moves)))
    return Trend(
        counts=bool(whole and ticks >= max(1, 0.7 * steps) and ticks + downs >= 0.9 * steps),
        rises=bool(downs <= 0.1 * ups + (steps >= 8) and downs < ups),
        steady=bool(ups > 0.02 * steps and not downs and _is_straight(column, moves)),
        whole=whole,
        steps=steps,
    )


def _is_straight(column: Block, moves: Block) -> bool:
    """Within rounding and jitter, or but for a few gaps."""
    if len(moves) < 2:
        return True
    usual = np.median(moves)
    if usual > 0 and np.mean(np.abs(moves - usual) <= 0.01 * usual) >= 0.9:
        return True
    values = column[np.isfinite(column)]
    line = np.linspace(values[0], values[-1], len(values))
    return len(values) >= 16 and np.abs(values - line).max() <= 0.04 * (values[-1] - values[0])


def mark_clocks(channels: list[Channel], rows: Block) -> None:
    """Leave out the time and index columns. A channel without a heading has the name ""."""
    trends = {at: trend(rows[:, at]) for at, channel in enumerate(channels) if not channel.left_out}
    guesses: dict[int, str] = {}
    leading = True
    for at, moves in trends.items():
        name = channels[at].name
        may_count = moves.counts or (moves.rises and moves.whole) or "index" in name.lower()
        may_be_time = leading or bool(re.fullmatch(r"|[tT]_?\d+", name))
        long_enough = moves.steps >= (3 if leading else 7)
        if says_time(name) or (is_time_name(name) and moves.rises):
            channels[at].left_out = TIME
        elif is_index_name(name) and may_count:
            channels[at].left_out = INDEX
        elif long_enough and moves.counts:
            guesses[at] = INDEX
        elif long_enough and moves.steady and may_be_time:
            guesses[at] = TIME
        leading = leading and INDEX in (channels[at].left_out, guesses.get(at))
    # If nothing else is left, the ramps are the data.
    rest = [moves for at, moves in trends.items() if not channels[at].left_out]
    if not all(moves.counts or moves.steady for moves in rest):
        for at, role in guesses.items():
            channels[at].left_out = role


def mark_other_sensors(channels: list[Channel], preamble: list[str]) -> None:
    """Leave out markers, and all but the electrodes of an OpenBCI or Muse export."""
    others = [channel for channel in channels if not channel.left_out]
    names = {channel.name for channel in others}
    electrodes, reason = others, "not an electrode"
    if exg := [channel for channel in others if re.fullmatch(r"(?i)EXG Channel \d+", channel.name)]:
        electrodes = exg
    elif "RAW_TP9" in {name.upper() for name in names}:
        electrodes = [channel for channel in others if channel.name.upper().startswith("RAW_")]
    elif names >= _MUSE_ELECTRODES and names & {"Right AUX", "AUX"}:
        electrodes = [channel for channel in others if channel.name in _MUSE_ELECTRODES]
    elif names == {""} and any(line.startswith("%OpenBCI") for line in preamble):
        # Old exports have no header: 4, 8 or 16 electrodes come first, then an accelerometer.
        stated = re.search(r"Number of channels = (\d+)", "\n".join(preamble))
        fitting = max((n for n in (4, 8, 16) if n + 3 <= len(others)), default=len(others))
        electrodes = others[: int(stated[1]) if stated else fitting]
    for channel in others:
        if is_status(channel.name):
            channel.left_out = STATUS
        elif not any(channel is electrode for electrode in electrodes):
            channel.left_out = reason
        elif electrodes is not others:
            channel.unit = channel.unit or "uV"
