"""A folder of recordings: which files each gets, and the work on all of them."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from suresep._fetal.monitor import LOWEST_RATE, FetalMonitor
from suresep._offline.fetal.job import (
    OWN_ANNOTATOR,
    Options,
    Outputs,
    Summary,
    check_extras,
    process,
)
from suresep._support.errors import InputError
from suresep._support.extras import MissingExtraError, require
from suresep.files import WRITE_SUFFIXES, find_recordings

# In the order of Outputs. No recording is named so, and a second run leaves them out.
ENDINGS = (".beats.csv", OWN_ANNOTATOR, ".fetal.csv", ".fetal.png")

Tasks = dict[Path, Outputs]  # by the recording's path


def plan(folder: Path, folders: Outputs, options: Options) -> Tasks:
    """List the work, and refuse what would fail for every recording alike."""
    for path in folders.paths:
        is_named_as_file = path.suffix.lower() in (*WRITE_SUFFIXES, ".png", ".svg", ".pdf")
        if not path.is_dir() and (path.exists() or is_named_as_file):
            raise InputError(f"The input is a folder, so each output must be one, not {path.name}.")
    check_extras(folders)
    FetalMonitor(2, LOWEST_RATE, model=options.model, backend=options.backend)
    recordings = [path for path in find_recordings(folder) if not path.name.endswith(ENDINGS)]
    if not recordings:
        raise InputError(f"There is no recording under {folder}.")
    stems = Counter(str(path.with_suffix("")).casefold() for path in recordings)
    tasks = {}
    for path in recordings:
        stem = path.with_suffix("")
        name = (stem if stems[str(stem).casefold()] == 1 else path).relative_to(folder)
        beats, *rest = (
            place and place / f"{name}{ending}"
            for place, ending in zip(folders, ENDINGS, strict=True)
        )
        assert beats
        tasks[path] = Outputs(beats, *rest)
    return tasks


def outcomes(tasks: Tasks, options: Options, jobs: int) -> Iterator[Summary | str]:
    """For each recording in turn, its summary or why it failed."""
    if jobs == 1:
        return (_work(*task, options) for task in tasks.items())
    joblib = require("joblib", "study", "--jobs")
    pool = joblib.Parallel(jobs, return_as="generator")
    return iter(pool(joblib.delayed(_work)(*task, options) for task in tasks.items()))


def _work(recording: Path, outputs: Outputs, options: Options) -> Summary | str:
    try:
        for path in outputs.paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        return process(recording, outputs, options)
    except (InputError, OSError, MissingExtraError) as error:
        return str(error)
