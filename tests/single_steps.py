"""Single updates of a cell from one state, on every implementation, compared field by field.

Whole runs may part by rounding, and a single update does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backends import engines, stage_of
from suresep._engine.contract import Settings
from suresep_export.reference import TorchEngine
from suresep_export.verify import NUDGE, difference

TOLERANCE = 1e-4  # of the largest value in a field
NUDGES, NUDGE_MARGIN = 8, 10  # beyond it, PyTorch must part a tenth as far from itself when nudged


class Update(NamedTuple):
    label: str
    model: str
    stream: Settings
    x: np.ndarray
    state: np.ndarray
    fields: Callable[[np.ndarray, Settings], dict]  # of a state, by name


def results(engine, update):
    exclude = np.eye(update.stream.n_sources, dtype=np.float32)[0]
    step = engine.run(update.x, update.state, exclude)
    outputs = {"y": step.y, "W": step.unmixing, "flags": step.status[:2], "bad": step.status[3:]}
    return update.fields(step.next_state, update.stream) | outputs


def _other_results(update):
    """What each implementation but PyTorch makes of it."""
    found = engines(update.model, update.stream)
    return {label: results(engine, update) for label, engine in found.items() if label != "torch"}


def _nudged(values, seed):
    """Equal values stay equal, and whole numbers whole, since both have a meaning."""
    noise = (values.view(np.uint32) * np.uint32(2654435761 + 2 * seed * 40503)) / 2**31 - 1
    return np.where(values == values.round(), values, values * (1 + NUDGE * noise)).astype("f4")


def mismatches(update, stage=None, others=None, nudges=NUDGES):
    """Where another implementation differs from PyTorch by more than rounding explains."""
    reference = TorchEngine(stage or stage_of(update.model), update.stream)
    wanted = results(reference, update)
    errors = {
        (label, name): error
        for label, got in (others or _other_results(update)).items()
        for name in wanted
        if (error := difference(got[name], wanted[name])) > TOLERANCE
    }
    for seed in range(nudges):
        if not errors:
            break
        nudged = update._replace(x=_nudged(update.x, seed), state=_nudged(update.state, seed))
        again = results(reference, nudged)
        errors = {
            (label, name): error
            for (label, name), error in errors.items()
            if error > TOLERANCE + NUDGE_MARGIN * difference(again[name], wanted[name])
        }
    return errors
