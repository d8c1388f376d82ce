"""What a silent, missing or filtered stream costs beside a busy one, and whether a thread spins."""

import time

import numpy as np

from suresep import Separator
from suresep._bench.measure import mixture

CHANNELS, SAMPLES, CHUNK = 8, 8192, 256


def microseconds(backend: str, x: np.ndarray, **filters: float) -> float:
    """CPU time a sample, after a busy start."""
    separator, best = Separator(CHANNELS, backend=backend, **filters), np.inf
    separator.process(mixture(CHANNELS, SAMPLES))
    for _ in range(3):
        began = time.process_time()
        for chunk in np.split(x, SAMPLES // CHUNK):
            separator.process(chunk)
        best = min(best, time.process_time() - began)
    return best / SAMPLES * 1e6


def main() -> None:
    busy, filters = mixture(CHANNELS, SAMPLES), {"sample_rate": 250, "highpass": 1, "notch": 50}
    cases = {
        "busy": (busy, {}),
        "silent": (0 * busy, {}),
        "missing": (np.nan * busy, {}),
        "busy, filtered": (busy, filters),
        "silent, filtered": (0 * busy, filters),
    }
    print(f"{'us a sample':18}{'onnx':>8}{'c':>8}")
    for name, (x, options) in cases.items():
        print(f"{name:18}", *(f"{microseconds(b, x, **options):7.2f}" for b in ("onnx", "c")))
    began = time.process_time()
    time.sleep(1)
    print(f"CPU time in a second with no chunks: {(time.process_time() - began) * 1e3:.2f} ms")


if __name__ == "__main__":
    main()
