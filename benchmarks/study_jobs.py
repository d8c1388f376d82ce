"""The time of a study with --jobs 2 against --jobs 1. It needs two idle cores.

Recordings are sized to be just over --seconds of work each. Options that are not listed go to
`suresep separate`. It fails if the outputs differ, or if two jobs take over 0.65 of the time.
"""

import argparse
import filecmp
import sys
import tempfile
from pathlib import Path

import numpy as np
from command_cost import mixture, run_suresep

MOST_RATIO = 0.65
MARGIN = 1.25


def seconds_for(samples: int, folder: Path, passed_on: list[str]) -> float:
    np.save(folder / "trial.npy", mixture(samples, seed=0))
    return run_suresep(
        "separate", folder / "trial.npy", "-o", folder / "out.npy", *passed_on
    ).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--recordings", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=2.0, help="of work, for each recording")
    options, passed_on = parser.parse_known_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        start_up = min(seconds_for(100, folder, passed_on) for _ in range(2))
        samples = 100_000  # trials are long, so that noise in the start-up counts for little
        while (work := seconds_for(samples, folder, passed_on) - start_up) < 2 * options.seconds:
            samples *= 2
        samples = round(samples * MARGIN * options.seconds / work)

        names = [f"{number:03}.npy" for number in range(options.recordings)]
        (folder / "study").mkdir()
        for seed, name in enumerate(names):
            np.save(folder / "study" / name, mixture(samples, seed))
        one, two = (
            run_suresep("separate", folder / "study", "-o", folder / j, "-j", j, *passed_on).seconds
            for j in "12"
        )
        same, _, _ = filecmp.cmpfiles(folder / "1", folder / "2", names, shallow=False)

    each = (one - start_up) / len(names)
    print(f"{len(names)} recordings of {samples:,} samples, {each:.2f} s of work each")
    print(f"--jobs 1: {one:.1f} s   --jobs 2: {two:.1f} s   ratio: {two / one:.2f}")
    print(f"{len(same)} of {len(names)} outputs are identical")
    if each < options.seconds:
        sys.exit("The recordings came out too short. Run it again on an idle machine.")
    sys.exit(int(same != names or two / one > MOST_RATIO))


if __name__ == "__main__":
    main()
