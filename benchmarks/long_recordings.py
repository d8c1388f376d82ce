"""Time and peak memory of `suresep separate` on 8 channels, at one length and at ten times it.

Each output has its input's format. Options that are not listed go to `suresep separate`.
It fails if the longer run takes over 12 times the time, or over 1.2 times the memory.
"""

import argparse
import io
import sys
import tempfile
import wave
from pathlib import Path

import numpy as np
from command_cost import CHANNELS, mixture, run_suresep

BLOCK = 10_000
MOST_TIME, MOST_MEMORY = 12, 1.2


def write_recording(path: Path, samples: int) -> None:
    """One block over and over: quick, and this process stays smaller than those it measures."""
    block, repeats = mixture(BLOCK, seed=0), samples // BLOCK
    if path.suffix == ".wav":
        with wave.open(str(path), "wb") as sound:
            sound.setparams((CHANNELS, 2, 1000, samples, "NONE", ""))
            for _ in range(repeats):
                sound.writeframesraw((block * 32767).astype("<i2").tobytes())
        return
    with path.open("wb") as file:
        if path.suffix == ".npy":
            header = {"descr": "<f4", "fortran_order": False, "shape": (samples, CHANNELS)}
            np.lib.format.write_array_header_1_0(file, header)
            content = block.astype("<f4").tobytes()
        else:
            np.savetxt(text := io.BytesIO(), block, fmt="%.5f", delimiter=",")
            content = text.getvalue()
        file.writelines(content for _ in range(repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--samples", type=int, default=1_000_000, help="the shorter length")
    formats = ["wav", "npy", "csv"]
    parser.add_argument("--formats", nargs="+", choices=formats, default=formats)
    options, passed_on = parser.parse_known_args()
    if options.samples <= 0 or options.samples % BLOCK:
        parser.error(f"--samples must be a multiple of {BLOCK}")

    print("format     samples  seconds  CPU seconds  peak MB")
    missed = False
    for suffix in options.formats:
        costs = []
        for samples in (options.samples, 10 * options.samples):
            with tempfile.TemporaryDirectory() as folder:
                recording, output = Path(folder, f"in.{suffix}"), Path(folder, f"out.{suffix}")
                write_recording(recording, samples)
                cost = run_suresep("separate", recording, "-o", output, "--rate", 1000, *passed_on)
            costs.append(cost)
            print(
                f"{suffix:6} {samples:11,} {cost[0]:8.1f} {cost[1]:12.1f} {cost[2]:8.0f}",
                flush=True,
            )
        time, cpu, memory = np.divide(costs[1], costs[0])
        print(f"{suffix:6} {'ratio':>11} {time:8.1f} {cpu:12.1f} {memory:8.2f}", flush=True)
        missed |= time > MOST_TIME or memory > MOST_MEMORY
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
