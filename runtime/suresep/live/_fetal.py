"""`suresep stream --fetal`: beats on stdout as they are decided, and the rates on LSL."""

import math
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._fetal import table
from suresep._fetal.monitor import LOWEST_RATE, FetalMonitor, steps_of
from suresep._resume import RATE_TOLERANCE
from suresep._support.errors import InputError
from suresep._support.text import printable
from suresep.files._contents import Channel
from suresep.live._job import Request, chosen, say_unused
from suresep.live._pipe import _write, read_rows
from suresep.live._say import say
from suresep.live._stop import Stop, stop_on_signals

STATUS_HZ = 4  # of the LSL output, as in a cardiotocograph
STATUS_CHANNELS = {"fetal_rate": "1/min", "maternal_rate": "1/min", "quality": ""}
# A break in an LSL stream is fed as missing samples, so that sample numbers keep to the clock. The
# monitor has let go of both hearts long before this many seconds.
LONGEST_BREAK = 10


def run_fetal(
    request: Request,
    lsl: str | None,
    name: str | None,
    pipe: int | None,
    reads: str | None,
    writes: str | None,
) -> None:
    """Watch the LSL stream `lsl`, or else `pipe` channels on stdin, until stopped."""
    _check(request, writes, needs_rate=not lsl)
    with stop_on_signals() as stop:
        try:
            if lsl:
                _watch_lsl(request, lsl, name, stop)
            elif pipe is not None:
                _watch_pipe(request, pipe, reads or "float32", stop)
        except BrokenPipeError:
            say("The reader closed the pipe.")


