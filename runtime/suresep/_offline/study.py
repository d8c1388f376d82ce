"""A folder of recordings: which output each gets, and the work on one of them."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from suresep._engine.backends import BACKENDS
from suresep._engine.model import SHIPPED, find_model
from suresep._offline import receipts
from suresep._offline.job import Recipe, process_recording, refuse_overwriting
from suresep._offline.lock import check_latest, locked
from suresep._offline.receipts import Receipt, Summary
from suresep._support.atomic import unless
from suresep._support.errors import InputError, Notice
from suresep._support.extras import MissingExtraError, require
from suresep._support.text import counted, listing
from suresep.files import WRITE_SUFFIXES, find_recordings

# For a format that is only read, the nearest one that is written. The rest become CSV.
NEAREST_FORMAT = {".flac": ".wav", ".ogg": ".wav", ".mat": ".npy", ".npz": ".npy"}
NEAREST_FORMAT |= dict.fromkeys((".vhdr", ".gdf", ".acq"), ".bdf")
SCRATCH_NAME = re.compile(r"\.(.+)\.[0-9a-f]{8}\.part")


@dataclass(frozen=True)
class Task:
    """One recording's work. Its paths are absolute, for workers in other folders."""

    name: str
    recording: Path
    output: Path
    plot: Path | None
    output_folder: Path
    recipe: Recipe
    run: str = ""  # the name of the run that holds the output folder


@dataclass(frozen=True)
class Outcome:
    task: Task
    state: Literal["done", "skipped", "FAILED"]
    description: str = ""
    findings: str = ""
    notes: list[str] = field(default_factory=list)


def output_names(recordings: list[Path]) -> list[Path]:
    """Each keeps its name if its format is written. On a clash, a.mat becomes a.mat.npy.

    Names that differ only in case clash too, as they do on many file systems.
    """
    names, taken = {}, set()
    for recording in sorted(recordings, key=lambda r: (r.suffix.lower() not in WRITE_SUFFIXES, r)):
        suffix = recording.suffix
        if suffix.lower() not in WRITE_SUFFIXES:
            suffix = NEAREST_FORMAT.get(suffix.lower(), ".csv")
        name, longer = recording.with_suffix(suffix), recording
        while str(name).casefold() in taken:
            name = longer = longer.with_name(longer.name + suffix)
        taken.add(str(name).casefold())
        names[recording] = name
    return [names[recording] for recording in recordings]


def _refuse_strangers(paths: Iterable[Path], output_folder: Path) -> None:
    """With IN and OUT the wrong way round, a whole study would otherwise be lost."""
    for path in paths:
        if path.exists() and not Receipt(output_folder, path).path.exists():
            raise InputError(
                f"The output folder holds {path}, which a study did not write. "
                "Move it away, or give -o a folder of its own."
            )


def _inputs(folder: Path, output_folder: Path) -> list[Path]:
    """The recordings under `folder`, less our own outputs if those are kept inside it."""
    found = find_recordings(folder)
    if not output_folder.is_relative_to(folder):
        return found
    _refuse_strangers((path for path in found if path.is_relative_to(output_folder)), output_folder)
    return [path for path in found if not path.is_relative_to(output_folder)]


