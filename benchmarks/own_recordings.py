"""What `suresep train --recordings` gains, scored against sources that training never saw.

own_recordings.py four-level chirp    kinds of simulated source
own_recordings.py fetal --data DIR    six real records to train on, and six to score
"""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from known_answers import KINDS, Trial, fetal, simulated

from suresep_train import registry, training
from suresep_train.cells.block import stream
from suresep_train.recordings import tuning

RECORDINGS, SAMPLES, SOURCES, UNSEEN = 8, 8192, 4, 9


def scores(model: str | Path, trials: list[Trial]) -> np.ndarray:
    cell, none = registry.load(model), torch.zeros(SOURCES)
    rows = (torch.from_numpy(trial.x).float() for trial in trials)
    outputs = (stream.run(cell, x, x, torch.zeros(0), SOURCES, none)[0] for x in rows)
    return np.array([t.score(y.double().numpy()) for t, y in zip(trials, outputs, strict=True)])


def prepare(kind: str, seed: int, folder: Path, data: Path | None) -> list[Trial]:
    """Fill the folder with mixtures alone, and return other trials to score."""
    if kind == "fetal":
        if data is None:
            raise SystemExit("The fetal records need --data or SURESEP_DATA.")
        headers = sorted(data.glob("ecg/a*.hea"))
        for header in headers[seed % 2 :: 2]:
            for suffix in (".hea", ".dat"):
                shutil.copy(header.with_suffix(suffix), folder)
        return [fetal(header) for header in headers[1 - seed % 2 :: 2]]
    trials = simulated(np.random.default_rng(seed), [kind] * SOURCES, SAMPLES, RECORDINGS + UNSEEN)
    for number, trial in enumerate(trials[:RECORDINGS]):
        np.save(folder / f"{number}.npy", trial.x)
    return trials[RECORDINGS:]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kinds", nargs="+", choices=[*KINDS, "fetal"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=int)
    parser.add_argument("--data", type=Path, default=os.environ.get("SURESEP_DATA"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    for kind in options.kinds:
        pairs, centre = [], np.mean if kind == "fetal" else np.median
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as scratch:
                folder, output = Path(scratch), Path(scratch, "own.safetensors")
                trials, began = prepare(kind, seed, folder, options.data), time.process_time()
                settings = training.plan(
                    None, tuning.RECIPE, "default", seed=seed, steps=options.steps
                )
                highpass = 3.0 if kind == "fetal" else None
                said = tuning.tune(settings, output, "default", folder, highpass, False)
                seconds = time.process_time() - began
                pairs.append([scores("default", trials), scores(output, trials)])
            before, after = centre(pairs[-1], axis=1)
            print(
                f"{kind}, seed {seed}, {seconds:.0f} s: {before:.3f} to {after:.3f}. {said}",
                flush=True,
            )
        before, after = np.hstack(pairs)
        gain = centre(after - before)
        print(f"{kind}: {centre(before):.3f} to {centre(after):.3f}, gain {gain:.3f}")


if __name__ == "__main__":
    main()
