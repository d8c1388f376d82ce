"""Mutual information reduction on real EEG, in bits a sample. Higher is better.

    MIR = Σ h(x_i) − Σ h(y_i) + log₂ |det W|        y = W x

It needs no true sources. Each W is fitted on the first two thirds of a recording, high-passed at
1 Hz, and scored on the rest. The entropies h are estimated from sample spacings (Vasicek).
"""

import argparse
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from picard import picard
from scipy import signal, stats

import suresep

Array = np.ndarray

RECORDINGS = "eeg/eeglab_data.set", "eeg/S001R03.edf"
HIGHPASS_HZ = 1.0


def reduction(W: Array, x: Array) -> float:
    before, after = (stats.differential_entropy(v, method="vasicek").sum() for v in (x, x @ W.T))
    return (before - after + np.linalg.slogdet(W)[1]) / np.log(2)


def sphering(x: Array) -> Array:
    powers, axes = np.linalg.eigh(np.cov(x.T))
    return axes / np.sqrt(powers) @ axes.T


def after_passes(x: Array, passes: int, model: str, backend: str) -> Array:
    separator = suresep.Separator(x.shape[1], model=model, backend=backend)
    for _ in range(passes):
        separator.process(x)
    return separator.unmixing


def infomax(x: Array) -> Array:
    """Picard without the orthogonal constraint, which maximises the likelihood."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on convergence, which the score shows
        whitener, rotation, _ = picard(x.T, ortho=False, extended=True, random_state=0)
    return rotation @ whitener


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", nargs="*", type=Path, help="default: two of SURESEP_DATA")
    parser.add_argument("--model", default="default")
    parser.add_argument("--backend", default="c")
    parser.add_argument("--no-picard", action="store_true", help="it takes most of the time")
    options = parser.parse_args()
    if not options.recordings and "SURESEP_DATA" not in os.environ:
        parser.error("name some recordings, or set SURESEP_DATA")

    ours = partial(after_passes, model=options.model, backend=options.backend)
    methods: dict[str, Callable[[Array], Array]] = {
        "Sphering": sphering,
        "One pass": partial(ours, passes=1),
        "Two passes": partial(ours, passes=2),
        **({} if options.no_picard else {"Picard": infomax}),
    }
    print("| Recording |", " | ".join(methods), "|\n|---|" + "---:|" * len(methods))
    for path in options.recordings or [Path(os.environ["SURESEP_DATA"], n) for n in RECORDINGS]:
        recording = suresep.read(path)
        band = signal.butter(2, HIGHPASS_HZ, "highpass", fs=recording.sample_rate, output="sos")
        x = signal.sosfilt(band, recording.data - recording.data[0], axis=0)
        x = x[: np.flatnonzero(recording.data.any(1))[-1] + 1]  # less the zeros that pad an EDF
        fitted, scored = np.split(x, [2 * len(x) // 3])
        scores = (f"{reduction(fit(fitted), scored):.2f}" for fit in methods.values())
        print(f"| `{path.name}`, {x.shape[1]} channels |", " | ".join(scores), "|", flush=True)


if __name__ == "__main__":
    main()
