"""Run an exported cascade beside its PyTorch reference, and refuse it if they differ."""

from collections import deque
from collections.abc import Iterator

import numpy as np
import torch

from suresep._engine.contract import FILTER_ROWS, Engine, Floats, Settings, Step, without_matrices
from suresep._support.errors import InputError
from suresep_export.filters import filter_stage
from suresep_export.shell import Form, Stage, is_instantaneous, own_metadata

TOLERANCE = 1e-3  # of the largest value in each output
NUDGE = 1e-6  # a few roundings
FRESH = np.zeros(0, np.float32)


class TorchEngine:
    """The whole cascade in PyTorch, with the interface of a backend."""

    def __init__(self, stage: Stage, settings: Settings) -> None:
        self._stage, self._settings = stage, settings

    @torch.no_grad()
    def run(self, x: Floats, state: Floats, exclude: Floats, frozen: bool = False) -> Step:
        settings, size = self._settings, FILTER_ROWS * self._settings.n_channels
        whole = torch.tensor(state) if len(state) else torch.zeros(size)
        filters = torch.tensor([settings.highpass, settings.notch], dtype=torch.float32)
        rows, steady, memory = filter_stage(
            torch.tensor(x), whole[:size].view(FILTER_ROWS, -1), filters
        )
        stage, more = self._stage, {}
        if rate := own_metadata(stage).get("sample_rate"):
            more["sample_rate"] = settings.sample_rate or rate
        if not is_instantaneous(stage):
            more["frozen"] = frozen
        y, removed, stage_state, *rest = stage.reference(
            rows, steady, whole[size:], settings.n_sources, torch.tensor(exclude), **more
        )
        next_state = torch.cat([memory.flatten(), stage_state])
        if not is_instantaneous(stage):
            return without_matrices(x, y.numpy(), next_state.numpy(), rest[2].numpy())
        return Step(*(result.numpy() for result in (y, next_state, rows - removed, *rest)))


def mixture(samples: int, settings: Settings, seed: int = 0) -> Floats:
    """Uniform sources, well mixed, with a little noise and an offset in each channel."""
    rng = np.random.default_rng(seed)
    channels, sources = settings.n_channels, settings.n_sources
    mixing = np.linalg.qr(rng.normal(size=(channels, sources)))[0] * np.linspace(1, 0.5, sources)
    x = rng.uniform(-1, 1, (samples, sources)) @ mixing.T
    return (x + 0.02 * rng.normal(size=x.shape) + rng.normal(size=channels)).astype(np.float32)


def nudged(x: Floats, seed: int = 0) -> Floats:
    return x * np.random.default_rng(seed).normal(1, NUDGE, x.shape).astype(np.float32)


def difference(a: np.ndarray, b: np.ndarray) -> float:
    """The largest error over the largest value. Infinite unless shapes and NaNs match."""
    if a.shape != b.shape or (np.isfinite(a) != np.isfinite(b)).any():
        return np.inf
    a, b = (values[np.isfinite(b)].astype(float) for values in (a, b))
    return float(np.abs(a - b).max(initial=0) / max(np.abs(b).max(initial=0), 1e-30))


def disagreement(a: Step, b: Step) -> float:
    """The largest difference in any output that a user sees."""
    if not np.array_equal(a.status[2:], b.status[2:]):
        return np.inf
    names = ["y", "cleaned", "unmixing", "mixing"]
    if a.offset is not None and b.offset is not None:
        names.append("offset")
    return max(difference(getattr(a, name), getattr(b, name)) for name in names)


def _trial(stage: Stage, form: Form, settings: Settings) -> tuple[Floats, int, int]:
    """A signal, the rows in each compared call, and the rows to adapt on first."""
    if hasattr(stage, "trial"):
        x, rows = stage.trial(settings)
        return x.astype(np.float32), rows, len(x) - 2 * rows
    rows = (form.layers or max(2, 12 // stage.samples_per_layer)) * stage.samples_per_layer
    warm_up = rows * -(-max(512, 128 * stage.samples_per_layer) // rows)
    return mixture(warm_up + 2 * max(rows, 4 * stage.samples_per_layer), settings), rows, warm_up


def verify(engine: Engine, stage: Stage, form: Form, settings: Settings) -> float:
    """Compare from a fresh start and from an adapted state. Return the largest difference.

    While a separator chooses its solution, rounding can send it different ways. A comparison is
    void if PyTorch parts as far from itself on nudged input, but one of the two must hold.
    """
    reference = TorchEngine(stage, settings)
    x, rows, warm_up = _trial(stage, form, settings)
    x[warm_up + rows // 2, 0] = np.nan
    exclude = np.eye(settings.n_sources, dtype=np.float32)[0]

    def run(runner: Engine, signal: Floats, state: Floats, size: int) -> Iterator[Step]:
        for at in range(0, len(signal) - size + 1, size):
            step = runner.run(signal[at : at + size], state, exclude)
            state = step.next_state
            yield step

    (last,) = deque(run(engine, x[:warm_up], FRESH, rows if form.layers else warm_up), maxlen=1)
    held = []
    for signal, state in ((x[: 2 * rows], FRESH), (x[warm_up:], last.next_state)):
        wanted = list(run(reference, signal, state, rows))
        error = max(map(disagreement, run(engine, signal, state, rows), wanted))
        if error <= TOLERANCE:
            held.append(error)
            continue
        if error > 10 * max(map(disagreement, run(reference, nudged(signal), state, rows), wanted)):
            held.clear()
            break
    if not held:
        raise InputError(
            f"The exported model differs from PyTorch by {error:.1e}, so nothing was written. "
            "An unstable model does this: try a smaller step or depth, or train it again."
        )
    return max(held)
