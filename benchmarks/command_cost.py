"""Shared by the benchmarks of whole commands: a mixture to feed them, and what a run costs."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

CHANNELS = 8


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


def mixture(samples: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    x = rng.laplace(size=(samples, CHANNELS)) @ rng.normal(size=(CHANNELS, CHANNELS))
    return (x / np.abs(x).max()).astype(np.float32)


def run_suresep(*arguments: object) -> Cost:
    """Run the command in a process of its own. Needs Linux or macOS."""
    command = [sys.executable, "-m", "suresep", *map(str, arguments)]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"Failed: {' '.join(command)}")
    bytes_a_unit = 1 if sys.platform == "darwin" else 1024
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_a_unit / 1e6)
