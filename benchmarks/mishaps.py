"""Print the mishap tables of docs/model.md, as Markdown.

mishaps.py table       each mishap's median and worst tenth
mishaps.py ablation    where taking each mechanism out costs the most, and training too
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from accuracy import main, scores, show
from known_answers import FOUR, Array, Trial, cases, draw, si_sdr
from numpy.random import Generator
from scipy.signal import resample_poly

from suresep._engine.model import FOLDER
from suresep_export.onnx.block_stage import BlockStage
from suresep_train import registry
from suresep_train.cells.block.cell import BlockCell, BlockConfig

TRIALS, NEVER = 20, 1e9
TIME = np.arange(24_000)[:, None]
MIDDLE, ONE = (TIME >= 8000) & (TIME < 9000), np.array([0, 1, 0, 0])
AROUND, LATE = np.r_[6000:8000, 10_000:12_000], np.r_[16_000:24_000]
POP = (TIME >= 8000) * np.exp(-np.abs(TIME - 8000) / 100)
GLITCH = TIME % 250 == 100
BETWEEN = LATE[~GLITCH[LATE, 0]]

# What each does to the channels x, given noise n of their size, and the rows that are scored.
MISHAPS: dict[str, tuple[Callable[[Array, Array], Array], Array]] = {
    "nothing": (lambda x, n: x, AROUND),
    "pause": (lambda x, n: np.where(MIDDLE, 0.01 * n, x), AROUND),
    "pause at a tenth of the level": (lambda x, n: np.where(MIDDLE, 0.1 * n, x), AROUND),
    "one channel missing": (lambda x, n: np.where(MIDDLE * ONE, np.nan, x), AROUND),
    "electrode pop": (lambda x, n: x + 50 * x.std() * POP * ONE, AROUND),
    "mild burst on one channel": (lambda x, n: x + 2 * MIDDLE * ONE * n, AROUND),
    "loud burst on all": (lambda x, n: x + 50 * MIDDLE * n, AROUND),
    "channels swapped for a while": (lambda x, n: np.where(MIDDLE, x[:, ::-1], x), AROUND),
    "offsets that step": (lambda x, n: x + 20 * (TIME >= 8000) * n[0], AROUND),
    "glitches, 60 times the signal": (lambda x, n: x + 60 * GLITCH * n, BETWEEN),
    "glitches, 5 times": (lambda x, n: x + 5 * GLITCH * n, BETWEEN),
    "burst at the start": (lambda x, n: x + 300 * (TIME < 200) * ONE * n, LATE),
    "baseline wander": (lambda x, n: x + x.std() * np.sin(TIME / [1e3, 1.4e3, 2e3, 3e3]), LATE),
    "wander on one channel": (lambda x, n: x + 10 * x.std() * np.sin(TIME / 5e2) * ONE, LATE),
    "wander of ten times the signal": (
        lambda x, n: x + 10 * x.std() * np.sin(TIME / [3e2, 5e2, 8e2, 1.3e3]),
        LATE,
    ),
}
# The constants that take each mechanism out.
ABLATIONS = {
    "Dropping glitches": {"glitch_share": 0, "outlier_share": 0},
    "Holding loud and faint windows": {"max_hold": 0},
    "Removing the baseline": {"wander_onset": NEVER},
    "Finding slow sources": {"slow_onset": 2},
    "Admitting a new source": {"new_source_power": NEVER**3},
    "Starting again after a false start": {"faded_level": 0},
    "The stride": {"target_roughness": 0, "robust_roughness": 0},
    "Directional forgetting": {"excited_power": 1 / NEVER},
    "Cancelling leaks": {"leak_onset": 1 - 1e-7},
    "The alarm": {"alarm_ratio": NEVER},
    "The cumulants' rotation": {"rotation_gain": 0, "robust_rotation_gain": 0},
    "Robust mode": {"robust_onset": 2},
    "The snapshot": {"snapshot_life": 0},
    "Doubting silence after a change": {"confident_separation": 2},
}


def trial(x: Array, s: Array, rows: Array) -> Trial:
    """The rows are scored together, so one order, sign and gain must serve them all."""
    return Trial(x, s.shape[1], lambda y: si_sdr(y[rows], s[rows]))


def spoiled(rng: Generator, name: str) -> Trial:
    (spoil, rows), s = MISHAPS[name], draw(rng, FOUR, len(TIME))
    x, noise = s @ rng.normal(size=(4, 4)), rng.normal(size=s.shape)
    made = trial(spoil(x, x.std() * noise), s, rows)
    if "wander" not in name:
        return made
    # No matrix removes wander, so the slow part of each output is not held against it.
    return replace(made, score=lambda y: si_sdr(*(np.diff(v[rows], axis=0) for v in (y, s))))


def in_turns(rng: Generator, turn: int) -> Trial:
    s = draw(rng, FOUR, 16 * turn) * np.eye(4)[np.arange(16 * turn) // turn % 4]
    x = s @ rng.normal(size=(4, 4)) + 1e-3 * rng.normal(size=s.shape)
    return trial(x, s, np.r_[12 * turn : 16 * turn])


def coming_and_going(rng: Generator, sources: int, channels: int) -> Trial:
    """In every 2,000 samples, each source is there or not as a coin falls."""
    present = np.repeat(rng.random((40, sources)) < 0.5, 2000, 0)
    s = draw(rng, FOUR * (sources // 4), len(present)) * present
    x = s @ rng.normal(size=(sources, channels)) + 1e-3 * rng.normal(size=(len(s), channels))
    return trial(x, s, np.r_[len(s) // 2 : len(s)])


def blinking(rng: Generator) -> Trial:
    """One source is large, begins late, and is exactly zero between its events."""
    s, time = draw(rng, FOUR, len(TIME)), TIME[:, 0]
    s[:, 0] = 30 * np.exp(-(((time % rng.uniform(500, 750) - 250) / 19) ** 2)) * (time > 3000)
    return trial(s @ rng.normal(size=(4, 4)), s, LATE)


def breathing(rng: Generator) -> Trial:
    """One source is as slow as wander, and ten times the others."""
    s = draw(rng, FOUR, len(TIME))
    s[:, 0] = 10 * np.sin(TIME[:, 0] / rng.uniform(100, 400))
    return trial(s @ rng.normal(size=(4, 4)) + 0.01 * rng.normal(size=s.shape), s, LATE)


def oversampled(rng: Generator, times: int) -> Trial:
    s = resample_poly(draw(rng, FOUR, 4000), times, 1)
    return trial(s @ rng.normal(size=(4, 4)), s, np.r_[3000 * times : len(s)])


def remixed(rng: Generator, sources: int) -> Trial:
    """The new mixing is almost short of rank, so it looks as if a source fell silent."""
    s = draw(rng, FOUR[:sources], len(TIME))
    before, left, right = (np.linalg.qr(rng.normal(size=(sources, sources)))[0] for _ in range(3))
    after = left * ([1.5] * (sources - 1) + [0.01]) @ right
    return trial(np.where(TIME < 8000, s @ before, s @ after), s, LATE)


def mishaps(seed: int) -> Iterator[tuple[str, list[Trial]]]:
    rng = np.random.default_rng([seed, 2])
    for name in MISHAPS:
        yield name, [spoiled(rng, name) for _ in range(TRIALS)]
    for turn in (1000, 4000):
        yield f"turns of {turn:,} samples", [in_turns(rng, turn) for _ in range(TRIALS)]
    for sources, channels in ((8, 8), (4, 8)):
        name = f"{sources} sources that come and go, in {channels} channels"
        yield name, [coming_and_going(rng, sources, channels) for _ in range(TRIALS)]
    yield "oversampled 32 times", [oversampled(rng, 32) for _ in range(TRIALS)]
    for sources in (4, 2):
        name = f"{sources} sources remixed, almost short of rank"
        yield name, [remixed(rng, sources) for _ in range(TRIALS)]
    yield "a late source that is zero between events", [blinking(rng) for _ in range(TRIALS)]
    yield "a slow source", [breathing(rng) for _ in range(TRIALS)]


def table(options: argparse.Namespace) -> None:
    results = ((name, scores("default", trials)) for name, trials in mishaps(options.seed))
    rows = ([name, *(f"{q:.1f}" for q in np.percentile(v, [50, 10, 0]))] for name, v in results)
    show(["Mishap", "Median", "Tenth percentile", "Worst"], rows)


def with_kernel(cell: BlockCell, path: Path) -> str:
    """The shipped file with another cell for the C backend, which saves exporting it."""
    model = onnx.load(FOLDER / "default.onnx")
    (entry,) = (entry for entry in model.metadata_props if entry.key == "suresep")
    entry.value = json.dumps(json.loads(entry.value) | {"kernel": BlockStage(cell).kernel()})
    onnx.save(model, path)
    return str(path)


def variants() -> Iterator[tuple[str, BlockCell]]:
    shipped = registry.load("default")
    assert isinstance(shipped, BlockCell)
    for name, changes in ABLATIONS.items():
        cell = BlockCell(BlockConfig(replace(shipped.config.constants, **changes)))
        cell.load_state_dict(shipped.state_dict())
        yield name, cell
    yield "Training", BlockCell()


def ablation(options: argparse.Namespace) -> None:
    """By each case's mean, so that a few lost trials show. An F1 of 0.01 counts as 1 dB."""
    trials = dict([*mishaps(options.seed), *cases(options.seed, options.data)])

    def means(model: str) -> dict[str, float]:
        return {case: float(np.mean(scores(model, some))) for case, some in trials.items()}

    whole = means("default")

    def row(name: str, cell: BlockCell) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            without = means(with_kernel(cell, Path(folder) / "model.onnx"))
        loss = {c: (whole[c] - without[c]) * (100 if c == "fetal-ecg" else 1) for c in whole}
        case, digits = max(loss, key=loss.__getitem__), {"fetal-ecg": 2}
        both = (f"{side[case]:.{digits.get(case, 1)}f}" for side in (whole, without))
        return [name, case, *both, f"{-min(loss.values()):.1f}"]

    header = ["Taken out", "Case that loses most", "With", "Without", "Largest gain elsewhere"]
    show(header, (row(*variant) for variant in variants()))


if __name__ == "__main__":
    main(__doc__, table, ablation)
