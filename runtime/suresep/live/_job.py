"""What a live stream does to each chunk, whatever carries the chunks."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from suresep._engine.checks import Doubles
from suresep._engine.model import SHIPPED, find_model
from suresep._separator import Separator
from suresep._support.errors import InputError
from suresep._support.text import listing, printable
from suresep.files._contents import Channel, FileError
from suresep.files._selection import choose

SECONDS_BETWEEN_REPORTS = 1.0


def say(line: str) -> None:
    """Tell the user on stderr. A closed terminal must not cost the stream or its state."""
    with suppress(OSError):
        print(printable(line), file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Request:
    """The user's options. None is an option that was not given."""

    exclude: list[int] | Literal["blinks"] | None
    channels: list[int | str] | None
    n_sources: int | None
    model: str | None
    backend: str | None
    rate: float | None
    highpass: float | None
    notch: float | None
    state: Path | None

    def check(self) -> None:
        """Refuse what is wrong for any stream, before waiting for one that may be hours away."""
        if self.model:
            find_model(self.model)
        if self.state and self.state.exists():
            Separator.load(self.state)
        elif self.state and not self.state.parent.is_dir():
            raise InputError(f"Cannot save to {self.state}: its folder does not exist.")


class Job:
    """Turns chunks of all of a stream's channels into sources, or into cleaned channels."""

    def __init__(self, request: Request, channels: list[Channel], rate: float | None) -> None:
        names = [channel.name for channel in channels]
        self._exclude, self._names, self._state = request.exclude, names, request.state
        self.used = _chosen(channels, request.channels)
        rate = rate if request.rate is None else request.rate
        self.separator = _resumed_or_new(request, len(self.used), rate)
        self.cleans = request.exclude is not None
        if request.exclude is not None:
            self.separator.clean([], request.exclude)
        self.n_outputs = len(names) if self.cleans else len(self.separator.unmixing)
        if others := [name for channel, name in enumerate(names) if channel not in self.used]:
            fate = "Passed through untouched" if self.cleans else "Left out"
            say(f"{fate}: {listing(others)}. --channels overrides this.")
        self._samples, self._reported, self._reported_at = 0, "", -np.inf

    def step(self, x: NDArray[Any]) -> Doubles:
        if self._exclude is None:
            output = self.separator.process(x[:, self.used])
        else:
            output = x.astype(np.float64)
            output[:, self.used] = self.separator.clean(x[:, self.used], self._exclude)
        self._samples += len(x)
        if time.monotonic() - self._reported_at >= SECONDS_BETWEEN_REPORTS:
            self._report()
        return output

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Save the state however the block ends, and once first to find a bad path early."""
        if self._state:
            self.separator.save(self._state)
        try:
            yield
        finally:
            if self._state:
                self.separator.save(self._state)
            skipped = self.separator.status.skipped
            say(
                f"Processed {self._samples} samples."
                + (f" Rows skipped for a missing value: {skipped}." if skipped else "")
                + (f" Saved the state to {self._state}." if self._state else "")
            )

    def _report(self) -> None:
        status = self.separator.status
        parts = ["converged" if status.converged else "adapting"]
        if status.changed:
            parts.append("the mixing has changed")
        if status.bad_channels:
            bad = (self._names[self.used[channel]] for channel in status.bad_channels)
            parts.append(f"bad channels: {', '.join(bad)}")
        if self._exclude == "blinks":
            picked = ", ".join(map(str, self.separator._excluded))
            parts.append(f"blink sources: {picked or 'none'}")
        report, self._reported_at = "; ".join(parts), time.monotonic()
        if report != self._reported:
            say(f"Sample {self._samples}: {report}")
            self._reported = report


def _chosen(channels: list[Channel], wanted: list[int | str] | None) -> list[int]:
    """The channels to separate, picked as they are from a file."""
    try:
        return choose(channels, wanted, None)[0]
    except FileError as error:
        raise InputError(printable(f"Cannot use the stream: {error}")) from error


def _resumed_or_new(request: Request, n_channels: int, rate: float | None) -> Separator:
    if request.state is None or not request.state.exists():
        return Separator(
            n_channels,
            request.n_sources,
            model=request.model or "default",
            backend=request.backend or "onnx",
            sample_rate=rate,
            highpass=request.highpass,
            notch=request.notch,
        )
    separator = Separator.load(request.state)
    saved, model = separator._options, separator._model
    comparisons: list[tuple[str, object, object]] = [
        ("channel count", saved["n_channels"], n_channels),
        ("--sources", saved["n_sources"], request.n_sources),
        ("sample rate", saved["sample_rate"], rate),
        ("--highpass", saved["highpass"], request.highpass),
        ("--notch", saved["notch"], request.notch),
    ]
    # A shipped model is compared by name, so that a state outlives an upgrade of that model.
    if request.model in SHIPPED:
        comparisons.append(("--model", model.metadata.get("model"), request.model))
    elif request.model and find_model(request.model).content != model.content:
        comparisons.append(("--model", "another file", request.model))
    for what, then, now in comparisons:
        if now is not None and now != then:
            raise InputError(
                printable(
                    f"{request.state} was saved with {what} {then or 'unset'}, and this run has "
                    f"{now}. Match it, or give another --state file to start afresh."
                )
            )
    say(f"Resumed from {request.state}: {separator!r}")
    if request.backend not in (None, saved["backend"]):
        say(f"A resumed state keeps its backend, so --backend {request.backend} has no effect.")
    return separator
