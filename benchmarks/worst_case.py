"""Sweep every recording in a folder over source counts, references and filters, on both backends.

It prints each folder's worst runs, and exits 1 if an output was too large or not finite.

gain        the largest output, over the largest norm of a filtered and centred input row
restarts    how often `status.converged` was lost again
not finite  output rows that are not finite, though their input was
"""

import argparse
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import suresep

Array = np.ndarray

LARGEST_GAIN = 10.0
FEWEST_ROWS = 1000  # a shorter file ends before much is learned
CHUNK = 512  # the status is read after each
PARTS = {".dat", ".eeg", ".fdt", ".vmrk"}  # with a header beside them, these are read through it
HEADERS = ".hea", ".vhdr", ".set"

REFERENCES: dict[str, Callable[[Array], Array]] = {
    "as recorded": lambda x: x,
    "average reference": lambda x: x - x.mean(1, keepdims=True),
    "first channel as reference": lambda x: x - x[:, :1],
}
FILTERS = {"no filter": {}, "high-pass": {"highpass": 1}, "both": {"highpass": 1, "notch": 50}}


class Run(NamedTuple):
    what: str
    gain: float
    restarts: int
    not_finite: int


def recordings(folder: Path, pattern: str) -> Iterator[tuple[Path, suresep.Recording]]:
    for path in sorted(folder.rglob(pattern)):
        if path.suffix in PARTS and any(path.with_suffix(h).exists() for h in HEADERS):
            continue
        try:
            recording = suresep.read(path)
        except (ValueError, OSError):
            continue
        if recording.data.shape[1] >= 2 and len(recording.data) >= FEWEST_ROWS:
            yield path, recording


def source_counts(channels: int) -> list[int]:
    return sorted({min(max(n, 2), 128) for n in (2, channels // 2, channels - 1, channels)})


def measured(what: str, separator: suresep.Separator, x: Array, filtered: Array) -> Run:
    outputs, converged = [], [False]
    for start in range(0, len(x), CHUNK):
        outputs.append(separator.process(x[start : start + CHUNK]))
        converged.append(separator.status.converged)
    y = np.vstack(outputs)
    whole = np.isfinite(x).all(1)
    peak = np.linalg.norm(filtered[whole] - filtered[whole].mean(0), axis=1).max(initial=0)
    largest = np.abs(y[np.isfinite(y)]).max(initial=0)
    restarts = sum(before and not after for before, after in itertools.pairwise(converged))
    lost = int((whole & ~np.isfinite(y).all(1)).sum())
    return Run(what, largest / peak if peak else 0.0, restarts, lost)


def sweep(name: str, recording: suresep.Recording, model: str, backend: str) -> Iterator[Run]:
    rate, channels = recording.sample_rate or 250, recording.data.shape[1]
    for reference, band in itertools.product(REFERENCES, FILTERS):
        if max(FILTERS[band].values(), default=0) >= rate / 2:
            continue
        x, filters = REFERENCES[reference](recording.data), {"sample_rate": rate, **FILTERS[band]}
        filtered = suresep.Separator(channels, 2, model="easi", backend="c", **filters).clean(x, [])
        for sources in source_counts(channels):
            separator = suresep.Separator(
                channels, sources, model=model, backend=backend, **filters
            )
            what = f"{name}, {sources} of {channels}, {reference}, {band}, {backend}"
            yield measured(what, separator, x, filtered)


def report(folder: str, runs: list[Run]) -> None:
    loudest = max(runs, key=lambda run: run.gain)
    restless = max(runs, key=lambda run: run.restarts)
    print(f"{folder}: {len(runs)} runs")
    print(f"  gain        median {np.median([run.gain for run in runs]):.2f}", end=", ")
    print(f"worst {loudest.gain:.3g} ({loudest.what})")
    print(f"  restarts    in {sum(run.restarts > 0 for run in runs)} runs", end=", ")
    print(f"at most {restless.restarts} ({restless.what})")
    print(f"  not finite  {sum(run.not_finite for run in runs)} rows", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, default=os.environ.get("SURESEP_DATA"))
    parser.add_argument("--only", default="*", help="a pattern of file names, such as '*.edf'")
    parser.add_argument("--model", default="default")
    parser.add_argument("--backends", nargs="+", default=["c", "onnx"])
    parser.add_argument("--each", action="store_true", help="print every run")
    options = parser.parse_args()
    if options.data is None:
        parser.error("give --data, or set SURESEP_DATA")
    warnings.simplefilter("ignore")

    folders: dict[str, list[Run]] = {}
    for path, recording in recordings(options.data, options.only):
        for backend in options.backends:
            for run in sweep(path.name, recording, options.model, backend):
                folders.setdefault(path.parent.name, []).append(run)
                if options.each:
                    print(f"{run.gain:9.3g} {run.restarts:3} {run.not_finite:5}  {run.what}")
    if not folders:
        parser.error(f"{options.data} holds no such recording")
    for folder, runs in folders.items():
        report(folder, runs)
    everything = list(itertools.chain(*folders.values()))
    report("all", everything)
    sys.exit(any(run.gain > LARGEST_GAIN or run.not_finite for run in everything))


if __name__ == "__main__":
    main()