class _Watch:
    """Prints the beats in chunks of all of a stream's channels."""

    def __init__(
        self, request: Request, channels: list[Channel], rate: float | None, stop: Stop
    ) -> None:
        rate = rate if request.rate is None else request.rate
        if rate is None:
            raise InputError("The stream does not say its sample rate. Give it with --rate.")
        self._used, self._state, self._stop = (
            chosen(channels, request.channels),
            request.state,
            stop,
        )
        self.monitor = _resumed_or_new(request, len(self._used), rate)
        say_unused(channels, self._used, "Left out")
        self._samples, self._has_rate = 0, False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Save the state however the block ends, and once first to find a bad path early."""
        self._save()
        try:
            self._print(table.HEADER)
            yield
        finally:
            self._save()
            saved = f" Saved the state to {self._state}." if self._state else ""
            say(f"Processed {self._samples} samples.{saved}")

    def take(self, x: NDArray[Any]) -> None:
        lines = [
            table.row(beat, self.monitor)
            for step in steps_of(self.monitor, x[:, self._used])
            for beat in step.beats
            if beat.heart == "fetal"
        ]
        self._samples += len(x)
        rate = self.monitor.status.fetal_rate
        if bool(rate) != self._has_rate:
            news = f"fetal heart rate {rate:.0f}" if rate else "lost the fetal heartbeat"
            say(f"Sample {self._samples}: {news}")
            self._has_rate = bool(rate)
        if lines:
            self._print("".join(lines))

    def _print(self, text: str) -> None:
        _write(getattr(sys.stdout.buffer, "raw", sys.stdout.buffer), text.encode(), self._stop)

    def _save(self) -> None:
        if self._state:
            self.monitor.save(self._state)


def _watch_pipe(request: Request, n_channels: int, reads: str, stop: Stop) -> None:
    chunks = read_rows(n_channels, reads, stop)
    watch = _Watch(request, [Channel(str(channel)) for channel in range(n_channels)], None, stop)
    with watch.running():
        for rows in chunks:
            watch.take(rows)


def _watch_lsl(request: Request, wanted: str, name: str | None, stop: Stop) -> None:
    from suresep.live._lsl_inlet import Sender

    with closing(Sender(wanted, stop)) as sender:
        watch = _Watch(request, sender.channels(), sender.layout.rate or None, stop)
        name = name or f"{sender.info.name()}-fetal"
        if name == sender.info.name():
            raise InputError(f"--name {name!r} is the input's own name. Choose another.")
        rate = watch.monitor.sample_rate
        period, since_status, last_time = round(rate / STATUS_HZ), 0, -math.inf
        is_resumed = bool(request.state and request.state.exists())
        with watch.running():
            outlet = _outlet(name, sender.info.source_id(), rate / period)
            say(f"Publishing {name!r} with both heart rates. Ctrl-C stops it.")
            while True:
                rows, times, after_break = sender.pull()
                if after_break if last_time > -math.inf else is_resumed:
                    lost = int(np.clip(times[0] - last_time, 0, LONGEST_BREAK) * rate)
                    watch.take(np.full((lost, rows.shape[1]), np.nan))
                while len(rows):
                    count = min(period - since_status, len(rows))
                    watch.take(rows[:count])
                    last_time, rows, times = float(times[count - 1]), rows[count:], times[count:]
                    since_status = (since_status + count) % period
                    if not since_status:
                        outlet.push_sample(_status_row(watch.monitor), last_time)


def _status_row(monitor: FetalMonitor) -> list[float]:
    status = monitor.status
    return [status.fetal_rate or math.nan, status.maternal_rate or math.nan, status.quality]


def _outlet(name: str, input_id: str, rate: float) -> Any:
    from suresep.live._lsl_inlet import OWN_ID_PREFIX, pylsl

    own_id = f"{OWN_ID_PREFIX}{name}:{input_id}"
    info = pylsl.StreamInfo(name, "HeartRate", len(STATUS_CHANNELS), rate, pylsl.cf_float32, own_id)
    channels = info.desc().append_child("channels")
    for label, unit in STATUS_CHANNELS.items():
        channel = channels.append_child("channel")
        channel.append_child_value("label", label)
        channel.append_child_value("unit", unit)
    return pylsl.StreamOutlet(info)


def _check(request: Request, writes: str | None, needs_rate: bool) -> None:
    """Refuse what is wrong for any stream, before waiting for one that may be hours away."""
    others = {
        "--exclude": request.exclude,
        "--sources": request.n_sources,
        "--highpass": request.highpass,
        "--notch": request.notch,
        "--frozen": request.frozen or None,
        "--out-format": writes,
    }
    if given := [option for option, value in others.items() if value is not None]:
        raise InputError(f"--fetal has its own filters and output. Leave out {given[0]}.")
    if needs_rate and request.rate is None:
        raise InputError("--fetal needs the pipe's sample rate. Give it with --rate.")
    _new(request, 2, LOWEST_RATE if request.rate is None else request.rate)
    if request.state and request.state.exists():
        FetalMonitor.load(request.state)
    elif request.state and not request.state.parent.is_dir():
        raise InputError(f"Cannot save to {request.state}: its folder does not exist.")


def _new(request: Request, n_channels: int, rate: float) -> FetalMonitor:
    return FetalMonitor(n_channels, rate, model=request.model or "default", backend=request.backend)


def _resumed_or_new(request: Request, n_channels: int, rate: float) -> FetalMonitor:
    if request.state is None or not request.state.exists():
        return _new(request, n_channels, rate)
    monitor = FetalMonitor.load(request.state)
    same_rate = math.isclose(monitor.sample_rate, rate, rel_tol=RATE_TOLERANCE)
    if monitor.n_channels != n_channels or not same_rate:
        raise InputError(
            printable(
                f"{request.state} was saved with {monitor.n_channels} channels at "
                f"{monitor.sample_rate:g} Hz, and this run has {n_channels} at {rate:g}. "
                "Match them, or give another --state file."
            )
        )
    say(f"Resumed from {request.state}: {monitor!r}")
    if request.model or request.backend:
        say("A resumed monitor keeps its model and backend.")
    return monitor
