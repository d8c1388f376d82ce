"""Write a recording's sources or cleaned channels, and gather the findings about them."""

import copy
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING

from suresep._apps.separate import figure, summary
from suresep._apps.separate.findings import Events, Findings
from suresep._apps.separate.history import Excerpt, ExcerptPicker, Snapshot
from suresep._apps.separate.mains import HumWatch
from suresep._apps.separate.profile import Profiler
from suresep._eeg.kinds import HUM
from suresep._eeg.montage import is_cap
from suresep._run.application import Outputs, Report, Summary
from suresep._support.sampling import Array, EvenSample
from suresep.files import Source, open_writer
from suresep.files._contents import shared_unit
from suresep.files._events import Event

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from suresep._apps.separate.processor import Sources

SNAPSHOTS_KEPT = 300
FILTER_START_S = 3  # which the picture's excerpt avoids


class SourcesReport(Report):
    def __init__(
        self, processor: "Sources", source: Source, outputs: Outputs, files: ExitStack
    ) -> None:
        self._processor, self._separator, self._source = processor, processor.separator, source
        options, arguments = processor.options, processor.stream.arguments
        self._writer = files.enter_context(
            open_writer(
                outputs["output"],
                channel_names=[channel.name for channel in processor.outputs],
                units=[channel.unit for channel in processor.outputs],
                sample_rate=source.sample_rate,
                template=source if processor.keeps_channels else None,
                origin=source,
                highpass=arguments.highpass,
                notch=arguments.notch,
                keep_columns=options.keep_columns,
            )
        )
        self.losses = self._writer.losses
        n_samples, rate, n_channels = source.n_samples, source.sample_rate, processor.n_channels
        # The start of a causal run is not yet separated, and would swamp a weak source's figures.
        warm_up = n_samples // 4 if options.causal and not processor.is_applied else 0
        self._profiler = Profiler(n_channels, self._separator.n_sources, rate, warm_up)
        # A causal run is at its best at the end. Otherwise the middle is the most typical.
        preferred = n_samples if warm_up else n_samples // 2
        settled = max(warm_up, round(FILTER_START_S * (rate or 0)))
        is_drawn = "plot" in outputs
        self._picker = ExcerptPicker(n_channels, rate, preferred, settled) if is_drawn else None
        self._is_eeg = bool(processor.kinds) or is_cap(source.channel_names)
        self._hum = HumWatch(rate if self._is_eeg else None)
        self._events, self._snapshots = Events(), EvenSample[Snapshot](SNAPSHOTS_KEPT)
        self._adapted = self._written = 0
        self._mains: int | None = None  # in Hz, if hum was removed

    def adapted(self, n_rows: int) -> None:
        self._adapted += n_rows
        if self._picker:
            unmixing, status = self._separator.unmixing, self._separator.status
            self._snapshots.add(Snapshot(self._adapted, unmixing, status.converged))

    def add(self, x: Array, y: Array) -> None:
        processor, separator = self._processor, self._separator
        assert processor.latest, "it keeps the block for its report"
        (sources, cleaned, artefacts), removed = processor.latest, list(processor.excluded)
        self._writer.write(y)
        self._written += len(x)
        self.adapted(len(x))
        taken = artefacts @ separator.unmixing.T if processor.kinds else None
        self._profiler.add(sources, separator.mixing, removed, taken)
        self._events.note(separator.status, self._written)
        self._hum.add(cleaned)
        if HUM in processor.kinds:
            self._mains = processor.cleaner.mains or self._mains
        if self._picker:
            self._picker.add(x, cleaned, sources, removed, artefacts)

    def finish(self) -> None:
        removals, rate = self._processor.removals, self._source.sample_rate or 1
        self._writer.state_notch(self._mains)
        self._writer.annotate(Event(*a, round(a.onset * rate)) for a in removals.annotations())

    def summary(self) -> Summary:
        found, cleaning = self.findings, self._processor.keeps_channels
        details = [summary.source_table(found), *self._processor.snr_lines()]
        details += [summary.artefact_summary(found)] if found.kinds else []
        notes = [*self._writer.notes, *summary.cautions(found)]
        return Summary("\n".join(details), summary.one_line(found, cleaning), notes)

    def figure(self, title: str) -> "Figure":
        return figure.compose(self.findings, self.excerpt(), title)

    def excerpt(self) -> Excerpt:
        assert self._picker, "a plot was among the outputs"
        return self._picker.excerpt(self._filtered)

    @cached_property
    def findings(self) -> Findings:
        source = self._source
        return Findings(
            channel_names=source.channel_names,
            sample_rate=source.sample_rate,
            n_samples=source.n_samples,
            n_passes=self._adapted // source.n_samples,
            sources=self._profiler.profiles(with_kinds=self._is_eeg),
            events=self._events,
            skipped=self._processor.skipped,
            mixing=self._separator.mixing,
            snapshots=self._snapshots.items,
            unit=shared_unit(source.channels),
            is_eeg=self._is_eeg,
            kinds=self._processor.kinds,
            seconds_removed=self._processor.removals.seconds,
            left_alone=self._processor.left_alone,
            mains_removed=self._mains,
            hum=self._hum.strongest,
        )

    def _filtered(self, x: Array) -> Array:
        twin = copy.deepcopy(self._separator)
        twin.reset()
        return twin.clean(x, exclude=[])
