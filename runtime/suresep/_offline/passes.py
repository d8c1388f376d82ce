"""Run a separator over a whole recording, once or twice, a block at a time."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from suresep import Separator
from suresep._eeg.pulses import HOP_S
from suresep._offline.history import Excerpt, ExcerptPicker, Snapshot
from suresep._offline.profile import Profiler, SourceProfile
from suresep._offline.sampling import Array, EvenSample, Recutter

Exclude = list[int] | Literal["blinks"]

# The separator's status is read between blocks, so a short recording gets short ones.
BLOCKS_A_PASS = 200
SHORTEST_BLOCK, LONGEST_BLOCK = 32, 4096
SNAPSHOTS_KEPT = 300


class Signal(Protocol):
    """A recording that can be read more than once."""

    @property
    def n_samples(self) -> int: ...
    @property
    def sample_rate(self) -> float | None: ...
    @property
    def channel_names(self) -> Sequence[str]: ...
    def chunks(self) -> Iterable[Array]: ...


class Meter(Protocol):
    """A progress bar."""

    def advance(self, amount: float) -> None: ...
    def resize(self, total: float) -> None: ...


@dataclass
class Events:
    """What the separator's status said during the last pass."""

    converged: bool = False  # at any time
    skipped: int = 0
    bad_channels: set[int] = field(default_factory=set)
    changes: int = 0
    first_change: int = 0  # a sample number
    _changing: bool = False

    def note(self, separator: Separator, position: int) -> None:
        status = separator.status
        self.converged |= status.converged
        self.skipped = status.skipped
        self.bad_channels.update(status.bad_channels)
        if status.changed and not self._changing:
            self.first_change = self.first_change if self.changes else position
            self.changes += 1
        self._changing = status.changed


@dataclass(frozen=True)
class Run:
    """All that the table and the picture show."""

    channel_names: list[str]
    sample_rate: float | None
    n_samples: int
    n_passes: int
    sources: list[SourceProfile]
    events: Events
    mixing: Array
    snapshots: list[Snapshot]
    excerpt: Excerpt | None


def _blocks(signal: Signal, exclude: Exclude) -> Iterator[Array]:
    length: float = signal.n_samples // BLOCKS_A_PASS
    if exclude == "blinks" and signal.sample_rate:
        length = min(length, HOP_S * signal.sample_rate)  # each choice of sources is seen
    cutter = Recutter(int(np.clip(length, SHORTEST_BLOCK, LONGEST_BLOCK)))
    for chunk in signal.chunks():
        yield from cutter.cut(chunk)
    yield from cutter.rest()


def _filtered(separator: Separator, x: Array) -> Array:
    twin = copy.deepcopy(separator)
    twin.reset()
    return twin.clean(x, exclude=[])


def run_passes(
    signal: Signal,
    separator: Separator,
    write: Callable[[Array, Array], None],
    *,
    exclude: Exclude,
    causal: bool,
    for_picture: bool,
    meter: Meter | None = None,
) -> Run:
    """Adapt to the recording unless `causal`, then `write` its sources and cleaned channels."""
    n_samples, n_passes = signal.n_samples, 1 if causal else 2
    n_channels, n_sources = separator.mixing.shape
    snapshots, done = EvenSample[Snapshot](SNAPSHOTS_KEPT), 0

    def steps() -> Iterator[tuple[Array, Array, Array]]:
        nonlocal done
        for x in _blocks(signal, exclude):
            y, cleaned = separator._advance(x, exclude)
            done += len(x)
            if for_picture:
                snapshots.add(Snapshot(done, separator.unmixing, separator.status.converged))
            if meter:
                meter.advance(len(x))
            yield x, y, cleaned

    if meter:
        meter.resize(n_passes * n_samples)
    if not causal:
        for _ in steps():
            pass
        separator._rewind()

    # The start of a causal run is not yet separated, and would swamp a weak source's figures.
    rate, warm_up = signal.sample_rate, n_samples // 4 if causal else 0
    profiler, events, position = Profiler(n_channels, n_sources, rate, warm_up), Events(), 0
    # A causal run is at its best at the end. Otherwise the middle avoids setting up and packing up.
    preferred = n_samples // n_passes
    picker = ExcerptPicker(n_channels, rate, preferred, warm_up) if for_picture else None
    for x, y, cleaned in steps():
        write(y, cleaned)
        removed: list[int] = list(separator._excluded)
        position += len(x)
        profiler.add(y, separator.mixing, removed)
        events.note(separator, position)
        if picker:
            picker.add(x, cleaned, y, removed)

    return Run(
        channel_names=list(signal.channel_names),
        sample_rate=rate,
        n_samples=n_samples,
        n_passes=n_passes,
        sources=profiler.profiles(),
        events=events,
        mixing=separator.mixing,
        snapshots=snapshots.items,
        excerpt=picker.excerpt(lambda x: _filtered(separator, x)) if picker else None,
    )
