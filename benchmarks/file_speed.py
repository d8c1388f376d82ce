"""CPU time and peak memory of writing 8 channels and streaming them back, with no separation."""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from suresep.files import open_recording, open_writer

BLOCK = 10_000


def measure(suffix: str, samples: int) -> str:
    block = np.random.default_rng(0).normal(size=(BLOCK, 8))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"recording{suffix}")
        start = time.process_time()
        with open_writer(path, channel_names=list("abcdefgh"), sample_rate=1000) as writer:
            for _ in range(samples // BLOCK):
                writer.write(block)
        written = time.process_time()
        count = sum(map(len, open_recording(path).chunks()))
        done = time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return (
        f"{suffix} {count:>10} samples: write {written - start:5.2f} s, "
        f"read {done - written:5.2f} s, peak {megabytes:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formats", nargs="+", default=[".wav", ".npy", ".edf", ".csv"])
    parser.add_argument("--samples", nargs="+", type=int, default=[10**6, 10**7])
    options = parser.parse_args()
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # a fresh peak for each
        for suffix in options.formats:
            for samples in options.samples:
                print(pool.submit(measure, suffix, samples).result(), flush=True)


if __name__ == "__main__":
    main()
