"""From a folder of recordings to a checkpoint that separates them better, or no worse."""

import copy
import dataclasses
import sys
from pathlib import Path

import numpy as np

from suresep._support.errors import InputError
from suresep_train import registry
from suresep_train.cells.block.cell import BlockCell
from suresep_train.cells.block.task import BlockTask
from suresep_train.recordings.corpus import Corpus, gather
from suresep_train.recordings.remix import Remixer, sizes
from suresep_train.settings import Settings
from suresep_train.training import check_output, run

RECIPE = Path(__file__).with_name("recipe.toml")
LEAST_GAIN = 1.0  # dB. The score moves by half of this from one validation to the next.
STREAM_SOURCES = 80  # in a batch


def tune(
    settings: Settings, output: Path, start: str, folder: Path, highpass: float | None, resume: bool
) -> str:
    """Train from `start`, keep the best model at `output`, and return a line on the result."""
    if settings.loss != "sure":
        raise InputError("Recordings come without their sources, so they need --loss sure.")
    check_output(output, start, resume)
    cell = registry.load(start)
    if not isinstance(cell, BlockCell):
        raise InputError("--recordings trains the default model. Give --from default.")
    initial = copy.deepcopy(cell)
    corpus = gather(folder, cell, highpass, lambda line: print(line, file=sys.stderr))
    settings = dataclasses.replace(settings, task=settings.task | _streams(corpus))
    task = BlockTask(cell.train(), settings, Remixer(corpus, False), Remixer(corpus, True))
    record = run(task, settings, output, resume)

    assert record.first_score is not None and record.best_score is not None
    before = f"On the part held back: {record.first_score:.2f} dB before"
    if record.best_score - record.first_score >= LEAST_GAIN:
        return f"{before}, {record.best_score:.2f} dB after. Wrote {output}."
    registry.save(output, "default", initial)
    return (
        f"{before}, at best {record.best_score:.2f} dB after. "
        f"Nothing was gained, so {output} has the starting weights."
    )


def _streams(corpus: Corpus) -> dict[str, object]:
    """Training streams as wide and as long as the recordings."""
    pools = [[max(4, STREAM_SOURCES // m), channels, m] for channels, m in sizes(corpus)]
    length = int(np.median([len(array) for array in corpus.arrays]))
    shortest = 300 * max(m for _, _, m in pools)
    longest = min(max(length, shortest), 65536)
    checks = [[2 * streams, channels, m] for streams, channels, m in pools]
    return {"pools": pools, "validation_pools": checks, "longest": longest}
