"""Print the accuracy tables of docs/model.md, as Markdown.

accuracy.py table [METHOD ...]    each case, for shipped models, exported default ones and peers
accuracy.py worst                 the default model's median and worst tenth
accuracy.py records               each fetal record: as it is, reordered, and after a change
accuracy.py samples               how many samples it needs
accuracy.py limits                where it fails
"""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from known_answers import (
    EIGHT,
    FOUR,
    Array,
    Trial,
    cases,
    draw,
    fetal_record,
    heartbeats,
    si_sdr,
    simulated,
)
from scipy import signal

import suresep
from suresep._bench import peers

METHODS = ["default", "fastica", "picard", "orica", "rls", "easi", "deep-rls", "deep-easi"]


def tuned_orica(trial: Trial) -> float:
    """With hindsight: the mean, scale, subspace, source types and best forgetting are given."""
    x = trial.x - trial.x.mean(0)
    if trial.sources < x.shape[1]:
        x = x @ np.linalg.svd(x, full_matrices=False)[2][: trial.sources].T
    runs = (peers.orica(x / x.std(), trial.sub_gaussian, floor) for floor in (0, 3e-3, 1e-2))
    return max(map(trial.score, runs))


PEERS: dict[str, Callable[[Trial], float]] = {
    "fastica": lambda trial: trial.score(peers.fastica(trial.x, trial.sources)),
    "picard": lambda trial: trial.score(peers.picard(trial.x, trial.sources)),
    "orica": tuned_orica,
}


def separate(model: str, x: Array, sources: int | None = None) -> Array:
    return suresep.Separator(x.shape[1], sources, model=model, backend="c").process(x)


def scores(method: str, trials: list[Trial]) -> list[float]:
    if method in PEERS:
        return [PEERS[method](trial) for trial in trials]
    return [trial.score(separate(method, trial.x, trial.sources)) for trial in trials]


def summary(case: str, values: list[float]) -> str:
    """The median dB of random trials, but the mean F1 of the records, as each one counts."""
    return f"{np.mean(values):.2f}" if case == "fetal-ecg" else f"{np.median(values):.1f}"


