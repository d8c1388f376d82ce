"""`suresep demo`"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from suresep._fetal.monitor import FetalMonitor
from suresep._offline import picture, pregnancy, report
from suresep._offline.fetal import picture as fetal_picture
from suresep._offline.fetal.findings import Findings
from suresep._offline.fetal.job import summarise
from suresep._offline.job import Recipe, refuse_overwriting
from suresep._offline.passes import run_passes
from suresep._offline.sampling import Array
from suresep._support.extras import MissingExtraError
from suresep._support.text import printable
from suresep.cli import _options
from suresep.cli.fetal import summary_lines

BEAT_TOLERANCE_SECONDS = 0.05
TITLE = "A simulated abdominal ECG: the fetal heartbeat is hidden in the inputs"


def _best_match(signals: Array, truth: Array) -> tuple[int, float]:
    """The column most like `truth`, and the ratio in dB of `truth` to all else in it."""
    signals, truth = signals - signals.mean(axis=0), truth - truth.mean()
    own = (truth @ signals) ** 2 / (truth @ truth)
    ratios = own / np.maximum((signals**2).sum(axis=0) - own, 1e-300)
    return int(ratios.argmax()), float(10 * np.log10(max(ratios.max(), 1e-30)))


def _separation_verdict(case: pregnancy.Pregnancy, y: Array) -> list[str]:
    """Score the second half against the true sources, which the separator never saw."""
    half = case.n_samples // 2
    lines = ["Signal against all else, over the second half:"]
    for name in ("fetus", "mother"):
        truth = case.sources[name][half:]
        _, before = _best_match(case.data[half:], truth)
        source, after = _best_match(y[half:], truth)
        lines.append(
            f"  {name:6}  {before:5.1f} dB at the best electrode, "
            f"{after:5.1f} dB in source {source}"
        )
    return lines


def _beat_verdict(case: pregnancy.Pregnancy, findings: Findings) -> str:
    half, tolerance = case.n_samples // 2, BEAT_TOLERANCE_SECONDS * case.sample_rate
    true, found = case.fetal_beats, findings.samples("fetal")
    near = np.abs(true[:, None] - found) <= tolerance
    hits, false = near[true >= half].any(axis=1), ~near[:, found >= half].any(axis=0)
    return (
        f"Found {hits.sum()} of {hits.size} fetal beats, and {false.sum()} false ones, "
        "in the second half."
    )


def command(
    plot: Annotated[
        Path, typer.Option("--plot", "-o", metavar="FIG", help="Where to draw the picture.")
    ] = Path("demo.png"),
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Simulate another pregnancy.")] = 0,
    model: _options.Model = "default",
    backend: _options.Backend = "onnx",
) -> None:
    """Separate a simulated abdominal ECG, find the fetal heart rate, and draw both."""
    recipe = Recipe(model=model, backend=backend)
    refuse_overwriting(recipe.model_files, [plot])
    try:
        picture.check_can_draw(plot)
        no_picture = ""
    except MissingExtraError as error:
        no_picture = str(error)

    case = pregnancy.simulate(seed)
    blocks: list[Array] = []
    run = run_passes(
        case,
        recipe.separator(len(case.channel_names), case.sample_rate),
        lambda y, _: blocks.append(y),
        exclude=[],
        causal=True,
        for_picture=False,
    )
    print(f"A simulated abdominal ECG ({report.description(run)}), separated in one causal pass.")
    sources = np.vstack(blocks)
    print("", report.source_table(run), "", *_separation_verdict(case, sources), sep="\n")

    monitor = FetalMonitor(len(case.channel_names), case.sample_rate, model=model, backend=backend)
    findings = Findings(monitor, case.n_samples)
    findings.gather(case.chunks(), lambda _: None)
    summary = summarise(findings, monitor.n_channels, [])
    print("", "What `suresep fetal` makes of it, blind:", *summary_lines(summary), sep="\n")
    print(_beat_verdict(case, findings))
    if not no_picture:
        labels = fetal_picture.Labels(TITLE, case.channel_names, "µV")
        fetal_picture.draw(plot, findings, labels, sources)
    print(no_picture or printable(f"Wrote {plot}"))
