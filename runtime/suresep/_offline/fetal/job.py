"""One recording to its table of beats, and to whatever else was asked for."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from suresep._engine.model import SHIPPED
from suresep._fetal import table
from suresep._fetal.monitor import MOST_CHANNELS, FetalMonitor
from suresep._fetal.stage import RATE, Floats
from suresep._offline.fetal import picture
from suresep._offline.fetal.findings import Findings
from suresep._offline.job import refuse_overwriting
from suresep._offline.picture import check_can_draw
from suresep._offline.report import moment
from suresep._support.atomic import whole_file
from suresep._support.errors import InputError
from suresep._support.extras import require
from suresep._support.progress import Bar
from suresep._support.text import counted
from suresep.files import READ_SUFFIXES, Source, open_recording, open_writer

FEWEST_SECONDS = 10  # the first five or so go to learning
OWN_ANNOTATOR = ".fetal"
EMPTY_ANNOTATIONS = bytes(2)  # the format's end mark. The wfdb package writes no empty file


@dataclass(frozen=True)
class Options:
    channels: str | None = None
    rate: float | None = None
    model: str = "default"
    backend: str | None = None


class Outputs(NamedTuple):
    beats: Path
    annotations: Path | None = None
    ecg: Path | None = None
    plot: Path | None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path in self if path]


class Summary(NamedTuple):
    description: str
    fetal_rate: float | None  # the median
    maternal_rate: float | None
    fetal_beats: int
    usable_share: float
    notes: list[str]


def summarise(findings: Findings, n_channels: int, notes: list[str]) -> Summary:
    length = moment(findings.n_samples, findings.sample_rate)
    fetal, maternal = findings.median_rate("fetal"), findings.median_rate("maternal")
    if not fetal and findings.seconds < FEWEST_SECONDS:
        notes = [*notes, f"The recording is too short. Give {FEWEST_SECONDS} seconds or more."]
    elif not maternal:
        notes = [*notes, "Found no maternal heartbeat. Check the channels and the sample rate."]
    return Summary(
        f"{counted(n_channels, 'channel')}, {length} at {findings.sample_rate:g} Hz",
        fetal,
        maternal,
        len(findings.beats["fetal"]),
        findings.usable_share,
        notes,
    )


def check_extras(outputs: Outputs) -> None:
    if outputs.annotations:
        require("wfdb", "files", "Writing WFDB annotations")
    if outputs.plot:
        require("matplotlib", "plot", "Drawing a picture")


def process(path: Path, outputs: Outputs, options: Options, bar: Bar | None = None) -> Summary:
    """Write each output whole or not at all. What can be refused before the work is."""
    _check(outputs)
    source = open_recording(path, channels=options.channels, rate=options.rate)
    model_files = [] if options.model in SHIPPED else [Path(options.model)]
    refuse_overwriting([*source.files, *model_files], outputs.paths)
    _refuse_replacing_reference(path, outputs.annotations)
    monitor = _monitor(source, options)
    findings, notes = Findings(monitor, source.n_samples), []
    unit = source.units[0] if len(set(source.units)) == 1 else ""
    with ExitStack() as files:
        beats = files.enter_context(whole_file(outputs.beats))
        annotations = outputs.annotations and files.enter_context(whole_file(outputs.annotations))
        if outputs.ecg:
            writer = files.enter_context(
                open_writer(
                    outputs.ecg, channel_names=["fetal ECG"], units=[unit], sample_rate=RATE
                )
            )
            findings.gather(
                _chunks(source, bar), lambda ecg: writer.write(ecg[:, None].astype(float))
            )
            notes = writer.notes
        else:
            findings.gather(_chunks(source, bar), lambda _: None)
        beats.write_text(table.HEADER + "".join(findings.rows), encoding="ascii", newline="")
        if annotations:
            annotations.write_bytes(_annotations(findings))
    if outputs.plot:
        picture.draw(outputs.plot, findings, picture.Labels(path.name, source.channel_names, unit))
    return summarise(findings, monitor.n_channels, [*source.notes, *notes])


def _check(outputs: Outputs) -> None:
    if outputs.beats.suffix.lower() != ".csv":
        raise InputError(
            f"Cannot write {outputs.beats}: the beats are a table, so end its name in .csv. "
            "--ecg writes the signal, and --annotations a WFDB file."
        )
    if outputs.annotations and outputs.annotations.suffix.lower() in ("", *READ_SUFFIXES):
        raise InputError(
            f"Cannot write {outputs.annotations}: a WFDB annotation file is named "
            "RECORD.ANNOTATOR, such as a01.fetal."
        )
    if outputs.plot:
        check_can_draw(outputs.plot)
    check_extras(outputs)


def _refuse_replacing_reference(recording: Path, annotations: Path | None) -> None:
    if annotations and annotations.exists() and annotations.suffix != OWN_ANNOTATOR:
        raise InputError(
            f"{annotations} exists, and may hold reference beats. "
            f"Name the file {recording.stem}{OWN_ANNOTATOR}, or move that one away."
        )


def _monitor(source: Source, options: Options) -> FetalMonitor:
    count = len(source.channel_names)
    if not source.sample_rate:
        raise InputError(f"{source.path} does not say its sample rate. Give it with --rate.")
    if not 2 <= count <= MOST_CHANNELS:
        remedy = source.notes if count < 2 else ["Pick the abdominal ones with --channels."]
        reason = (
            f"{source.path} gives {counted(count, 'channel')}, and finding a fetal heartbeat "
            f"takes 2 to {MOST_CHANNELS}."
        )
        raise InputError(" ".join([reason, *remedy]))
    return FetalMonitor(count, source.sample_rate, model=options.model, backend=options.backend)


def _chunks(source: Source, bar: Bar | None) -> Iterator[Floats]:
    if bar:
        bar.resize(source.n_samples)
    for chunk in source.chunks():
        yield chunk
        if bar:
            bar.advance(len(chunk))


def _annotations(findings: Findings) -> bytes:
    samples = findings.samples("fetal")
    if not len(samples):
        return EMPTY_ANNOTATIONS
    wfdb = require("wfdb", "files", "Writing WFDB annotations")
    with tempfile.TemporaryDirectory() as folder:  # wfdb takes few names, and only a folder
        symbols = ["N"] * len(samples)
        wfdb.wrann("r", "a", samples, symbols, fs=findings.sample_rate, write_dir=folder)
        return Path(folder, "r.a").read_bytes()
