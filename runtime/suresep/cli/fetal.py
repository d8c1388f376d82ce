"""`suresep fetal`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from suresep._offline import report
from suresep._offline.fetal import folder
from suresep._offline.fetal.job import Options, Outputs, Summary, process
from suresep._support.errors import InputError
from suresep._support.progress import progress
from suresep._support.text import counted, printable
from suresep.cli import _options, _recordings

Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT",
        help="A .csv file with a row for each fetal beat. For a folder, every output is a folder.",
    ),
]
Annotations = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write the fetal beats as WFDB annotations: RECORD.fetal."),
]
Ecg = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write the fetal ECG, in a .csv, .npy, .wav, .edf or .bdf."),
]
Plot = Annotated[
    Path | None,
    typer.Option(metavar="FIG", help="Draw the heart rates and the beats: .png, .svg or .pdf."),
]
Backend = Annotated[
    str | None, typer.Option(metavar="NAME", help="onnx or c. Default: c where the model has it.")
]


def summary_lines(summary: Summary) -> list[str]:
    fetal, maternal = (
        f"{rate:.0f} beats/min (median)" if rate else "none found"
        for rate in (summary.fetal_rate, summary.maternal_rate)
    )
    beats = counted(summary.fetal_beats, "fetal beat")
    return [
        f"Fetal heart rate:     {fetal}",
        f"Maternal heart rate:  {maternal}",
        f"Usable signal:        {summary.usable_share:.0%} of the time, {beats}",
    ]


def _note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _run_file(path: Path, outputs: Outputs, options: Options) -> None:
    with progress("Finding beats", None) as bar:
        summary = process(path, outputs, options, bar)
    print(printable(f"{path}: {summary.description}"), *summary_lines(summary), sep="\n")
    print(printable(f"Wrote {', '.join(map(str, outputs.paths))}"), flush=True)
    for note in summary.notes:
        _note(f"Note: {note}")


def _run_folder(path: Path, folders: Outputs, options: Options, jobs: int) -> None:
    tasks, rows, notes, failures = folder.plan(path, folders, options), [], [], []
    with progress(counted(len(tasks), "recording"), len(tasks)) as bar:
        for recording, outcome in zip(tasks, folder.outcomes(tasks, options, jobs), strict=True):
            name = recording.relative_to(path).as_posix()
            if isinstance(outcome, str):
                rows.append([name, "-", "-", "-", "FAILED"])
                failures.append(f"Failed: {name}: {outcome}")
            else:
                rates = (outcome.fetal_rate, outcome.maternal_rate)
                shown = (f"{rate:.0f}" if rate else "none" for rate in rates)
                rows.append([name, *shown, f"{outcome.usable_share:.0%}", outcome.description])
                notes += [f"Note: {name}: {note}" for note in outcome.notes]
            bar.advance()
    header = ["recording", "fetal rate", "maternal rate", "usable", "input"]
    print(report.table(header, rows, right=(1, 2, 3)))
    print(f"{len(tasks) - len(failures)} done, {len(failures)} failed", flush=True)
    for note in (*notes, *failures):
        _note(note)
    if failures:
        raise typer.Exit(2)


def command(
    recording: _recordings.Input,
    output: Output,
    plot: Plot = None,
    annotations: Annotations = None,
    ecg: Ecg = None,
    channels: _options.Channels = None,
    rate: _options.Rate = None,
    model: _options.Model = "default",
    backend: Backend = None,
    jobs: _recordings.Jobs = 1,
) -> None:
    """Find the fetal beats and both heart rates in abdominal ECG. Not a medical device."""
    if not 1 <= jobs <= _recordings.MOST_JOBS:
        raise InputError(f"--jobs must be from 1 to {_recordings.MOST_JOBS}, not {jobs}.")
    optional = (path and path.expanduser() for path in (annotations, ecg, plot))
    outputs, options = (
        Outputs(output.expanduser(), *optional),
        Options(channels, rate, model, backend),
    )
    if recording.expanduser().is_dir():
        _run_folder(recording.expanduser(), outputs, options, jobs)
    else:
        _run_file(recording.expanduser(), outputs, options)
