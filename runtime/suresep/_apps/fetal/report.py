"""Write a recording's table of beats, its annotations and its fetal ECG, and sum them up."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from suresep._apps.fetal import figure
from suresep._apps.fetal.beats import SETTLING_SECONDS, Cardiotocogram
from suresep._apps.fetal.findings import Findings
from suresep._fetal.monitor import ECG_RATE
from suresep._run.application import Outputs, Report, Summary
from suresep._support.atomic import whole_file
from suresep._support.errors import InputError
from suresep._support.extras import require
from suresep._support.sampling import Array
from suresep._support.text import counted
from suresep.files import READ_SUFFIXES, Source, open_writer
from suresep.files._contents import shared_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from suresep._apps.fetal.processor import Heartbeats

MIN_SECONDS = 10  # the first five or so go to learning
OWN_ANNOTATOR = ".fetal"
EMPTY_ANNOTATIONS = bytes(2)  # the format's end mark. The wfdb package writes no empty file


class BeatsReport(Report):
    def __init__(
        self, processor: "Heartbeats", source: Source, outputs: Outputs, files: ExitStack
    ) -> None:
        _check_names(source.path, outputs)
        self._processor, self._channel_names = processor, source.channel_names
        self._unit = shared_unit(source.channels) or ""
        self.findings = Findings(processor.monitor, source.n_samples)
        processor.on_piece = self.findings.add_piece
        self._table = files.enter_context(whole_file(outputs["output"]))
        self._annotations = self._ecg = self._rates = None
        if "annotations" in outputs:
            self._annotations = files.enter_context(whole_file(outputs["annotations"]))
        if "ecg" in outputs:
            self._ecg = files.enter_context(
                open_writer(
                    outputs["ecg"],
                    channel_names=["fetal ECG"],
                    units=[self._unit],
                    sample_rate=ECG_RATE,
                )
            )
        if "rates" in outputs:
            self._rates = files.enter_context(whole_file(outputs["rates"]))

    def add(self, x: Array, y: Array) -> None:
        self.findings.add_rows(x, y)
        self._write_ecg(self.findings.take_ecg(to_the_end=False))

    def finish(self) -> None:
        self._write_ecg(self.findings.take_ecg(to_the_end=True))
        lines = self._processor.table_header + self._processor.table_rows()
        self._table.write_text(lines, encoding="ascii", newline="")
        if self._rates:
            trace, found = Cardiotocogram(), self.findings
            trace.add([*found.beats["fetal"], *found.beats["maternal"]])
            lines = trace.header + trace.lines(found.seconds + SETTLING_SECONDS)
            self._rates.write_text(lines, encoding="ascii", newline="")
        if self._annotations:
            self._annotations.write_bytes(_annotations(self.findings))

    def summary(self) -> Summary:
        found, notes = self.findings, list(self._ecg.notes if self._ecg else [])
        rates = fetal, maternal = found.median_rate("fetal"), found.median_rate("maternal")
        if not fetal and found.seconds < MIN_SECONDS:
            notes.append(f"The recording is too short. Give {MIN_SECONDS} seconds or more.")
        elif not maternal:
            notes.append("Found no maternal heartbeat. Check the channels and the sample rate.")
        long = [f"{rate:.0f} beats/min (median)" if rate else "none found" for rate in rates]
        short = [f"{rate:.0f}/min" if rate else "none" for rate in rates]
        if not fetal:
            why = found.reason + ", and too few clear beats" * bool(found.beats["fetal"])
            long[0], short[0] = f"{long[0]} ({why})", f"{short[0]} ({why})"
        usable, beats = f"{found.usable_share:.0%}", len(found.beats["fetal"])
        details = (
            f"Fetal heart rate:     {long[0]}\n"
            f"Maternal heart rate:  {long[1]}\n"
            f"Usable signal:        {usable} of the time, {counted(beats, 'fetal beat')}"
        )
        return Summary(details, f"fetus {short[0]}, mother {short[1]}, {usable} usable", notes)

    def figure(self, title: str) -> "Figure":
        return figure.compose(self.findings, figure.Labels(title, self._channel_names, self._unit))

    def _write_ecg(self, ecg: Array) -> None:
        if self._ecg and len(ecg):
            self._ecg.write(ecg[:, None].astype(float))


def _check_names(recording: Path, outputs: Outputs) -> None:
    for key, what in (("output", "beats"), ("rates", "rates")):
        if key in outputs and outputs[key].suffix.lower() != ".csv":
            raise InputError(
                f"Cannot write {outputs[key]}: the {what} are a table, so end its name in .csv. "
                "--ecg writes the signal, and --annotations a WFDB file."
            )
    if not (annotations := outputs.get("annotations")):
        return
    if annotations.suffix.lower() in ("", *READ_SUFFIXES):
        raise InputError(
            f"Cannot write {annotations}: a WFDB annotation file is named "
            "RECORD.ANNOTATOR, such as a01.fetal."
        )
    if annotations.exists() and annotations.suffix != OWN_ANNOTATOR:
        raise InputError(
            f"{annotations} exists, and may hold reference beats. "
            f"Name the file {recording.stem}{OWN_ANNOTATOR}, or move that one away."
        )
    require("wfdb", "files", "Writing WFDB annotations")


def _annotations(findings: Findings) -> bytes:
    samples = findings.samples("fetal")
    if not len(samples):
        return EMPTY_ANNOTATIONS
    wfdb = require("wfdb", "files", "Writing WFDB annotations")
    with tempfile.TemporaryDirectory() as folder:  # wfdb takes few names, and only a folder
        symbols = ["N"] * len(samples)
        wfdb.wrann("r", "a", samples, symbols, fs=findings.sample_rate, write_dir=folder)
        return Path(folder, "r.a").read_bytes()
