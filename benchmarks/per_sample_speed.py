"""The per-sample models' speed, over that of EASI as a plain NumPy loop, in CPU time."""

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from suresep import Separator
from suresep._bench.measure import mixture

MODELS, BACKENDS, CHANNELS = ("rls", "easi", "deep-rls", "deep-easi"), ("onnx", "c"), (4, 8)
SAMPLES, ROUNDS, STEP = 16384, 5, 0.004


def numpy_easi(x: np.ndarray) -> np.ndarray:
    """Normalised cubic EASI, with no whitening, guards or read-out."""
    eye = np.eye(x.shape[1])
    B, outputs = eye, np.empty_like(x)
    for t, row in enumerate(x):
        outputs[t] = y = B @ row
        g = y**3
        whitening = (np.outer(y, y) - eye) / (1 + STEP * y @ y)
        rotation = (np.outer(g, y) - np.outer(y, g)) / (1 + STEP * abs(y @ g))
        B = B - STEP * (whitening + rotation) @ B
    return outputs


def seconds(job: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> float:
    began = time.process_time()
    job(x)
    return time.process_time() - began


def main() -> None:
    runs = [(model, backend) for backend in BACKENDS for model in MODELS]
    for channels in CHANNELS:
        x = mixture(channels, SAMPLES).astype(float)
        x, rounds = x / x.std(), []
        for _ in range(ROUNDS):
            fresh = [Separator(channels, model=m, backend=b).process for m, b in runs]
            rounds.append([seconds(job, x) for job in (numpy_easi, *fresh)])
        loop, *times = np.min(rounds, axis=0)
        print(f"{channels} channels: the loop runs {SAMPLES / loop / 1000:.1f}k samples a second")
        for (model, backend), spent in zip(runs, times, strict=True):
            print(f"  {model:10}{backend:5}{loop / spent:7.2f} times that")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
