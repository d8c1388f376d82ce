"""Raw interleaved samples, from standard input to standard output."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._engine.checks import MAX_CHANNELS, Doubles
from suresep._support.errors import InputError
from suresep._support.gaps import held_across_gaps
from suresep.files._contents import Channel
from suresep.live._job import Job, Request
from suresep.live._say import say
from suresep.live._stop import Stop

FORMATS: dict[str, np.dtype[Any]] = {"float32": np.dtype("<f4"), "int16": np.dtype("<i2")}
READ_BYTES = 2**18
RETRY_SECONDS = 0.005  # for a pipe that its other end has made non-blocking


def run_pipe(request: Request, n_channels: int, reads: str, writes: str, stop: Stop) -> None:
    """Answer each whole row as soon as it has arrived, until either end closes."""
    _check_format(writes)
    chunks, sink = read_rows(n_channels, reads, stop), _unbuffered(sys.stdout, n_channels)
    job = Job(request, [Channel(str(channel)) for channel in range(n_channels)], None)
    encoder = _Encoder(writes, job.n_outputs)
    with job.running():
        try:
            for x in chunks:
                _write(sink, encoder.encode(job.step(x)), stop)
        except BrokenPipeError:
            say("The reader closed the pipe.")
        finally:
            encoder.report()


def read_rows(n_channels: int, reads: str, stop: Stop) -> Iterator[NDArray[Any]]:
    """Standard input's whole rows, as they arrive. Bad arguments are refused at the call."""
    _check_format(reads)
    if not 2 <= n_channels <= MAX_CHANNELS:
        raise InputError(f"--pipe takes 2 to {MAX_CHANNELS} channels, not {n_channels}.")
    return _rows(_unbuffered(sys.stdin, n_channels), n_channels, FORMATS[reads], stop)


def _rows(source: Any, n_channels: int, kind: np.dtype[Any], stop: Stop) -> Iterator[NDArray[Any]]:
    waiting, row_bytes = b"", n_channels * kind.itemsize
    while arrived := _read(source, stop):
        waiting += arrived
        count = len(waiting) // row_bytes
        x = np.frombuffer(waiting, kind, count * n_channels)
        waiting = waiting[count * row_bytes :]
        if count:
            yield x.reshape(count, n_channels)
    if waiting:
        say(
            f"The input ended {len(waiting)} bytes into a row of {row_bytes}, which was "
            "dropped. Check --pipe and --format."
        )


def _check_format(name: str) -> None:
    if name not in FORMATS:
        raise InputError(f"Unknown sample format {name!r}. Choose {' or '.join(FORMATS)}.")


def _unbuffered(end: Any, n_channels: int) -> Any:
    """So that nothing waits for more input, or is left to flush after a stop."""
    if end is None or end.isatty():
        raise InputError(
            "--pipe carries binary samples, which a terminal cannot. "
            f"Use it as: amplifier | suresep stream --pipe {n_channels} > output"
        )
    return getattr(end.buffer, "raw", end.buffer)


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


@contextmanager
def _closed_as_on_posix() -> Iterator[None]:
    """Windows calls a write to a closed pipe an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        raise BrokenPipeError from error


def _write(sink: Any, content: bytes, stop: Stop) -> None:
    left = memoryview(content)
    with stop.waiting(), _closed_as_on_posix():
        while left:
            if written := sink.write(left):
                left = left[written:]
            else:
                time.sleep(RETRY_SECONDS)
