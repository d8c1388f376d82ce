"""`suresep reproduce`: the paper's experiments, as printed and as corrected."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from suresep._support.extras import needing
from suresep._support.text import printable


def command(
    output: Annotated[
        Path, Option("--output", "-o", help="The folder for the figures, results and report.")
    ],
    quick: Annotated[
        bool, Option("--quick", help="A smoke run, too small for its numbers to mean anything.")
    ] = False,
) -> None:
    """Redo the paper's experiments. After an interruption, the same command continues."""
    with needing("train", "Reproducing the paper"):
        import torch

        from suresep_train.paper import plan, report, run
    torch.set_num_threads(1)  # the tensors are small
    try:
        results = run.reproduce(output, plan.QUICK if quick else plan.FULL)
    except KeyboardInterrupt:
        print("Interrupted. The same command continues from the last part done.", file=sys.stderr)
        raise typer.Exit(130) from None
    print("A smoke run: its numbers mean nothing." if quick else report.headline(results))
    print(f"Wrote report.md, results.json and the figures to {printable(str(output))}.")