def plan(folder: Path, output_folder: Path, plot_folder: Path | None, recipe: Recipe) -> list[Task]:
    """List the work, and refuse what would fail or do harm for every recording alike."""
    folder, output_folder = folder.resolve(), output_folder.resolve()
    for option, path in (("-o", output_folder), ("--plot", plot_folder)):
        looks_like_file = path and path.suffix.lower() in (*WRITE_SUFFIXES, ".png", ".svg", ".pdf")
        if path and not path.is_dir() and (path.exists() or looks_like_file):
            raise InputError(f"The input is a folder, so {option} must name one, not {path.name}.")
    if output_folder.is_dir() and output_folder.samefile(folder):
        raise InputError("The outputs would overwrite the recordings. Give -o another folder.")
    if plot_folder:
        require("matplotlib", "plot", "Drawing a picture")
    if recipe.backend not in BACKENDS:
        raise InputError(f"--backend must be {' or '.join(BACKENDS)}, not {recipe.backend!r}.")
    find_model(recipe.model)
    if recipe.model not in SHIPPED:
        recipe = dataclasses.replace(recipe, model=str(Path(recipe.model).resolve()))

    recordings = [path.relative_to(folder) for path in _inputs(folder, output_folder)]
    if not recordings:
        raise InputError(f"There is no recording under {folder}.")
    tasks = []
    for recording, name in zip(recordings, output_names(recordings), strict=True):
        plot = plot_folder.resolve() / f"{name}.png" if plot_folder else None
        paths = folder / recording, output_folder / name, plot, output_folder
        tasks.append(Task(recording.as_posix(), *paths, recipe))
    outputs = [task.output for task in tasks]
    refuse_overwriting([task.recording for task in tasks], outputs)
    _refuse_strangers(outputs, output_folder)
    return tasks


@contextmanager
def running(tasks: list[Task]) -> Iterator[list[Task]]:
    """Hold the output folder, and yield the tasks as this run's."""
    with locked(tasks[0].output_folder) as run:
        _warn_of_other_settings(tasks)
        yield [dataclasses.replace(task, run=run) for task in tasks]
        sweep(tasks)


def _warn_of_other_settings(tasks: list[Task]) -> None:
    """Outputs that this run will not make again may have been made in another way."""
    folder, ours = tasks[0].output_folder, {task.output for task in tasks}
    others = [
        path.relative_to(folder).as_posix()
        for path in find_recordings(folder)
        if path not in ours and Receipt(folder, path).has_other_settings(tasks[0].recipe)
    ]
    if others:
        count = counted(len(others), "output")
        message = f"{folder} also holds {count} made with other options: {listing(others)}."
        warnings.warn(message, Notice, stacklevel=1)


def _work(task: Task) -> Outcome:
    receipt = Receipt(task.output_folder, task.output)
    if not receipt.path.parent.is_dir():
        raise InputError(f"A worker cannot see {task.output_folder}. Use a shared file system.")
    if saved := receipt.summary_if_current(task.recording, task.plot, task.recipe):
        return Outcome(task, "skipped", *saved)

    source = task.recipe.open(task.recording)
    # Stamped before the work, so that a file which changes meanwhile is done again next time.
    inputs = receipts.stamp(source.files, task.recording.parent)
    for path in filter(None, [task.output, task.plot]):
        path.parent.mkdir(parents=True, exist_ok=True)
    receipt.claim()
    result = process_recording(source, task.output, task.plot, task.recipe)
    summary = Summary(result.description, result.findings, result.notes)
    receipt.sign(inputs, task.plot, task.recipe, summary)
    return Outcome(task, "done", *summary)


def failure(task: Task, reason: str) -> Outcome:
    with suppress(OSError):
        if task.output.is_file():
            reason += " An earlier output is still there."
    return Outcome(task, "FAILED", notes=[reason])


def work(task: Task, is_abandoned: Callable[[], bool] = bool) -> Outcome:
    """Do one task, or find it done. It never raises: one bad file must not stop the rest."""

    def check_still_wanted() -> None:
        if is_abandoned():
            raise InputError("Its study has ended.")
        check_latest(task.output_folder, task.run)

    try:
        with unless(check_still_wanted):
            return _work(task)
    except (ValueError, OSError, MissingExtraError) as error:
        return failure(task, str(error))
    except Exception as error:
        return failure(task, f"{type(error).__name__}: {error}")


def sweep(tasks: list[Task]) -> None:
    """Delete the scratch files that killed runs and workers left beside these outputs."""
    targets = [path for task in tasks for path in (task.output, task.plot) if path]
    targets += [path.resolve() for path in targets if path.is_symlink()]
    ours = {(path.parent, path.name[:100]) for path in targets}
    for folder in {folder for folder, _ in ours}:
        for scratch in folder.glob(".*.part"):
            match = SCRATCH_NAME.fullmatch(scratch.name)
            if match and (folder, match[1]) in ours:
                scratch.unlink(missing_ok=True)
