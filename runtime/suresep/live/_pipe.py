"""Raw interleaved samples, from standard input to standard output."""

import sys
import time
from typing import Any

import numpy as np

from suresep._engine.checks import MAX_CHANNELS, Doubles
from suresep._support.errors import InputError
from suresep._support.gaps import held_across_gaps
from suresep.files._contents import Channel
from suresep.live._job import Job, Request, say
from suresep.live._stop import Stop

FORMATS: dict[str, np.dtype[Any]] = {"float32": np.dtype("<f4"), "int16": np.dtype("<i2")}
READ_BYTES = 2**18
RETRY_SECONDS = 0.005  # for a pipe that its other end has made non-blocking


def run_pipe(request: Request, n_channels: int, reads: str, writes: str, stop: Stop) -> None:
    """Answer each whole row as soon as it has arrived, until either end closes."""
    for name in (reads, writes):
        if name not in FORMATS:
            raise InputError(f"Unknown sample format {name!r}. Choose {' or '.join(FORMATS)}.")
    if not 2 <= n_channels <= MAX_CHANNELS:
        raise InputError(f"--pipe takes 2 to {MAX_CHANNELS} channels, not {n_channels}.")
    if sys.stdin is None or sys.stdout is None or sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError(
            "--pipe reads and writes binary samples, so neither end can be a terminal. "
            f"Use it as: amplifier | suresep stream --pipe {n_channels} > sources.raw"
        )
    # Unbuffered, so that nothing waits for more input or is left to flush after a stop.
    source, sink = (getattr(s.buffer, "raw", s.buffer) for s in (sys.stdin, sys.stdout))
    job = Job(request, [Channel(str(channel)) for channel in range(n_channels)], None)
    encoder, row_bytes = _Encoder(writes, job.n_outputs), n_channels * FORMATS[reads].itemsize
    with job.saving():
        waiting = b""
        try:
            while arrived := _read(source, stop):
                waiting += arrived
                count = len(waiting) // row_bytes
                x = np.frombuffer(waiting, FORMATS[reads], count * n_channels)
                waiting = waiting[count * row_bytes :]
                if count:
                    _write(sink, encoder.encode(job.step(x.reshape(count, n_channels))), stop)
        except BrokenPipeError:
            say("The reader closed the pipe.")
            return
        finally:
            encoder.report()
        if waiting:
            say(
                f"The input ended {len(waiting)} bytes into a row of {row_bytes}, which was "
                "dropped. Check --pipe and --format."
            )


class _Encoder:
    """Rows as bytes. int16 has no NaN and a narrow range, so it holds and clips, and counts."""

    def __init__(self, name: str, n_outputs: int) -> None:
        self._type, self._last = FORMATS[name], np.zeros(n_outputs)
        self._held = self._clipped = 0

    def encode(self, rows: Doubles) -> bytes:
        if self._type.kind == "i":
            self._held += int((~np.isfinite(rows)).sum())
            rows = np.rint(held_across_gaps(rows, self._last))
            self._last, limits = rows[-1], np.iinfo(self._type)
            self._clipped += int(((rows < limits.min) | (rows > limits.max)).sum())
            rows = rows.clip(limits.min, limits.max)
        return rows.astype(self._type).tobytes()

    def report(self) -> None:
        if self._held:
            say(f"Missing values that int16 gives as the one before: {self._held}.")
        if self._clipped:
            say(f"Values clipped to fit int16: {self._clipped}. Use --out-format float32.")


def _read(source: Any, stop: Stop) -> bytes:
    with stop.waiting():
        while (arrived := source.read(READ_BYTES)) is None:
            time.sleep(RETRY_SECONDS)
    return arrived


def _write(sink: Any, content: bytes, stop: Stop) -> None:
    left = memoryview(content)
    with stop.waiting():
        while left:
            if written := sink.write(left):
                left = left[written:]
            else:
                time.sleep(RETRY_SECONDS)
