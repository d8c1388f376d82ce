"""The record of how each of a study's outputs was made, by which a second run skips it."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from suresep._engine.model import find_model
from suresep._offline.job import Recipe
from suresep._support.atomic import whole_file
from suresep._support.version import version

FOLDER = ".suresep"
FORMAT = 1

Stamps = dict[str, dict[str, Any]]


class Summary(NamedTuple):
    description: str
    findings: str
    notes: list[str]


def _stat(path: Path) -> list[int]:
    stat = path.stat()
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamp(paths: Iterable[Path], folder: Path) -> Stamps:
    """Paths are kept relative to `folder`, so that a study can be moved."""
    return {
        os.path.relpath(path, folder): {"stat": _stat(Path(path)), "sha256": _digest(Path(path))}
        for path in paths
    }


def _unchanged(stamps: Stamps, folder: Path) -> bool:
    """A file is read again only if it has been touched or copied since."""
    return all(
        _stat(folder / name) == then["stat"] or _digest(folder / name) == then["sha256"]
        for name, then in stamps.items()
    )


def _settings(recipe: Recipe) -> dict[str, Any]:
    model = hashlib.sha256(find_model(recipe.model).content).hexdigest()
    return {**recipe.settings(), "model": model, "suresep": version()}


class Receipt:
    """One output's record. A missing, damaged or unknown one only means doing the work again."""

    def __init__(self, output_folder: Path, output: Path) -> None:
        name = os.fsencode(output.relative_to(output_folder).as_posix())
        self.path = output_folder / FOLDER / f"{hashlib.sha256(name).hexdigest()[:32]}.json"
        self._output = output

    def summary_if_current(
        self, recording: Path, plot: Path | None, recipe: Recipe
    ) -> Summary | None:
        """The saved summary, if doing the work again would give the files that are there."""
        try:
            saved = json.loads(self.path.read_bytes())
            current = (
                saved["format"] == FORMAT
                and saved["settings"] == _settings(recipe)
                and recording.name in saved["inputs"]
                and _unchanged(saved["inputs"], recording.parent)
                and _unchanged(saved["output"], self._output.parent)
                and (
                    not plot
                    or (plot.name in saved["plot"] and _unchanged(saved["plot"], plot.parent))
                )
            )
            return Summary(**saved["summary"]) if current else None
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def has_other_settings(self, recipe: Recipe) -> bool:
        try:
            return bool(json.loads(self.path.read_bytes())["settings"] != _settings(recipe))
        except (OSError, ValueError, LookupError, TypeError):
            return False

    def claim(self) -> None:
        """Mark the output as ours but unfinished, before anything is written to it."""
        self._write({})

    def sign(self, inputs: Stamps, plot: Path | None, recipe: Recipe, summary: Summary) -> None:
        self._write(
            {
                "settings": _settings(recipe),
                "inputs": inputs,
                "output": stamp([self._output], self._output.parent),
                "plot": stamp([plot], plot.parent) if plot else {},
                "summary": summary._asdict(),
            }
        )

    def _write(self, entries: dict[str, Any]) -> None:
        with whole_file(self.path) as scratch:
            scratch.write_text(json.dumps({"format": FORMAT, **entries}, indent=1))
