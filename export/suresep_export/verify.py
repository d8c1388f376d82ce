"""Run an exported cascade beside a reference, and refuse it if they differ."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from suresep._engine.contract import Engine, Floats, Settings, Step
from suresep._support.errors import InputError

TOLERANCE = 1e-3  # of the largest value in each output
NUDGE = 1e-6  # a few roundings
FRESH = np.zeros(0, np.float32)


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


class Trial(NamedTuple):
    x: Floats
    rows: int  # in each compared call
    warm_up: int  # rows to adapt on before the second comparison
    fixed_depth: bool = False  # then the warm-up too takes calls of `rows`
    exclude: tuple[int, ...] = (0,)
    tolerance: float = TOLERANCE
    kinds: int = 0  # the length of the mask, unless it is one of sources


def usual_trial(settings: Settings, samples_per_layer: int, layers: int | None = None) -> Trial:
    rows = (layers or max(2, 12 // samples_per_layer)) * samples_per_layer
    warm_up = rows * -(-max(512, 128 * samples_per_layer) // rows)
    x = mixture(warm_up + 2 * max(rows, 4 * samples_per_layer), settings)
    return Trial(x, rows, warm_up, fixed_depth=bool(layers))


def verify(
    engine: Engine, reference: Engine, label: str, trial: Trial, settings: Settings
) -> float:
    """Compare from a fresh start and from an adapted state. Return the largest difference.

    While a separator chooses its solution, rounding can send it different ways. A comparison is
    void if the reference, which `label` names, parts as far from itself on nudged input, but one
    of the two must hold.
    """
    x, rows, warm_up = trial.x.copy(), trial.rows, trial.warm_up
    x[warm_up + rows // 2, 0] = np.nan
    exclude = np.isin(np.arange(trial.kinds or settings.n_sources), trial.exclude).astype(
        np.float32
    )

    def run(runner: Engine, signal: Floats, state: Floats, size: int) -> Iterator[Step]:
        for at in range(0, len(signal) - size + 1, size):
            step = runner.run(signal[at : at + size], state, exclude)
            state = step.next_state
            yield step

    (last,) = deque(
        run(engine, x[:warm_up], FRESH, rows if trial.fixed_depth else warm_up), maxlen=1
    )
    held = []
    for signal, state in ((x[: 2 * rows], FRESH), (x[warm_up:], last.next_state)):
        wanted = list(run(reference, signal, state, rows))
        error = max(map(disagreement, run(engine, signal, state, rows), wanted))
        if error <= trial.tolerance:
            held.append(error)
            continue
        if error > 10 * max(map(disagreement, run(reference, nudged(signal), state, rows), wanted)):
            held.clear()
            break
    if not held:
        raise InputError(
            f"The exported model differs from {label} by {error:.1e}, so nothing was written. "
            "An unstable model does this: try a smaller step or depth, or train it again."
        )
    return max(held)
