"""`suresep demo`"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from suresep._offline import picture, pregnancy, report
from suresep._offline.job import Recipe, refuse_overwriting
from suresep._offline.passes import run_passes
from suresep._offline.rhythm import find_beats
from suresep._offline.sampling import Array
from suresep._support.extras import MissingExtraError
from suresep._support.text import printable
from suresep.cli import _options

BEAT_TOLERANCE_SECONDS = 0.05
TITLE = "A simulated abdominal ECG: the fetal heartbeat is hidden in the inputs"


def _best_match(signals: Array, truth: Array) -> tuple[int, float]:
    """The column most like `truth`, and the ratio in dB of `truth` to all else in it."""
    signals, truth = signals - signals.mean(axis=0), truth - truth.mean()
    own = (truth @ signals) ** 2 / (truth @ truth)
    ratios = own / np.maximum((signals**2).sum(axis=0) - own, 1e-300)
    return int(ratios.argmax()), float(10 * np.log10(max(ratios.max(), 1e-30)))


def _verdict(case: pregnancy.Pregnancy, y: Array) -> list[str]:
    """Score the second half against the true sources, which the separator never saw."""
    half, rate = case.n_samples // 2, case.sample_rate
    lines = ["Signal against all else, over the second half:"]
    matches = {}
    for name in ("fetus", "mother"):
        truth = case.sources[name][half:]
        _, before = _best_match(case.data[half:], truth)
        matches[name], after = _best_match(y[half:], truth)
        lines.append(
            f"  {name:6}  {before:5.1f} dB at the best electrode, "
            f"{after:5.1f} dB in source {matches[name]}"
        )
    true = case.fetal_beats[case.fetal_beats >= half] - half
    found = find_beats(y[half:, matches["fetus"]], rate)
    near = np.abs(true[:, None] - found) <= BEAT_TOLERANCE_SECONDS * rate
    hits, false = near.any(axis=1).sum(), (~near.any(axis=0)).sum()
    return [*lines, f"Found {hits} of {len(true)} fetal beats, and {false} false ones."]


def command(
    plot: Annotated[
        Path, typer.Option("--plot", "-o", metavar="FIG", help="Where to draw the picture.")
    ] = Path("demo.png"),
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Simulate another pregnancy.")] = 0,
    model: _options.Model = "default",
    backend: _options.Backend = "onnx",
) -> None:
    """Separate a simulated maternal and fetal ECG, say how well, and draw it."""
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
        for_picture=not no_picture,
    )
    print(f"A simulated abdominal ECG ({report.description(run)}), separated in one causal pass.")
    print("", report.source_table(run), "", *_verdict(case, np.vstack(blocks)), sep="\n")
    if not no_picture:
        picture.draw(run, TITLE, plot)
    print(no_picture or printable(f"Wrote {plot}"))
