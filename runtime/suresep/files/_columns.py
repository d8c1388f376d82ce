"""Tell signals from times and counters by their values, where names do not tell."""

import math
import re
from dataclasses import dataclass

import numpy as np

from suresep._support.text import listing
from suresep.files._clocks import (
    is_index_name,
    is_time_name,
    is_unix_time,
    rate_from_times,
    says_time,
    start_from_time,
)
from suresep.files._contents import INDEX, MAX_CHANNELS, STATUS, TIME, Block, Channel, block_rows
from suresep.files._devices import BOARDS, NOT_ELECTRODE, Board
from suresep.files._matrix import Matrix

_MOST_REPEATS = 32  # rows that may share a packet's number
_DISTINCT_WIDTH = 15  # narrower tables fit a board by chance, so their rate must fit too
_RATE_TOLERANCE = 0.1
_MOSTLY = 0.9
_FEWEST_ROWS = 16  # of an array, to judge its columns by
_LIKE_SIZE = 5.0  # a column that moves within this factor of the electrodes may be one too


@dataclass
class Trend:
    """How a column moves from row to row."""

    counts: bool  # by one whole step, but for wraps, repeats and lost rows
    rises: bool  # nearly always
    steady: bool  # along a straight line
    whole: bool  # by whole numbers
    steps: int


def trend(column: Block) -> Trend:
    moves = np.diff(column)
    moves = moves[np.isfinite(moves)]
    steps, ups, downs = len(moves), np.sum(moves > 0), np.sum(moves < 0)
    whole = bool(np.all(moves == np.round(moves)))
    return Trend(
        counts=whole and (_counts(moves) or _wraps_around(column, moves)),
        rises=bool(downs <= 0.1 * ups + (steps >= 8) and downs < ups),
        steady=bool(ups > 0.02 * steps and not downs and _is_straight(column, moves)),
        whole=whole,
        steps=steps,
    )


def _counts(moves: Block) -> bool:
    ups, wraps = moves[moves > 0], np.sum(moves < 0)
    if not len(ups) or 3 * wraps > len(moves):
        return False
    step = np.median(ups) if len(moves) >= 16 else 1
    ticks = np.sum(np.abs(ups - step) <= (step > 2))  # milliseconds at 128 Hz go by 7 and 8
    if ticks >= 0.7 * len(moves):
        return bool(ticks + wraps >= 0.9 * len(moves) or len(ups) >= 0.95 * len(moves))
    is_often = ticks >= max(8, len(moves) / _MOST_REPEATS)
    return bool(is_often and ticks >= 0.9 * len(ups) and wraps <= 0.1 * ticks)


def _wraps_around(column: Block, moves: Block) -> bool:
    """Whether it goes by one step, of any size and either sign, modulo some number."""
    sizes = np.unique(moves)
    if len(sizes) != 2 or len(moves) < 16 or not sizes[0] < 0 < sizes[1]:
        return False
    values = np.unique(column[np.isfinite(column)])
    return len(values) > 2 and bool(np.ptp(values) < np.ptp(sizes))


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
        elif long_enough and moves.counts and not start_from_time(rows[0, at]):
            guesses[at] = INDEX
        elif long_enough and ((moves.steady and may_be_time) or _is_clock(moves, rows[:, at])):
            guesses[at] = TIME
        leading = leading and INDEX in (channels[at].left_out, guesses.get(at))
    # If nothing else is left, the ramps are the data.
    rest = [moves for at, moves in trends.items() if not channels[at].left_out]
    if not all(moves.counts or moves.steady for moves in rest):
        for at, role in guesses.items():
            channels[at].left_out = role


def _is_clock(moves: Trend, column: Block) -> bool:
    return moves.rises and bool(start_from_time(column[0]) and start_from_time(column[-1]))


