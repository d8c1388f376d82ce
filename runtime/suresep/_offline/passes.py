"""Run a separator over a whole recording, once or twice, a block at a time."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from suresep._eeg.electrodes import is_cap
from suresep._eeg.hum import Hum
from suresep._eeg.kinds import FAINT_HEART, HEART, split_exclusion
from suresep._offline.history import Excerpt, ExcerptPicker, Snapshot
from suresep._offline.mains import HumWatch
from suresep._offline.profile import Profiler, SourceProfile
from suresep._offline.sampling import Array, EvenSample, Recutter
from suresep._separator import Separator, stream_of

Exclude = list[int | str]

# The separator's status is read between blocks, so a short recording gets short ones.
BLOCKS_A_PASS = 200
SHORTEST_BLOCK, LONGEST_BLOCK = 32, 4096
SNAPSHOTS_KEPT = 300
FILTER_START_S = 3  # which the picture's excerpt avoids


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
    unit: str | None = None  # if all channels have the same
    is_eeg: bool = False
    kinds: tuple[str, ...] = ()  # of artefact, that were to be removed
    seconds_removed: dict[str, float] = field(default_factory=dict)
    left_faint_heart: bool = False
    mains_removed: float | None = None  # Hz
    hum: Hum | None = None  # if it is strong, in what was written


def _blocks(signal: Signal) -> Iterator[Array]:
    length = signal.n_samples // BLOCKS_A_PASS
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
    frozen: bool = False,
    calibrated: bool = False,
    units: Sequence[str] = (),
) -> Run:
    """Adapt to the recording unless `causal`, then `write` its sources and cleaned channels.

    With `frozen`, the pass that is written does not adapt. A `calibrated` separator adapts in
    neither, and needs a first pass only if it has not met the artefacts.
    """
    stream, kinds = stream_of(separator), split_exclusion(exclude)[1]
    if calibrated:
        separator.freeze()
    ready = calibrated and (not kinds or stream.cleaner.is_calibrated)
    n_samples, n_passes = signal.n_samples, 1 if causal or ready else 2
    n_channels, n_sources = separator.mixing.shape
    snapshots, done = EvenSample[Snapshot](SNAPSHOTS_KEPT), 0

    def steps() -> Iterator[tuple[Array, Array, Array, Array]]:
        nonlocal done
        for x in _blocks(signal):
            artefacts = np.empty(x.shape)
            y, cleaned = stream.advance(x, exclude, artefacts=artefacts)
            done += len(x)
            if for_picture:
                snapshots.add(Snapshot(done, separator.unmixing, separator.status.converged))
            if meter:
                meter.advance(len(x))
            yield x, y, cleaned, np.nan_to_num(artefacts)

    if meter:
        meter.resize(n_passes * n_samples)
    if n_passes == 2:
        for _ in steps():
            pass
        stream.rewind()
    if frozen:
        separator.freeze()

    # The start of a causal run is not yet separated, and would swamp a weak source's figures.
    rate, warm_up = signal.sample_rate, n_samples // 4 if causal and not calibrated else 0
    profiler, events, position = Profiler(n_channels, n_sources, rate, warm_up), Events(), 0
    # A causal run is at its best at the end. Otherwise the middle avoids setting up and packing up.
    preferred = n_samples if warm_up else n_samples // 2
    settled = max(warm_up, round(FILTER_START_S * (rate or 0)))
    picker = ExcerptPicker(n_channels, rate, preferred, settled) if for_picture else None
    is_eeg = bool(kinds) or is_cap(signal.channel_names)
    hum = HumWatch(n_channels, rate if is_eeg else None)
    for x, y, cleaned, artefacts in steps():
        write(y, cleaned)
        removed = list(stream.excluded)
        position += len(x)
        taken = artefacts @ separator.unmixing.T if kinds else None
        profiler.add(y, separator.mixing, removed, taken)
        events.note(separator, position)
        hum.add(cleaned)
        if picker:
            picker.add(x, cleaned, y, removed, artefacts)

    return Run(
        channel_names=list(signal.channel_names),
        sample_rate=rate,
        n_samples=n_samples,
        n_passes=n_passes,
        sources=profiler.profiles(with_kinds=is_eeg),
        events=events,
        mixing=separator.mixing,
        snapshots=snapshots.items,
        excerpt=picker.excerpt(lambda x: _filtered(separator, x)) if picker else None,
        unit=units[0] if len(set(units)) == 1 else None,
        is_eeg=is_eeg,
        kinds=tuple(kind for kind in kinds if kind != FAINT_HEART),
        seconds_removed=stream.cleaner.seconds_removed,
        left_faint_heart=HEART in kinds
        and FAINT_HEART not in kinds
        and stream.cleaner.found_faint_heart,
        mains_removed=stream.cleaner.mains_removed,
        hum=hum.strongest,
    )
