"""Turn channels into sources, or into the same channels less some sources and artefacts."""

import math
from contextlib import ExitStack

import numpy as np

from suresep._apps.separate.findings import Block
from suresep._apps.separate.opening import Opening
from suresep._apps.separate.report import SourcesReport
from suresep._apps.separate.zero_phase import backward_highpassed
from suresep._eeg.kinds import HUM, checked_exclusion
from suresep._eeg.montage import channel_info
from suresep._eeg.removals import RemovalLog
from suresep._engine.state_file import State
from suresep._run.application import Blocks, Options, Outputs, Processor, Report
from suresep._separator import Separator, cleaner_of, stream_of
from suresep._support.errors import InputError
from suresep._support.sampling import Array
from suresep.files import Source
from suresep.files._contents import Channel, shared_unit


class Sources(Processor):
    output_word = "source"

    def __init__(self, separator: Separator, channels: list[Channel], options: Options) -> None:
        self.separator, self.options, self.channels = separator, options, channels
        self.stream, self.cleaner = stream_of(separator), cleaner_of(separator)
        self.n_channels, self.latency = separator.n_channels, separator.latency
        self.excluded, self.kinds = checked_exclusion(
            options.exclude or [], separator.n_sources, self.stream.arguments.sample_rate
        )
        self.keeps_channels = options.exclude is not None
        self.label = "clean" if self.keeps_channels else "sources"
        unit = shared_unit(channels) or ""
        names = (f"{self.output_word} {k}" for k in range(separator.n_sources))
        self.outputs = channels if self.keeps_channels else [Channel(name, unit) for name in names]

        # A saved state that is applied frozen needs a first pass only to meet the artefacts.
        self.is_applied = bool(options.state and options.frozen)
        is_ready = self.is_applied and (not self.kinds or self.cleaner.is_calibrated)
        self.learning_rows = 0 if options.causal or is_ready else math.inf
        if options.state:
            separator.freeze() if self.is_applied else separator.unfreeze()
            self.flush()

        self.skipped = 0
        self.removals = RemovalLog(self.stream.arguments.sample_rate)
        self.left_alone = self._describe_channels() if self.kinds else []
        self.latest: Block | None = None  # kept only for a report
        self._is_watched, self._opening = False, Opening(self.stream.cascade)

    def process(self, x: Array) -> Array:
        skipped = self.stream.cascade.skipped
        y = self._step(x)
        self.skipped += self.stream.cascade.skipped - skipped
        self.removals.add(self.cleaner.removals, len(x))
        return y

    def prepared(self, blocks: Blocks, n_rows: int) -> Blocks:
        cutoff = self.stream.settings.highpass
        if not cutoff or self.options.causal or not self.stream.model.instantaneous:
            return blocks
        return backward_highpassed(blocks, cutoff, (n_rows, self.n_channels))

    def learn(self, x: Array) -> None:
        self._step(x)
        if self.stream.model.instantaneous:  # room's first pass covers only the opening
            self._opening.note(self.separator.status)

    def end_learning(self) -> None:
        if not self.options.frozen:
            self._opening.restore()

    def flush(self) -> Array:
        # Missing samples, unlike zeros, are no step in a signal.
        y = self.separator.process(np.full((self.latency, self.n_channels), np.nan))
        return y if self.latency else np.empty((0, len(self.outputs)))

    def rewind(self, lost_rows: int = 0) -> None:
        self.stream.cascade.rewind()
        self.cleaner.rewind()

    def freeze(self) -> None:
        self.separator.freeze()

    def status(self) -> str:
        status = self.separator.status
        adapting = "converged" if status.converged else "adapting"
        parts = ["frozen" if self.separator.frozen else adapting]
        if status.changed:
            parts.append("the mixing has changed")
        if status.bad_channels:
            bad = (self.channels[channel].name for channel in status.bad_channels)
            parts.append(f"bad channels: {', '.join(bad)}")
        if removed := self.removals.seconds:
            parts.append(f"removing {', '.join(removed)}")
        if self.cleaner.leaves_strong_hum:
            parts.append(f"strong {self.cleaner.mains} Hz hum, which hum in --exclude removes")
        return "; ".join(parts + self.snr_lines())

    def snr_lines(self) -> list[str]:
        """Return a line on the SNRs after denoising, or none if that is off."""
        if (snr := self.separator.status.snr) is None:
            return []
        if math.isnan(snr[0]):
            return ["SNR unknown, as no noise has been measured"]
        return ["SNR by SURE: " + ", ".join(f"source {k} {db:.1f} dB" for k, db in enumerate(snr))]

    def totals(self) -> list[str]:
        removed = self.removals.summary()
        skipped = f"Rows skipped for a missing value: {self.skipped}."
        return [f"Removed: {removed}."] * bool(removed) + [skipped] * bool(self.skipped)

    def settings(self) -> dict[str, object]:
        return {
            "model": self.stream.model.name,
            "highpass": self.stream.arguments.highpass,
            "notch": self.stream.arguments.notch,
            "exclude": self.options.exclude,
        }

    def state(self) -> State:
        return self.separator.__getstate__()

    def report(self, source: Source, outputs: Outputs, files: ExitStack) -> Report:
        self._is_watched = self.removals.keeps_spans = True
        return SourcesReport(self, source, outputs, files)

    def _describe_channels(self) -> list[str]:
        """Tell the cleaner of them, and return the names of those that it will leave alone."""
        names = [channel.name for channel in self.channels]
        bads = [k for k, channel in enumerate(self.channels) if channel.bad]
        kinds = [channel.kind for channel in self.channels]
        info = channel_info(self.stream.channel_names or names, kinds, bads)
        if info[:, 0].all():  # tools give every channel a type such as "misc" by default
            kinds = [kind if kind in ("ecg", "emg") else "" for kind in kinds]
            info = channel_info(self.stream.channel_names or names, kinds, bads)
        if info[:, 0].all():
            if not self.options.channels and self.kinds != (HUM,):
                raise InputError(
                    "Every channel is marked bad, or is typed or named as neither EEG nor EOG. "
                    "To clean some all the same, pick them with --channels."
                )
            info[:, 0] = 0
        self.cleaner.describe(info)
        return [name for name, row in zip(names, info, strict=True) if row[0]]

    def _step(self, x: Array) -> Array:
        if not (self.keeps_channels or self._is_watched):
            return self.separator.process(x)
        y = np.empty((len(x), self.separator.n_sources))
        channels = self.stream.clean(x, self.excluded, y)
        cleaned = self.cleaner.clean(channels, self.kinds, self.separator.frozen)
        if self._is_watched:
            self.latest = Block(y, cleaned, np.nan_to_num(channels - cleaned))
        return cleaned if self.keeps_channels else y
