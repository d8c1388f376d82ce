"""Draw a run: its inputs, its sources, their channel weights, and how it converged."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from suresep._offline.history import Excerpt, distance_from_final
from suresep._offline.passes import Run
from suresep._offline.picture import scalp, traces
from suresep._offline.picture.traces import INPUT, MOST_ROWS, SOURCE
from suresep._offline.report import artefact_summary
from suresep._offline.sampling import Array
from suresep._support.atomic import whole_file
from suresep._support.errors import InputError
from suresep._support.extras import require
from suresep._support.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
DECIBELS = (-50, 20)
CONVERGED = "#e2f1e2"
# Names come from users' files, and a dollar sign in one is not mathematics.
STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "axes.titlesize": 10}


def check_can_draw(path: Path) -> None:
    """Refuse now what would otherwise be refused after the work is done."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot draw {path}: end its name in one of {', '.join(SUFFIXES)}.")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot draw {path}: name a file in a folder that exists.")
    require("matplotlib", "plot", "Drawing a picture")


def _draw_weights(axes: "Axes", run: Run) -> None:
    channels = traces.shown(len(run.channel_names))
    weights = np.stack([source.weights for source in run.sources])
    weights = weights / np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-300)
    image = axes.imshow(
        weights[:, channels], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none"
    )
    names = [traces.label(run.channel_names[channel]) for channel in channels]
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=8 if len(names) > 16 else 9)
    axes.set_yticks(range(len(weights)), map(str, range(len(weights))))
    axes.tick_params(length=0)
    axes.set_title(traces.title("Channel weights", len(run.channel_names)))
    axes.figure.colorbar(image, ax=axes, ticks=[-1, 0, 1], aspect=40)


def _draw_convergence(axes: "Axes", run: Run, unit: str) -> None:
    rate = run.sample_rate or 1
    time = np.array([snapshot.position for snapshot in run.snapshots]) / rate
    shares = np.array([source.share for source in run.sources])
    distance = distance_from_final(run.snapshots, run.mixing, shares)[:, shares > 0]
    distance = np.clip(np.nan_to_num(distance, nan=DECIBELS[1]), *DECIBELS)
    converged = [snapshot.converged for snapshot in run.snapshots]
    axes.fill_between(time, *DECIBELS, where=converged, color=CONVERGED, label="status: converged")
    if distance.size:
        lines = axes.plot(time, distance, color=SOURCE, linewidth=0.5, alpha=0.35)
        lines[0].set_label("each source")
        axes.plot(time, np.median(distance, axis=1), color=INPUT, linewidth=1.5, label="median")
    if run.n_passes == 2:
        axes.axvline(run.n_samples / rate, color=INPUT, linestyle=":", label="second pass starts")
    axes.set(xlim=(0, run.n_passes * run.n_samples / rate), ylim=DECIBELS, ylabel="dB")
    axes.set_xlabel(f"Signal processed ({unit})")
    axes.set_title("Convergence: distance from the final separation", loc="left")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)


def _time(run: Run, excerpt: Excerpt) -> tuple[Array, str]:
    rows = excerpt.start + np.arange(len(excerpt.inputs))
    return rows / (run.sample_rate or 1), "s" if run.sample_rate else "samples"


def compose_eeg(run: Run, excerpt: Excerpt, title: str, cap: scalp.Cap) -> "Figure":
    """The channels above, and the sources below. Its places are fixed, as a solver is too slow."""
    from matplotlib.figure import Figure

    rows = min(len(run.channel_names), MOST_ROWS)
    heights = (max(3.0, 0.2 * rows) + 1.3, scalp.height(run), 2.0)
    figure = Figure(figsize=(15, sum(heights)))
    top, middle, bottom = figure.subfigures(3, 1, squeeze=False, height_ratios=heights).flat
    summary = artefact_summary(run) if run.kinds else ""
    top.text(
        0.5,
        1 - 0.3 / heights[0],
        printable(f"{title}. {summary}" if summary else title),
        ha="center",
        size=11,
        wrap=True,
    )
    inputs = top.add_axes((0.07, 0.5 / heights[0], 0.86, 1 - 1.3 / heights[0]))
    time, unit = _time(run, excerpt)
    traces.label_rows(inputs, traces.draw_inputs(inputs, run, excerpt, time), time, unit)
    inputs.set_ylim(rows + 0.5, -traces.TALLEST_ROWS)
    scalp.draw_sources(middle, run, excerpt, time, cap)
    _draw_convergence(bottom.add_axes((0.07, 0.25, 0.86, 0.55)), run, unit)
    return figure


def compose(run: Run, excerpt: Excerpt, title: str) -> "Figure":
    """The figure grows with the channel count, so that its rows and labels keep their size."""
    from matplotlib.figure import Figure

    rows = min(len(run.channel_names), MOST_ROWS)
    widths, heights = (5, 5, max(1.3, 0.125 * rows)), (max(3.6, 0.24 * rows), 1.3)
    figure = Figure(figsize=(sum(widths) + 2.7, sum(heights) + 1.7), layout="constrained")
    figure.suptitle(printable(title))
    grid = figure.add_gridspec(2, 1, height_ratios=(heights[0] + 0.8, heights[1] + 0.7))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    inputs, sources, weights = top.subplots(1, 3, width_ratios=widths)

    time, unit = _time(run, excerpt)
    traces.label_rows(inputs, traces.draw_inputs(inputs, run, excerpt, time), time, unit)
    traces.label_rows(sources, traces.draw_sources(sources, run, excerpt, time), time, unit)
    _draw_weights(weights, run)
    _draw_convergence(bottom.subplots(), run, unit)
    return figure


def draw(run: Run, title: str, path: Path) -> None:
    matplotlib = require("matplotlib", "plot", "Drawing a picture")
    assert run.excerpt is not None, "the run was not made for a picture"
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(), whole_file(path) as scratch:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        cap = scalp.cap_of(run.channel_names)
        figure = (
            compose_eeg(run, run.excerpt, title, cap) if cap else compose(run, run.excerpt, title)
        )
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=100)
