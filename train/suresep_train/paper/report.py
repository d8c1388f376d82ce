"""The results as tables. Each cell is a mean over the seeds, with their range in brackets."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from suresep_train.paper.experiments import PAPERS_BASELINE, Result, first_staying_below
from suresep_train.paper.parents import PAPERS_ITERATIONS, Setting
from suresep_train.paper.plan import CHOICES, FULL, RECURSIONS


def markdown(results: Result, pictures: list[str]) -> str:
    plan = results["plan"]
    blocks = ["# Reproduction of arXiv 2307.16708"]
    if plan["training_streams"] < FULL.training_streams:
        blocks.append("**This is a smoke run. It is too small for its numbers to mean anything.**")
    minutes = sum(results["cpu_seconds"].values()) / 60
    blocks.append(
        "Each cell is a mean over the seeds, with their range in brackets. results.json holds "
        f"every number. The run took {minutes:.1f} minutes of CPU."
    )
    blocks += ["## Plan", _table(["Setting", "Value"], ([k, str(v)] for k, v in plan.items()))]
    for protocol, choices in CHOICES.items():
        result = results[protocol]
        blocks += [f"## Protocol: {protocol}", "\n".join(f"- {choice}" for choice in choices)]
        blocks += _depth(result, plan["horizon"]) + _epochs(result["epochs"])
        for name, tables in (("sharing", _sharing), ("dependence", _dependence), ("risk", _risk)):
            blocks += tables(result[name]) if name in result else []
    blocks += ["## Figures", *(f"![{name.removesuffix('.png')}]({name})" for name in pictures)]
    return "\n\n".join(blocks) + "\n"


def headline(results: Result) -> str:
    """The corrected protocol's answer to the paper's main claim."""
    depth, horizon = results["corrected"]["depth"], results["plan"]["horizon"]
    return "\n".join(
        f"Iterations for Deep {name.upper()} to reach the error of tuned {name.upper()} at "
        f"{horizon}: {_iterations(depth[name]['deep']['instant_iterations'])}"
        for name in RECURSIONS
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _spread(seeds: Any) -> str:
    return f"{np.mean(seeds):.3g} ({np.min(seeds):.3g} to {np.max(seeds):.3g})"


def _iterations(seeds: list[int | None]) -> str:
    if None in seeds:
        return "never" if set(seeds) == {None} else ", ".join(str(n or "never") for n in seeds)
    return _spread(seeds)


def _setting(setting: Setting | None, recursion: str) -> str:
    if setting is None:
        return ""
    boost, delay = setting["boost"], setting["delay"]
    rate = f"{boost:g} / (t + {delay:g})" if boost else f"{setting['rate']:g}"
    tuned = f"1 − β = {rate}, G(0) = {setting['initial_gain']:g} I"
    return f"{setting['nonlinearity']}, {tuned if recursion == 'rls' else f'λ = {rate}'}"


def _depth(result: Result, horizon: int) -> list[str]:
    header = [
        "System",
        "Tuned to",
        "Running mean",
        "Iterations",
        "Instant",
        "Iterations",
        "Aligned",
    ]
    rows = [
        [
            f"{recursion.upper()}, {name}",
            _setting(result["tuned"][recursion].get(name), recursion),
            _spread(entry["running"][-1]),
            _iterations(entry["running_iterations"]),
            _spread(entry["instant"][-1]),
            _iterations(entry["instant_iterations"]),
            _spread(entry["aligned_error"]),
        ]
        for recursion in RECURSIONS
        for name, entry in result["depth"][recursion].items()
    ]
    floors = "; ".join(f"{name}, {_spread(e)}" for name, e in result["depth"]["floors"].items())
    return [
        "### Error against depth",
        f"Errors are at T = {horizon}. Iterations are those after which a system stays at or below "
        "its tuned constant parent's error there. The aligned error is that of the linear output "
        "with order, sign and gain put right: 0 is perfect, and 3 is nothing.",
        _table(header, rows),
        f"Errors with no learning: {floors}.",
        *_against_the_papers_baseline(result["depth"]["rls"], min(PAPERS_ITERATIONS, horizon)),
    ]


def _against_the_papers_baseline(systems: Result, at: int) -> list[str]:
    def iterations(entry: Result, kind: str) -> str:
        curves, targets = torch.tensor(entry[kind]).T, systems[PAPERS_BASELINE][kind][at]
        return _iterations(list(map(first_staying_below, curves, targets)))

    rows = (
        [f"RLS, {name}", iterations(entry, "running"), iterations(entry, "instant")]
        for name, entry in systems.items()
        if name != PAPERS_BASELINE
    )
    return [
        f"Iterations to the error that RLS with the paper's {PAPERS_BASELINE} has at T = {at}:",
        _table(["System", "Running mean", "Instant"], rows),
    ]


def _epochs(result: Result) -> list[str]:
    rows = []
    for recursion in RECURSIONS:
        for sigma, curves in result[recursion].items():
            sure, mse = np.array(curves["sure"]), np.array(curves["mse"])
            ahead = f"{int((sure < mse)[1:].sum())} of {sure[1:].size}"
            ends = map(_spread, (sure[0], sure[-1], mse[-1]))
            rows.append([f"Deep {recursion.upper()}", sigma, *ends, ahead])
    header = ["System", "σ", "Untrained", "SURE", "MSE", "Epochs × seeds with SURE ahead"]
    return ["### Mean test error after training", _table(header, rows)]


def _sharing(result: Result) -> list[str]:
    trained = result["trained_depth"]
    rows = (
        [f"{recursion.upper()}, {name}", _spread(curve[trained - 1]), _spread(curve[-1])]
        for recursion in RECURSIONS
        for name, curve in result[recursion].items()
    )
    header = ["System", f"At the last of {trained} trained layers", "At the horizon"]
    return ["### Per-layer against shared parameters", _table(header, rows)]


def _dependence(result: Result) -> list[str]:
    blocks = ["### Aligned error as conditions change"]
    for factor, levels in result.items():
        rows = (
            [f"{r.upper()}, {name}", *(_spread(one[r][name]) for one in levels.values())]
            for r in RECURSIONS
            for name in next(iter(levels.values()))[r]
        )
        blocks.append(_table([factor.capitalize(), *levels], rows))
    return blocks


def _risk(result: Result) -> list[str]:
    rows = []
    for name, case in result["cases"].items():
        true, estimated = np.array(case["true"]), np.array(case["estimated"])
        columns = (true, estimated, np.abs(estimated - true))
        rows.append([name, *(_spread(values.mean(1)) for values in columns)])
    wrong = ([factor, _spread(seeds)] for factor, seeds in result["wrong_sigma"].items())
    return [
        "### SURE as a measure",
        _table(["Case", "True risk", "Estimate", "Mean miss on a stream"], rows),
        _table(["Assumed σ / true σ", "Corrected estimate, square"], wrong),
    ]