def mark_board(channels: list[Channel], rows: Block) -> tuple[float | None, list[str]]:
    """Mark the columns of a table with no header, if it is a known board's. Returns its rate."""
    fitting = [board for board in BOARDS if _fits(board, rows)]
    clock = fitting[0].clock if fitting else None
    timed = rate_from_times(rows[:, clock], "s")[0] if clock else None

    def misfit(rate: float) -> float:
        return abs(math.log(rate / timed)) if timed else 0.0

    choices = [(board, rate) for board in fitting for rate in board.rates]
    if not choices:
        return None, []
    board, rate = min(choices, key=lambda choice: misfit(choice[1]))
    is_at_rate = misfit(rate) < _RATE_TOLERANCE
    if not is_at_rate and board.width < _DISTINCT_WIDTH:
        return None, []
    _keep_only(channels, board.electrodes)
    channels[board.counter].left_out = INDEX
    if board.clock:
        channels[-1].left_out = STATUS
        channels[board.clock].left_out = TIME
    first, last = board.electrodes[0] + 1, board.electrodes[-1] + 1
    note = f"It has no header. Took it for {board.name}, with electrodes in columns {first}-{last}."
    return float(rate) if is_at_rate else None, [note]


def _fits(board: Board, rows: Block) -> bool:
    if rows.shape[1] != board.width or _has_only_electrodes(board, rows):
        return False
    counter = trend(rows[:, board.counter])
    if board.clock:
        return counter.whole and is_unix_time(rows[:, board.clock])
    return counter.counts and bool(np.isin(rows[:, -1], (0, 1)).all())


def _has_only_electrodes(board: Board, rows: Block) -> bool:
    """Whether the columns where the board has its other sensors all look like its electrodes."""
    moves = np.nanmean(np.abs(np.diff(rows, axis=0)), axis=0)
    others = moves[board.electrodes.stop : board.clock or board.counter]
    usual = np.median(moves[board.electrodes])
    is_alike = (others * _LIKE_SIZE > usual) & (others < usual * _LIKE_SIZE)
    return len(others) > 1 and bool(is_alike.all())


def mark_old_openbci(channels: list[Channel], above: list[str]) -> None:
    """With no header, 4, 8 or 16 electrodes come first, and then an accelerometer."""
    if any(line.startswith("%OpenBCI") for line in above):
        others = [channel for channel in channels if not channel.left_out]
        stated = re.search(r"Number of channels = (\d+)", "\n".join(above))
        fitting = max((n for n in (4, 8, 16) if n + 3 <= len(others)), default=len(others))
        _keep_only(others, range(int(stated[1]) if stated else fitting))


def mark_last_marker(channels: list[Channel], rows: Block) -> None:
    """With no header, whole codes that are mostly 0 after a Unix time are markers."""
    if len(channels) > 3 and is_unix_time(rows[:, -2]):
        codes = rows[:, -1]
        if np.array_equal(codes, np.rint(codes)) and np.mean(codes == 0) > _MOSTLY:
            channels[-1].left_out = channels[-1].left_out or STATUS


def _keep_only(channels: list[Channel], electrodes: range) -> None:
    for at, channel in enumerate(channels):
        if at in electrodes:
            channel.left_out, channel.unit = "", "uV"
        else:
            channel.left_out = channel.left_out or NOT_ELECTRODE


def mark_array(channels: list[Channel], matrix: Matrix) -> tuple[float | None, list[str]]:
    """Judge an array that has no names as a table with no header. Returns the rate that it shows.

    Its channels keep their numbers, which are how its users know them.
    """
    if matrix.length < _FEWEST_ROWS or not 1 < matrix.width <= MAX_CHANNELS:
        return None, []
    rows = matrix.rows(0, min(matrix.length, block_rows(matrix.width))).astype(np.float64)
    unnamed = [Channel("") for _ in channels]
    mark_clocks(unnamed, rows)
    rate, notes = mark_board(unnamed, rows)
    for channel, judged, column in zip(channels, unnamed, rows.T, strict=True):
        channel.left_out, channel.unit = judged.left_out, channel.unit or judged.unit
        if judged.left_out == TIME and not rate:
            rate, remarks = rate_from_times(column, channel.name)
            notes += remarks
    return rate, notes


def assumption_note(channels: list[Channel], rows: Block) -> list[str]:
    """For a table with no header whose signals may not all be signals."""
    kept = [at for at, channel in enumerate(channels) if not channel.left_out]
    stepped = [at for at in kept if len(np.unique(rows[:4096, at])) <= 4 < len(rows) / 8]
    if stepped and stepped != kept:
        names = listing([channels[at].name for at in stepped])
        doubt = f"though there are hardly any changes in {names}"
    elif any(channel.left_out in (TIME, INDEX) for channel in channels):
        doubt = "but those that count or keep time"
    else:
        return []
    return [f"It has no header. Took its columns as signals, {doubt}. --channels overrides this."]
