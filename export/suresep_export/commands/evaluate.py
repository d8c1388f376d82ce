"""`suresep evaluate`: score a model beside the classical ones."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from suresep._engine.model import find_model
from suresep._support.errors import InputError
from suresep._support.extras import needing
from suresep._support.progress import progress
from suresep._support.text import printable, shortened

CLASSICAL = ("rls", "easi")
PURPOSE = "Evaluating"

Rows = dict[str, Callable[[str], float]]


def command(
    model: Annotated[
        str, Argument(help="A shipped model's name, a checkpoint, or a file from suresep export.")
    ],
    data: Annotated[
        Path | None,
        Option(
            metavar="FILE.npz",
            help="Your own x, with the sources s, or with A and sigma. Default: fresh mixtures.",
        ),
    ] = None,
    trials: Annotated[int, Option(min=1, max=10_000, help="Fresh mixtures of each kind.")] = 7,
    seed: Annotated[int, Option(min=0, help="Of the fresh mixtures.")] = 0,
) -> None:
    """Score a model beside rls and easi: against the sources, or by SURE without them."""
    own = None if data is None else _own_rows(data)
    with tempfile.TemporaryDirectory() as scratch:
        columns = {model: _runnable(model, Path(scratch))} | {name: name for name in CLASSICAL}
        if not find_model(columns[model]).instantaneous:
            raise InputError(
                f"{model} is for rooms, and these scores are of instantaneous mixtures."
            )
        rows = own or _fresh_rows(columns[model], trials, seed)
        cells: dict[str, list[float]] = {name: [] for name in rows}
        with progress(PURPOSE, len(rows) * len(columns)) as bar:
            for name, score in rows.items():
                for runnable in columns.values():
                    cells[name].append(score(runnable))
                    bar.advance()
    median = "" if own else f", the median of {trials} mixtures"
    print(f"Signal to distortion in dB over the last quarter{median}. Higher is better.")
    _print_table([shortened(printable(Path(name).name), 24) for name in columns], cells)


def _own_rows(data: Path) -> Rows:
    with needing("train", PURPOSE):
        from suresep_train.evaluation import measures
        from suresep_train.evaluation_data import read_mixture
    mixture = read_mixture(data)
    scores: dict[str, Callable[..., float]] = measures(mixture)
    return {name: partial(score, mixture=mixture) for name, score in scores.items()}


def _fresh_rows(model: str, trials: int, seed: int) -> Rows:
    with needing("train", PURPOSE):
        from suresep_train.evaluation import median_db
        from suresep_train.evaluation_data import fresh_cases
    found = find_model(model)
    cases = fresh_cases(found.metadata.get("channels"), found.default_sources)
    return {str(case): partial(median_db, case=case, trials=trials, seed=seed) for case in cases}


def _runnable(model: str, scratch: Path) -> str:
    """A checkpoint is exported first, so that what is scored is what would be deployed."""
    if Path(model).suffix.lower() != ".safetensors":
        return model
    with needing("train", PURPOSE):
        from suresep_export import models
        from suresep_export.form import Form
    with progress("Exporting", None):
        models.write_onnx(*models.load_stage(model, Form()), scratch / "model.onnx")
    return str(scratch / "model.onnx")


def _print_table(header: list[str], cells: dict[str, list[float]]) -> None:
    first, widths = max(map(len, cells)), [max(7, len(name) + 1) for name in header]
    print(" " * first, *(name.rjust(width) for name, width in zip(header, widths, strict=True)))
    for name, scores in cells.items():
        print(name.ljust(first), *(f"{v:{w}.1f}" for v, w in zip(scores, widths, strict=True)))
