"""Draw a run: its inputs, its sources, their channel weights, and how it converged."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from suresep._offline.history import Excerpt, distance_from_final
from suresep._offline.passes import Run
from suresep._offline.sampling import Array
from suresep._support.atomic import whole_file
from suresep._support.errors import InputError
from suresep._support.extras import require
from suresep._support.text import printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
MOST_ROWS = 128
MOST_POINTS = 3000
LONGEST_LABEL = 20
DECIBELS = (-50, 20)
INPUT, SOURCE, REMOVED, BEFORE, CONVERGED = "#333333", "#1f5fa8", "#c8372d", "#ec9a92", "#e2f1e2"
# Names come from users' files, and a dollar sign in one is not mathematics.
STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "axes.titlesize": 10}


def check_can_draw(path: Path) -> None:
    """Refuse now what would otherwise be refused after the work is done."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot draw {path}: end its name in one of {', '.join(SUFFIXES)}.")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot draw {path}: name a file in a folder that exists.")
    require("matplotlib", "plot", "Drawing a picture")


def _label(text: str) -> str:
    return shortened(printable(text), LONGEST_LABEL)


def _shown(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int)


def _title(name: str, count: int) -> str:
    return name if count <= MOST_ROWS else f"{name} ({MOST_ROWS} of {count})"


def _middle_and_span(trace: Array) -> tuple[float, float]:
    """The range that fills a row. It leaves out lone spikes, but not heartbeats."""
    known = trace[np.isfinite(trace)]
    low, high = np.percentile(known, [0.1, 99.9]) if len(known) else (0, 0)
    return (low + high) / 2, (high - low) or np.inf


def _thinned(time: Array, trace: Array) -> tuple[Array, Array]:
    """Fewer points with the same outline: the least and the greatest of each run of samples."""
    if len(trace) <= 2 * MOST_POINTS:
        return time, trace
    starts = np.linspace(0, len(trace), MOST_POINTS, endpoint=False).astype(int)
    outline = np.stack([np.fmin.reduceat(trace, starts), np.fmax.reduceat(trace, starts)], axis=1)
    return time[starts].repeat(2), outline.ravel()


def _draw_row(axes: "Axes", row: int, time: Array, layers: dict[str, Array]) -> None:
    """Draw a trace in each colour, all at the scale of the first."""
    middle, span = _middle_and_span(next(iter(layers.values())))
    for colour, trace in layers.items():
        if np.isfinite(trace).any():
            height = np.clip(0.85 * (trace - middle) / span, -0.7, 0.7)
            axes.plot(*_thinned(time, row - height), color=colour, linewidth=0.6)


def _label_rows(axes: "Axes", labels: Sequence[str], time: Array, unit: str) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"Time ({unit})")
    axes.set_xlim(time[0], max(time[-1], time[0] + 1e-9))
    axes.tick_params(axis="y", length=0)


def _draw_inputs(axes: "Axes", run: Run, excerpt: Excerpt, time: Array) -> list[str]:
    channels = _shown(len(run.channel_names))
    cleaning = np.isfinite(excerpt.removed).any()
    for row, channel in enumerate(channels):
        before, after = excerpt.inputs[:, channel], excerpt.cleaned[:, channel]
        _draw_row(axes, row, time, {BEFORE: before, INPUT: after} if cleaning else {INPUT: before})
    name = "Inputs (pink) and cleaned (black)" if cleaning else "Inputs"
    axes.set_title(_title(name, len(run.channel_names)))
    return [_label(run.channel_names[channel]) for channel in channels]


def _draw_sources(axes: "Axes", run: Run, excerpt: Excerpt, time: Array) -> list[str]:
    for row, source in enumerate(run.sources):
        scale = 0 if source.kurtosis is None else 1  # a silent source's rounding error stays flat
        layers = {SOURCE: scale * excerpt.sources[:, row], REMOVED: excerpt.removed[:, row]}
        _draw_row(axes, row, time, layers)
    cleaning = np.isfinite(excerpt.removed).any()
    axes.set_title("Sources, each at its own scale" + (" (red: removed)" if cleaning else ""))
    return [f"{k}: {source.rhythm(run.sample_rate)}" for k, source in enumerate(run.sources)]


def _draw_weights(axes: "Axes", run: Run) -> None:
    channels = _shown(len(run.channel_names))
    weights = np.stack([source.weights for source in run.sources])
    weights = weights / np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-300)
    image = axes.imshow(
        weights[:, channels], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none"
    )
    names = [_label(run.channel_names[channel]) for channel in channels]
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=8 if len(names) > 16 else 9)
    axes.set_yticks(range(len(weights)), map(str, range(len(weights))))
    axes.tick_params(length=0)
    axes.set_title(_title("Channel weights", len(run.channel_names)))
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

    unit = "s" if run.sample_rate else "samples"
    time = (excerpt.start + np.arange(len(excerpt.inputs))) / (run.sample_rate or 1)
    _label_rows(inputs, _draw_inputs(inputs, run, excerpt, time), time, unit)
    _label_rows(sources, _draw_sources(sources, run, excerpt, time), time, unit)
    _draw_weights(weights, run)
    _draw_convergence(bottom.subplots(), run, unit)
    return figure


def draw(run: Run, title: str, path: Path) -> None:
    matplotlib = require("matplotlib", "plot", "Drawing a picture")
    assert run.excerpt is not None, "the run was not made for a picture"
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(), whole_file(path) as scratch:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        compose(run, run.excerpt, title).savefig(scratch, format=path.suffix[1:].lower(), dpi=100)
