"""What `separate` and `clean` share: their options, and running them on a file or a folder."""

import sys
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from suresep._offline import report, study, workers
from suresep._offline.job import Recipe, process_recording
from suresep._offline.passes import Exclude
from suresep._support.errors import InputError
from suresep._support.progress import progress
from suresep._support.text import counted, printable

MOST_JOBS = 1024
SLOW_TO_OPEN_BYTES = 10_000_000

Input = Annotated[
    Path, typer.Argument(metavar="IN", help="A recording, or a folder of them.", readable=False)
]
Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT",
        help="A .csv, .npy, .wav, .edf, .bdf or .fif file. For a folder of recordings, a folder.",
    ),
]
Plot = Annotated[
    Path | None,
    typer.Option(
        "--plot",
        metavar="FIG",
        help="Draw the run in a .png, .svg or .pdf file. For a folder of recordings, a folder.",
    ),
]
Causal = Annotated[
    bool,
    typer.Option("--causal", help="Make one pass, as a live stream would, and not two."),
]
SaveState = Annotated[
    Path | None,
    typer.Option("--save-state", metavar="FILE", help="Save what was learned, for --state."),
]
State = Annotated[
    Path | None,
    typer.Option("--state", metavar="FILE", help="Start from a saved state, with its options."),
]
Frozen = Annotated[
    bool,
    typer.Option("--frozen", help="Do not adapt while writing: use --state, or the first pass."),
]
KeepColumns = Annotated[
    bool,
    typer.Option("--keep-columns", help="Put time stamps, markers and other columns in a CSV too."),
]
Split = Annotated[
    bool,
    typer.Option(
        "--split", help="With --model room, also write OUT-0.wav and so on, one a talker."
    ),
]
Jobs = Annotated[
    int,
    typer.Option("--jobs", "-j", metavar="N", help="How many of a folder's recordings at a time."),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run a folder on this Dask cluster."),
]


def _note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _run_file(
    path: Path, output: Path, plot: Path | None, recipe: Recipe, save_state: Path | None
) -> None:
    with progress("Separating" if recipe.exclude is None else "Cleaning", None) as bar:
        if path.is_file() and path.stat().st_size > SLOW_TO_OPEN_BYTES:
            bar.show()
        result = process_recording(recipe.open(path), output, plot, recipe, bar, save_state)
    print(printable(f"{path}: {result.description}"))
    print(result.details)
    written = " and ".join(str(file) for file in (output, plot, save_state) if file)
    print(printable(f"Wrote {written}"), flush=True)
    for note in result.notes:
        _note(f"Note: {note}")


def _print_summary(outcomes: list[study.Outcome]) -> None:
    rows = []
    for outcome in outcomes:
        task, failed = outcome.task, outcome.state == "FAILED"
        output = "-" if failed else task.output.relative_to(task.output_folder).as_posix()
        rows.append([task.name, outcome.state, output, outcome.description, outcome.findings])
    print(report.table(["recording", "state", "output", "input", "result"], rows, right=()))
    count = Counter(outcome.state for outcome in outcomes)
    print(f"{count['done']} done, {count['skipped']} skipped, {count['FAILED']} failed", flush=True)
    # Failures come last, where they are seen.
    for outcome in sorted(outcomes, key=lambda outcome: outcome.state == "FAILED"):
        kind = "Failed" if outcome.state == "FAILED" else "Note"
        for note in outcome.notes:
            _note(f"{kind}: {outcome.task.name}: {note}")


def _run_study(tasks: list[study.Task], jobs: int, scheduler: str | None) -> None:
    outcomes, failures = {}, 0
    with progress(counted(len(tasks), "recording"), len(tasks)) as bar:
        bar.show()
        if scheduler is None:
            arriving = workers.on_this_machine(tasks, jobs)
        else:
            arriving = workers.on_cluster(tasks, scheduler, bar.say)
        for outcome in arriving:
            outcomes[outcome.task.name] = outcome
            failures += outcome.state == "FAILED"
            bar.advance(note=f"{failures} failed" if failures else None)
    _print_summary([outcomes[task.name] for task in tasks])
    if failures:
        raise typer.Exit(2)


def _path(options: dict[str, Any], name: str) -> Path | None:
    return Path(options[name]).expanduser() if options[name] else None


def _recipe(context: typer.Context, exclude: Exclude | None) -> Recipe:
    options, state = context.params, _path(context.params, "state")
    if state and not state.is_file():
        raise InputError(f"Cannot load {state}: there is no such file. --save-state makes one.")
    if options["frozen"] and options["causal"] and not state:
        raise InputError("--frozen with --causal would learn nothing. Give --state, or drop one.")
    origins = {name: context.get_parameter_source(name) for name in ("model", "backend")}
    alike = ("model", "backend", "highpass", "notch", "channels", "rate", "causal", "frozen")
    return Recipe(
        exclude,
        options["sources"],
        keep_columns=options["keep_columns"],
        split=options.get("split", False),
        state=state and state.absolute(),
        from_state=tuple(n for n, of in origins.items() if state and of and of.name == "DEFAULT"),
        **{name: options[name] for name in alike},
    )


def run(context: typer.Context, exclude: Exclude | None) -> None:
    """Do what the command's options, which `context` holds, ask for."""
    options, recipe = context.params, _recipe(context, exclude)
    jobs, scheduler = options["jobs"], options["scheduler"]
    if not 1 <= jobs <= MOST_JOBS:
        raise InputError(f"--jobs must be from 1 to {MOST_JOBS}, not {jobs}.")
    if scheduler is not None and jobs > 1:
        raise InputError("Give --jobs or --scheduler, not both: a cluster has its own workers.")
    path, output = (Path(options[name]).expanduser() for name in ("recording", "output"))
    plot, save_state = _path(options, "plot"), _path(options, "save_state")
    if path.is_dir():
        if save_state:
            raise InputError(f"--save-state calibrates on one recording, and {path} is a folder.")
        if recipe.split:
            raise InputError(f"--split is for one recording, and {path} is a folder.")
        _run_study(study.plan(path, output, plot, recipe), jobs, scheduler)
    elif scheduler is not None:
        raise InputError(f"--scheduler runs a folder of recordings, and {path} is not a folder.")
    else:
        _run_file(path, output, plot, recipe, save_state)
