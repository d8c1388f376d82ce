"""The fetal monitor's accuracy, what its parts add, and its speed.

    fetal.py accuracy FOLDER... [--each]   blind F1 on every WFDB record with a RECORD.fqrs.txt
    fetal.py ablation FOLDER...            the same and on simulations, with each part knocked out
    fetal.py speed FOLDER...               on the first record, fed a tenth of a second at a time

F1 is within 50 ms, from 10 s on and up to a second before the end.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import suresep
from suresep._engine.c_backend import CEngine
from suresep._engine.contract import Settings
from suresep._fetal.monitor import FETAL_DELAY, beats_in

TOLERANCE, LEARNING, DELAY = 0.05, 10.0, 1.0  # seconds
# Studies of CinC 2013 set A usually leave these out, for errors in their reference beats.
BAD_REFERENCES = {"a33", "a38", "a47", "a52", "a54", "a71", "a74"}
SIMULATIONS, SIMULATION_SEED = 200, 2013  # of a minute each. Training never uses this seed


class Record(NamedTuple):
    name: str
    x: np.ndarray
    rate: float
    beats: np.ndarray  # in seconds


def read_records(folders: list[Path]) -> list[Record]:
    records = []
    for header in (header for folder in folders for header in folder.glob("*.hea")):
        if (reference := header.with_suffix(".fqrs.txt")).exists():
            recording = suresep.read(header)
            rate = recording.sample_rate
            records.append(Record(header.stem, recording.data, rate, np.loadtxt(reference) / rate))
    return sorted(records, key=lambda record: record.name)


def timing_errors(found: np.ndarray, record: Record) -> tuple[np.ndarray, int]:
    """Each scored reference beat's error, NaN if it was missed, and the count of false beats."""
    end = len(record.x) / record.rate - DELAY
    truth = record.beats[(record.beats >= LEARNING) & (record.beats < end)]
    errors, free = np.full(len(truth), np.nan), np.ones(len(found), bool)
    for at, beat in enumerate(truth):
        if len(near := np.flatnonzero(free & (np.abs(found - beat) <= TOLERANCE))):
            errors[at], free[near[0]] = found[near[0]] - beat, False
    scored = (found >= LEARNING + TOLERANCE) & (found < end - TOLERANCE)
    return errors, int((free & scored).sum())


def f1(errors: np.ndarray, false: int) -> float:
    hits = np.isfinite(errors).sum()
    return 2 * hits / (hits + false + len(errors))


def accuracy(records: list[Record], each: bool) -> None:
    results = []
    for record in records:
        beats = suresep.FetalMonitor(record.x.shape[1], record.rate).process(record.x)
        results.append(timing_errors(beats.fetal / record.rate, record))
        if each:
            print(f"{record.name}  {f1(*results[-1]):.3f}", flush=True)
    scores = [f1(*result) for result in results]
    good = [s for r, s in zip(records, scores, strict=True) if r.name not in BAD_REFERENCES]
    print(f"F1 {np.mean(scores):.3f} on all {len(scores)}, {np.mean(good):.3f} on {len(good)} good")
    print("Worst:", *(f"{records[at].name} {scores[at]:.2f}" for at in np.argsort(scores)[:3]))
    errors = np.concatenate([errors for errors, _ in results])
    hits, false = np.isfinite(errors).sum(), sum(false for _, false in results)
    print(f"Found {hits} of {len(errors)} reference beats, and {false} others")
    changes = (np.diff(errors) for errors, _ in results)
    rms = [1000 * np.sqrt(np.nanmean(c**2)) for c in changes if np.isfinite(c).any()]
    print(f"Intervals' RMS error: median record {np.median(rms):.1f} ms, worst {max(rms):.1f} ms")


def kernels() -> Iterator[tuple[str, dict[str, Any]]]:
    """The shipped cell, and then with one part knocked out. Nothing is trained again."""
    import torch

    from suresep_train import registry
    from suresep_train.cells.fetal import constants as k

    def without_inputs(first: int, end: int) -> dict[str, Any]:
        cell: Any = registry.load("fetal")
        cell.fetal.first.weight.data[first * k.FRAME : end * k.FRAME] = 0
        return cell.kernel()

    shipped: Any = registry.load("fetal")
    yield "the whole cell", shipped.kernel()
    yield "no matched filters", without_inputs(0, 2)
    yield "nor the beamformer", without_inputs(0, 3)
    flat = torch.full_like(shipped.transitions, 1 / k.INTERVALS)
    with mock.patch.object(shipped, "transitions", flat):
        yield "no rhythm", shipped.kernel()
    shipped.fetal_gate.last.bias.data[0] = 100
    yield "no gate", shipped.kernel()
    torch.manual_seed(0)
    untrained: Any = registry.build("fetal", {})
    yield "no training", untrained.kernel()


def ablation(records: list[Record]) -> None:
    from suresep_train.simulation.abdomen import RATE, Recorded, random_abdomen

    def beats(kernel: dict[str, Any], record: Record) -> np.ndarray:
        count = record.x.shape[1]
        engine = CEngine({"kernel": kernel}, Settings(count, count, sample_rate=record.rate))
        y = engine.run(record.x, np.zeros(0, np.float32), np.zeros(count, np.float32)).y
        return beats_in(y[:, FETAL_DELAY].astype(float), 0)[1] / record.rate

    rngs = np.random.default_rng(SIMULATION_SEED).spawn(SIMULATIONS)
    cases = (random_abdomen(rng, 4, 60, Recorded()) for rng in rngs)
    simulated = [Record("", case.x.T, RATE, case.fetal / RATE) for case in cases]
    pregnant = [record for record in simulated if (record.beats > LEARNING + DELAY).any()]
    others = [record for record in simulated if not len(record.beats)]
    print(f"F1 on {len(records)} records, on {len(pregnant)} simulations; false beats a minute")
    for label, kernel in kernels():
        real, made = (
            np.mean([f1(*timing_errors(beats(kernel, record), record)) for record in group])
            for group in (records, pregnant)
        )
        false = np.mean([len(beats(kernel, record)) for record in others])
        print(f"{label:20}{real:7.3f}{made:7.3f}{false:8.2f} in {len(others)}", flush=True)


def speed(record: Record) -> None:
    count, seconds = record.x.shape[1], len(record.x) / record.rate
    chunks = np.array_split(record.x, round(10 * seconds))
    print(f"{record.name}: {count} channels at {record.rate:g} Hz, in times real time")
    for backend, repeats in (("c", 20), ("onnx", 2)):
        monitor = suresep.FetalMonitor(count, record.rate, backend=backend)
        for label, calls in (("a tenth of a second", chunks), ("the whole record", [record.x])):
            start = time.process_time()
            for chunk in calls * repeats:
                monitor.process(chunk)
            print(f"{backend:5}{repeats * seconds / (time.process_time() - start):6.0f}  {label}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["accuracy", "ablation", "speed"])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--each", action="store_true", help="a row for each record")
    options = parser.parse_args()
    if not (records := read_records(options.folders)):
        parser.error("found no WFDB record with a .fqrs.txt file beside it")
    if options.measure == "accuracy":
        accuracy(records, options.each)
    elif options.measure == "ablation":
        ablation(records)
    else:
        speed(records[0])


if __name__ == "__main__":
    main()
