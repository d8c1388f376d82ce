"""One recording to one output file."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from suresep._eeg.kinds import checked_exclusion, split_exclusion
from suresep._engine.model import SHIPPED
from suresep._offline import picture, report
from suresep._offline.passes import Exclude, Meter, run_passes
from suresep._resume import resumed
from suresep._room.detection import room_note
from suresep._room.recording import separate_recording, split_paths
from suresep._separator import Separator, stream_of
from suresep._support.errors import InputError
from suresep._support.text import counted
from suresep.files import Source, open_recording, open_writer

# The separator's messages name its Python arguments.
OPTION_NAMES = {"n_sources": "--sources", "sample_rate": "--rate"}


@dataclass(frozen=True)
class Recipe:
    """Everything but the recording that decides what an output holds."""

    exclude: Exclude | None = None  # None writes the sources, and not the cleaned channels
    n_sources: int | None = None
    model: str = "default"
    backend: str = "onnx"
    highpass: float | None = None
    notch: float | None = None
    channels: str | None = None
    rate: float | None = None
    causal: bool = False
    keep_columns: bool = False
    frozen: bool = False
    split: bool = False
    state: Path | None = None
    from_state: tuple[str, ...] = ()  # which of model and backend the state decides

    @property
    def model_files(self) -> list[Path]:
        model = [] if self.model in SHIPPED else [Path(self.model)]
        return model + ([self.state] if self.state else [])

    @property
    def kinds(self) -> tuple[str, ...]:
        return split_exclusion(self.exclude or [])[1]

    def settings(self) -> dict[str, Any]:
        """For a receipt, as JSON. What version 1 could express is spelled as it was then."""
        settings = asdict(self) | {"from_state": list(self.from_state)}
        if self.exclude == ["blinks"]:
            settings["exclude"] = "blinks"
        if self.state:
            settings["state"] = hashlib.sha256(self.state.read_bytes()).hexdigest()
        later = ("keep_columns", "frozen", "split", "state", "from_state")
        return {name: value for name, value in settings.items() if value or name not in later}

    def open(self, path: Path) -> Source:
        return open_recording(path, channels=self.channels, rate=self.rate)

    def separator(self, channels: list[str] | int, sample_rate: float | None) -> Separator:
        """A new one, or the one in `state`. `channels` is their names, or their number."""
        if self.kinds and not sample_rate:
            raise InputError(f"Finding {self.kinds[0]} needs the sample rate. Give it with --rate.")
        options: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("n_sources", "model", "backend", "highpass", "notch")
            if name not in self.from_state
        }
        if self.state:
            separator = resumed(self.state, channels, sample_rate, **options)
            separator.unfreeze()
            stream_of(separator).rewind()
        else:
            separator = _new_separator(channels, sample_rate, options)
        stream = stream_of(separator)
        if self.exclude is not None:
            stream.model.require_instantaneous("cleaned channels")
            checked_exclusion(self.exclude, stream.settings.n_sources, stream.options.sample_rate)
        if self.split and stream.model.instantaneous:
            raise InputError("--split writes a sound file a talker. Give --model room with it.")
        return separator


def _new_separator(
    channels: list[str] | int, sample_rate: float | None, options: dict[str, Any]
) -> Separator:
    count = channels if isinstance(channels, int) else len(channels)
    try:
        separator = Separator(count, sample_rate=sample_rate, **options)
    except InputError as error:
        names = r"(?<!\S)(" + "|".join(OPTION_NAMES) + r")\b"
        raise InputError(re.sub(names, lambda m: OPTION_NAMES[m[0]], str(error))) from error
    if not isinstance(channels, int):
        stream_of(separator).channel_names = tuple(channels)
    return separator


@dataclass(frozen=True)
class Result:
    """A finished job, in words."""

    description: str  # of the recording
    details: str  # the table of its sources
    findings: str  # one line of it, for a study's summary
    notes: list[str]


def identity(path: Path) -> tuple[int, int] | Path:
    """Equal for two names of one file: links, and other spellings where case does not count."""
    try:
        stat = path.stat()
    except OSError:
        return path.absolute().parent.resolve() / path.name
    return (stat.st_dev, stat.st_ino) if stat.st_ino else path.resolve()


def refuse_overwriting(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    taken = {identity(Path(path)): f"the input {path}" for path in inputs}
    for output in outputs:
        if (key := identity(output)) in taken:
            raise InputError(f"Writing {output} would overwrite {taken[key]}. Choose another name.")
        taken[key] = "the other output"


def process_recording(
    source: Source,
    output: Path,
    plot: Path | None,
    recipe: Recipe,
    meter: Meter | None = None,
    save_state: Path | None = None,
) -> Result:
    """Write `output` whole or not at all, then the others. What can be refused early is."""
    inputs, outputs = (
        [*source.files, *recipe.model_files],
        [*filter(None, [output, plot, save_state])],
    )
    refuse_overwriting(inputs, outputs)
    if plot:
        picture.check_can_draw(plot)
    if save_state and (save_state.is_dir() or not save_state.parent.is_dir()):
        raise InputError(f"Cannot write {save_state}: name a file in a folder that exists.")
    if len(source.channel_names) < 2:
        reason = f"{source.path} gives one channel, and separation needs two or more."
        raise InputError(" ".join([reason, *source.notes]))
    names = source.channel_names
    # A format without names numbers its channels, and those say nothing of which they are.
    named = not all(re.fullmatch("ch[0-9]+", name) for name in names)
    separator = recipe.separator(names if named else len(names), source.sample_rate)
    if recipe.split:
        refuse_overwriting(inputs, [*outputs, *split_paths(output, separator)])
    write = _write_sources if stream_of(separator).model.instantaneous else _write_talkers
    details, findings, notes = write(source, separator, output, plot, recipe, meter)
    if save_state:
        separator.save(save_state)
    rate = source.sample_rate
    length = report.moment(source.n_samples, rate) + (f" at {rate:g} Hz" if rate else "")
    return Result(
        f"{counted(len(names), 'channel')}, {length}", details, findings, [*source.notes, *notes]
    )


def _write_talkers(
    source: Source,
    separator: Separator,
    output: Path,
    plot: Path | None,
    recipe: Recipe,
    meter: Meter | None,
) -> tuple[str, str, list[str]]:
    if recipe.keep_columns:
        raise InputError("--keep-columns is for tables, and room takes sound. Leave it out.")
    if meter:
        meter.resize(source.n_samples)
    (header, *rows), notes = separate_recording(
        source,
        separator,
        output,
        plot,
        warm_up=not (recipe.causal or (recipe.state and recipe.frozen)),
        frozen=recipe.frozen,
        split=recipe.split,
        advance=meter.advance if meter else lambda rows: None,
    )
    return report.table(header, rows, right=(0, 1)), counted(len(rows), "talker"), notes


def _write_sources(
    source: Source,
    separator: Separator,
    output: Path,
    plot: Path | None,
    recipe: Recipe,
    meter: Meter | None,
) -> tuple[str, str, list[str]]:
    """Or the cleaned channels. Both writers return a Result's details, findings and notes."""
    stream, cleaning = stream_of(separator), recipe.exclude is not None
    names, units = source.channel_names, source.units
    if not cleaning:
        names = [f"source {k}" for k in range(stream.settings.n_sources)]
        units = [units[0] if len(set(units)) == 1 else ""] * len(names)
    applied = bool(recipe.state and recipe.frozen)
    with open_writer(
        output,
        channel_names=names,
        units=units,
        sample_rate=source.sample_rate,
        template=source if cleaning else None,
        origin=source,
        highpass=stream.options.highpass,
        notch=stream.options.notch,
        keep_columns=recipe.keep_columns,
    ) as writer:
        run = run_passes(
            source,
            separator,
            lambda y, cleaned: writer.write(cleaned if cleaning else y),
            exclude=recipe.exclude or [],
            causal=recipe.causal,
            for_picture=plot is not None,
            meter=meter,
            frozen=recipe.frozen,
            calibrated=applied,
            units=source.units,
        )
        writer.state_notch(run.mains_removed)
    if plot:
        picture.draw(run, Path(source.path).name, plot)
    details = [report.source_table(run), *([report.artefact_summary(run)] if run.kinds else [])]
    notes = [*writer.notes, *report.cautions(run)]
    if not cleaning:
        notes += room_note(source.chunks(), stream.settings.n_channels, source.sample_rate)
    return "\n".join(details), report.findings(run, cleaning), notes
