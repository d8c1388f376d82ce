"""The figures. Lines are means over the seeds, and bands run from the lowest to the highest."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from suresep._support.atomic import whole_file
from suresep_train.paper.experiments import Result
from suresep_train.paper.plan import CHOICES, RECURSIONS

COLOURS = {
    "constant": "#0072B2",
    "schedule": "#009E73",
    "deep": "#D55E00",
    "shared": "#D55E00",
    "β = 0.99": "#56B4E9",
    "per-layer": "#CC79A7",
    "shipped": "#000000",
    "sure": "#D55E00",
    "mse": "#0072B2",
}
DASHES = (":", "--", "-.")
LABELS = {
    "constant": "tuned constant",
    "schedule": "tuned schedule",
    "shipped": "shipped deep model",
    "sure": "trained with SURE",
    "mse": "trained with MSE",
}


def draw_all(results: Result, folder: Path) -> list[str]:
    """Write every figure, and return the file names."""
    drawings = {
        "depth": (_depth, "Figure 1: error against depth"),
        "epochs": (_epochs, "Figure 2: SURE against MSE training"),
        "sharing": (_sharing, "Per-layer against shared parameters"),
        "learned": (_learned, "What was learned"),
        "dependence": (_dependence, "Dependence on the sources, the start and the mixing"),
        "risk": (_risk, "SURE against the true risk"),
    }
    names, seeds = [], len(results["plan"]["seeds"])
    for key, (draw, title) in drawings.items():
        for protocol in CHOICES:
            if key in results[protocol]:
                figure = Figure(figsize=(11, 4 if key == "sharing" else 7), layout="constrained")
                draw(figure, results[protocol][key])
                figure.suptitle(f"{title} (protocol: {protocol}; mean and range of {seeds} seeds)")
                names.append(f"{key}-{protocol.removeprefix('as ')}.png")
                with whole_file(folder / names[-1]) as scratch:
                    figure.savefig(scratch, format="png", dpi=90)
    return names


def _band(axes: Axes, values: Any, name: str, x: Any = None, **style: Any) -> None:
    seeds = np.array(values)
    x, colour = np.arange(len(seeds)) if x is None else x, COLOURS[name]
    axes.plot(x, seeds.mean(1), color=colour, label=LABELS.get(name, name), **style)
    axes.fill_between(x, seeds.min(1), seeds.max(1), color=colour, alpha=0.2, linewidth=0)


def _finish(axes: Axes, title: str, x: str, y: str, log: bool = True, legend: bool = True) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    if log:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        if high > 3 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_yscale("linear")
    axes.grid(alpha=0.25)
    if legend:
        axes.legend(fontsize=8)


def _depth(figure: Figure, result: Result) -> None:
    kinds = {"running": "running mean (the paper's metric)", "instant": "error at each instant"}
    for row, recursion in zip(figure.subplots(2, 2, sharey=True), RECURSIONS, strict=True):
        for axes, (kind, title) in zip(row, kinds.items(), strict=True):
            for name, entry in result[recursion].items():
                _band(axes, entry[kind], name)
            for (name, floor), style in zip(result["floors"].items(), DASHES, strict=False):
                axes.axhline(np.mean(floor), color="grey", linestyle=style, lw=1, label=name)
            title = f"{recursion.upper()}: {title}"
            _finish(axes, title, "iterations T", "‖s − y‖²", legend=kind == "running")


def _epochs(figure: Figure, result: Result) -> None:
    rows = figure.subplots(2, len(result["rls"]), squeeze=False)
    for row, recursion in zip(rows, RECURSIONS, strict=True):
        for axes, (sigma, curves) in zip(row, result[recursion].items(), strict=True):
            for loss, curve in curves.items():
                _band(axes, curve, loss, linestyle="--" if loss == "mse" else "-")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            _finish(axes, f"Deep {recursion.upper()}, σ = {sigma}", "epoch", "mean test error")


def _sharing(figure: Figure, result: Result) -> None:
    for axes, recursion in zip(figure.subplots(1, 2), RECURSIONS, strict=True):
        for name, curve in result[recursion].items():
            _band(axes, curve, name)
        axes.axvline(result["trained_depth"], color="grey", linestyle=":", label="trained depth")
        title = f"{recursion.upper()} and fully connected Deep {recursion.upper()}"
        _finish(axes, title, "iterations T", "error at each instant")


def _learned(figure: Figure, result: Result) -> None:
    for (left, right), recursion in zip(figure.subplots(2, 2), RECURSIONS, strict=True):
        g = np.array(result[recursion]["g"])
        _band(left, g, "deep", result["y"])
        for name, style in (("cubic", "--"), ("tanh", ":")):
            left.plot(result["y"], result[name], style, color="grey", label=name)
        reach = max(2.0, 1.05 * np.abs(g).max())
        left.set_ylim(-reach, reach)
        _finish(left, f"Deep {recursion.upper()}: g", "y", "g₁(y, 0, 0)", log=False)
        for name, rate in result[recursion]["rates"].items():
            _band(right, rate, name)
        what = "1 − forgetting factor" if recursion == "rls" else "step λ"
        _finish(right, f"{recursion.upper()}: rate", "layer", what, log=False)


def _dependence(figure: Figure, result: Result) -> None:
    labels = {"kurtosis": "sources' excess kurtosis", "initial scale": "c, in B(0) = c I"}
    for row, recursion in zip(figure.subplots(2, 3, sharey=True), RECURSIONS, strict=True):
        for axes, (factor, levels) in zip(row, result.items(), strict=True):
            for name in next(iter(levels.values()))[recursion]:
                _band(axes, [one[recursion][name] for one in levels.values()], name, marker="o")
            axes.set_xticks(range(len(levels)), list(levels))
            first = axes is row[0]
            y = "aligned error at the last layer" if first else ""
            _finish(axes, recursion.upper(), labels.get(factor, factor), y, legend=first)


def _risk(figure: Figure, result: Result) -> None:
    *panels, last, unused = figure.subplots(2, 3).flat
    unused.remove()
    for axes, (name, case) in zip(panels, result["cases"].items(), strict=True):
        for seed, (true, estimated) in enumerate(zip(case["true"], case["estimated"], strict=True)):
            axes.plot(true, estimated, ".", label=f"seed {seed}")
        axes.axline((np.mean(case["true"]),) * 2, slope=1, color="grey", lw=1, label="no bias")
        _finish(axes, name, "true risk of a stream", "estimated risk", log=False)
    factors = [float(factor) for factor in result["wrong_sigma"]]
    _band(last, list(result["wrong_sigma"].values()), "sure", factors, marker="o")
    true = np.mean(result["cases"]["corrected divergence, square"]["true"])
    last.axhline(true, color="grey", lw=1)
    _finish(last, "a wrong σ", "assumed σ / true σ", "mean SURE (grey: true risk)", False, False)
