"""Time and weigh one method on one simulated stream."""

import multiprocessing
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from suresep import Separator
from suresep._bench import peers
from suresep._support.extras import require

BATCH = {"fastica": peers.fastica, "picard": peers.picard}
Clock = Callable[[], float]
Process = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Timing:
    throughput: float  # samples a second, with the whole stream in one call
    # Of one chunk's call, in seconds. Batch methods take no chunks.
    mean: float | None
    median: float | None
    percentile_99: float | None


def mixture(channels: int, samples: int) -> np.ndarray:
    """Laplacian sources under a Gaussian mixing, at unit scale."""
    rng = np.random.default_rng(0)
    x = rng.laplace(size=(samples, channels)) @ rng.normal(size=(channels, channels))
    return x / x.std()


def start(method: str, channels: int) -> Process:
    """A fresh stream of a peer, a model, or MODEL:BACKEND."""
    if method in BATCH:
        return BATCH[method]
    if method == "orica":
        return peers.Orica(channels).process
    model, _, backend = method.rpartition(":")
    if backend not in ("onnx", "c") or not model:
        model, backend = method, "onnx"
    return Separator(channels, model=model, backend=backend).process  # type: ignore[arg-type]


def timings(
    methods: Sequence[str], x: np.ndarray, chunk: int, rounds: int, clock: Clock
) -> list[Timing]:
    """On one thread. The methods take turns, and each keeps its best round's throughput."""
    limits = require("threadpoolctl", "bench", "Benchmarking").threadpool_limits
    for method in methods:  # load every library before its threads are limited
        start(method, x.shape[1])(x[: 16 * x.shape[1]])
    chunks = [x[at : at + chunk] for at in range(0, len(x) - chunk + 1, chunk)]
    with limits(1):
        turns = [[_seconds(start(m, x.shape[1]), x, clock) for m in methods] for _ in range(rounds)]
        results = []
        for method, best in zip(methods, np.min(turns, axis=0), strict=True):
            mean = median = worst = None
            if method not in BATCH:
                process = start(method, x.shape[1])
                calls = [_seconds(process, part, clock) for part in chunks]
                mean, (median, worst) = float(np.mean(calls)), np.percentile(calls, [50, 99])
            results.append(Timing(len(x) / best, mean, median, worst))
    return results


def memory(method: str, channels: int, samples: int, chunk: int) -> int | None:
    """Bytes by which a new process's peak resident memory grows. None outside Linux."""
    if not Path("/proc/self/clear_refs").exists():
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_growth, method, channels, samples, chunk).result()


def _growth(method: str, channels: int, samples: int, chunk: int) -> int:
    """Libraries are imported beforehand. Loading a model counts."""
    if method in BATCH:
        BATCH[method](mixture(2, 64))
    x, step = mixture(channels, samples), samples if method in BATCH else chunk
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = _peak()
    process = start(method, channels)
    for at in range(0, samples, step):
        process(x[at : at + step])
    return max(_peak() - before, 0)


def _peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _seconds(process: Process, x: np.ndarray, clock: Clock) -> float:
    began = clock()
    process(x)
    return max(clock() - began, 1e-9)