def show(header: list[str], rows: Iterable[list[str]]) -> None:
    print("|", " | ".join(header), "|\n|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)


def table(options: argparse.Namespace) -> None:
    rows = (
        [case, *(summary(case, scores(method, trials)) for method in options.methods)]
        for case, trials in cases(options.seed, options.data)
        if not options.cases or case in options.cases
    )
    show(["Case", *options.methods], rows)


def worst(options: argparse.Namespace) -> None:
    results = ((case, scores("default", trials)) for case, trials in cases(options.seed, None, 6))
    rows = (
        [case, str(len(values)), *(f"{np.percentile(values, q):.1f}" for q in (50, 10, 0))]
        for case, values in results
    )
    show(["Case", "Trials", "Median", "Tenth percentile", "Worst"], rows)


def records(options: argparse.Namespace) -> None:
    """Each record as it is, in twelve other orders, and for 20 s after its channels are remixed."""
    if options.data is None:
        raise SystemExit("The fetal records need --data or SURESEP_DATA.")
    rng, headers = np.random.default_rng(options.seed), sorted(options.data.glob("ecg/a*.hea"))

    def reordered(x: Array, beats: Array) -> Iterator[Trial]:
        """Forward and backward, from six starting points, with the channels shuffled."""
        for rows, times in ((x, beats), (x[::-1], len(x) - 1 - beats)):
            for shift in np.arange(6) * len(x) // 6:
                rolled = rng.permutation(np.roll(rows, shift, 0), axis=1)
                yield heartbeats(rolled, (times + shift) % len(x))

    def after_change(x: Array, beats: Array) -> float:
        later = heartbeats(x[:20_000] @ rng.normal(0, 0.5, (4, 4)), beats[beats < 20_000])
        return later.score(separate("default", np.vstack([x, later.x]))[len(x) :])

    def row(x: Array, beats: Array) -> list[float]:
        groups = [heartbeats(x, beats)], list(reordered(x, beats))
        means = [np.mean(scores(name, trials)) for trials in groups for name in METHODS[:2]]
        return [*means, np.mean([after_change(x, beats) for _ in range(6)])]

    results = {header.stem: row(*fetal_record(header)) for header in headers}
    results["mean"] = np.mean(list(results.values()), 0)
    show(
        ["Record", "default", "fastica", "default, reordered", "fastica, reordered", "Changed"],
        ([name, *(f"{f1:.3f}" for f1 in f1s)] for name, f1s in results.items()),
    )


def samples(options: argparse.Namespace) -> None:
    """The first sample, on a grid of half octaves, after which the unmixing reaches each level."""
    rng, grid = np.random.default_rng(options.seed), (128 * 2 ** np.arange(0, 13, 0.5)).astype(int)

    def needed(m: int) -> list[float]:
        kinds, mixing = (EIGHT[1:] + EIGHT[:1]) * 16, rng.normal(size=(m, m))
        separator, levels = suresep.Separator(m, backend="c"), [0.0]
        for chunk in np.split(draw(rng, kinds[:m], grid[-1]), grid[:-1]):
            if levels[-1] < 30:
                separator.process(chunk @ mixing.T)
                share = np.sort((separator.unmixing @ mixing) ** 2)
                levels.append(np.mean(10 * np.log10(share[:, -1] / share[:, :-1].sum(1))))
        return [
            min(grid[: len(levels) - 1][np.array(levels[1:]) >= db], default=np.inf)
            for db in (20, 30)
        ]

    medians = (
        (m, np.median([needed(m) for _ in range(3 if m > 16 else 9)], 0))
        for m in 2 ** np.arange(1, 8)
    )
    show(
        ["Sources", "To 20 dB", "To 30 dB"],
        ([str(m), *(f"{n:,.0f}" for n in ns)] for m, ns in medians),
    )


def limits(options: argparse.Namespace) -> None:
    rng, n = np.random.default_rng(options.seed), 32768

    def room() -> Trial:
        """Each path is a direct sound and 32 ms of echoes at 16 kHz, which hold as much power."""
        s = draw(rng, ["laplace"] * 2, n)
        paths = rng.normal(size=(2, 2, 512)) * np.exp(-np.arange(512) / 128) / 8
        paths[..., 0] = rng.choice([-1, 1], (2, 2)) * [[1, 0.5], [0.5, 1]]
        x = sum(signal.fftconvolve(s[:, [j]], paths[j].T)[:n] for j in range(2))
        return Trial(x, 2, lambda y: si_sdr(y, s, 3 * n // 4))

    failures = {
        "3 white Gaussian sources": simulated(rng, ["gaussian"] * 3, n, 9),
        "4 sources in 3 channels (the best 3)": simulated(rng, FOUR, n, 9, channels=3),
        "2 sources in a simulated room": [room() for _ in range(9)],
    }
    rows = (
        [case, summary(case, [trial.score(trial.x) for trial in trials])]
        + [summary(case, scores(method, trials)) for method in ("default", "fastica")]
        for case, trials in failures.items()
    )
    show(["Case", "Unprocessed", "default", "fastica"], rows)


def main(usage: str | None, *choices: Callable[[argparse.Namespace], None]) -> None:
    reports = {report.__name__: report for report in choices}
    parser = argparse.ArgumentParser(
        description=usage, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("report", choices=reports)
    if table in choices:
        parser.add_argument("methods", nargs="*", default=METHODS)
        parser.add_argument("--cases", nargs="+", help="only these rows of the table")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=os.environ.get("SURESEP_DATA"))
    options = parser.parse_args()
    reports[options.report](options)


if __name__ == "__main__":
    main(__doc__, table, worst, records, samples, limits)
