"""What a live stream does to each chunk, whatever carries the chunks."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._engine.checks import Doubles
from suresep._engine.model import find_model
from suresep._resume import resumed
from suresep._separator import Separator, stream_of
from suresep._stream import Exclude
from suresep._support.errors import InputError
from suresep._support.text import listing, printable
from suresep.files._contents import Channel, FileError
from suresep.files._selection import choose
from suresep.live._saver import Saver
from suresep.live._say import say

SECONDS_BETWEEN_REPORTS = 1.0


@dataclass(frozen=True)
class Request:
    """The user's options. None is an option that was not given."""

    exclude: Exclude | None
    channels: list[int | str] | None
    n_sources: int | None
    model: str | None
    backend: str | None
    rate: float | None
    highpass: float | None
    notch: float | None
    state: Path | None
    frozen: bool = False

    def check(self) -> None:
        """Refuse what is wrong for any stream, before waiting for one that may be hours away."""
        if self.model:
            find_model(self.model)
        if self.state and self.state.exists():
            Separator.load(self.state)
        elif self.frozen:
            raise InputError(
                "--frozen applies a saved matrix, so needs a --state file that exists. "
                "Make one with a run that is not frozen, or with `suresep separate --save-state`."
            )
        elif self.state and not self.state.parent.is_dir():
            raise InputError(f"Cannot save to {self.state}: its folder does not exist.")


class Job:
    """Turns chunks of all of a stream's channels into sources, or into cleaned channels."""

    def __init__(self, request: Request, channels: list[Channel], rate: float | None) -> None:
        names = [channel.name for channel in channels]
        self._exclude, self._names = request.exclude, names
        self.used = chosen(channels, request.channels)
        rate = rate if request.rate is None else request.rate
        self._separator = _resumed_or_new(request, [names[at] for at in self.used], rate)
        self.stream = stream_of(self._separator)
        self.cleans = request.exclude is not None
        if request.exclude is not None:
            self._separator.clean([], request.exclude)
        # A frozen run learns nothing, so leaves its calibration as it is.
        self._saver = Saver(self.stream.arrays, None if self._separator.frozen else request.state)
        if self._separator.frozen:
            self.rewind()
        self.n_outputs = len(names) if self.cleans else self.stream.settings.n_sources
        say_unused(channels, self.used, "Passed through untouched" if self.cleans else "Left out")
        self._samples, self._reported, self._reported_at = 0, "", -np.inf

    def step(self, x: NDArray[Any]) -> Doubles:
        with self._saver.changing():
            if self._exclude is None:
                output = self._separator.process(x[:, self.used])
            else:
                output = x.astype(np.float64)
                output[:, self.used] = self._separator.clean(x[:, self.used], self._exclude)
            self._samples += len(x)
            if time.monotonic() - self._reported_at >= SECONDS_BETWEEN_REPORTS:
                self._report()
        return output

    def rewind(self) -> None:
        """The next rows do not follow the last, so the filters start anew."""
        with self._saver.changing():
            self.stream.rewind()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the state saved, and sum up however the block ends."""
        with self._saver.running():
            try:
                yield
            finally:
                skipped, cleaner = self._separator.status.skipped, self.stream.cleaner
                say(
                    f"Processed {self._samples} samples."
                    + (f" Removed: {cleaner.summary()}." if cleaner.seconds_removed else "")
                    + (f" Rows skipped for a missing value: {skipped}." if skipped else "")
                    + (f" Saving the state to {self._saver.path}." if self._saver.path else "")
                )

    def _report(self) -> None:
        status = self._separator.status
        adapting = "converged" if status.converged else "adapting"
        parts = ["frozen" if self._separator.frozen else adapting]
        if status.changed:
            parts.append("the mixing has changed")
        if status.bad_channels:
            bad = (self._names[self.used[channel]] for channel in status.bad_channels)
            parts.append(f"bad channels: {', '.join(bad)}")
        if kinds := self.stream.cleaner.seconds_removed:
            parts.append(f"removing {', '.join(kinds)}")
        if hum := self.stream.cleaner.hum_left:
            parts.append(f"strong {hum.hertz:g} Hz hum, which hum in --exclude removes")
        report, self._reported_at = "; ".join(parts), time.monotonic()
        if report != self._reported:
            say(f"Sample {self._samples}: {report}")
            self._reported = report


def chosen(channels: list[Channel], wanted: list[int | str] | None) -> list[int]:
    """The channels to separate, picked as they are from a file."""
    try:
        return choose(channels, wanted, None)[0]
    except FileError as error:
        raise InputError(printable(f"Cannot use the stream: {error}")) from error


def say_unused(channels: list[Channel], used: list[int], fate: str) -> None:
    if others := [channel.name for at, channel in enumerate(channels) if at not in used]:
        say(f"{fate}: {listing(others)}. --channels overrides this.")


def _resumed_or_new(request: Request, names: list[str], rate: float | None) -> Separator:
    labels = None if all(map(str.isdecimal, names)) else tuple(names)
    if request.state is None or not request.state.exists():
        separator = Separator(
            len(names),
            request.n_sources,
            model=request.model or "default",
            backend=request.backend or "onnx",
            sample_rate=rate,
            highpass=request.highpass,
            notch=request.notch,
        )
        stream_of(separator).channel_names = labels
        return separator
    separator = resumed(
        request.state,
        labels or len(names),
        rate,
        n_sources=request.n_sources,
        model=request.model,
        backend=request.backend,
        highpass=request.highpass,
        notch=request.notch,
    )
    if request.frozen:
        separator.freeze()
    else:
        separator.unfreeze()
    say(f"Resumed from {request.state}{', frozen' * separator.frozen}: {separator!r}")
    return separator
