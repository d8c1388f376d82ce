"""`suresep train`: fit a learned model, with SURE or MSE."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from suresep._support.errors import InputError
from suresep._support.extras import require
from suresep._support.text import printable


def command(
    output: Annotated[Path, Option("--output", "-o", help="The .safetensors checkpoint to write.")],
    model: Annotated[
        str | None, Option(help="default (unless told otherwise), deep-rls or deep-easi.")
    ] = None,
    loss: Annotated[
        str | None, Option(help="sure, which never sees the sources, or mse, which does.")
    ] = None,
    steps: Annotated[int | None, Option(help="How many optimiser steps to take.")] = None,
    seed: Annotated[int | None, Option(help="The same seed gives the same checkpoint.")] = None,
    config: Annotated[
        Path | None, Option(help="A TOML file of settings. Other options override it.")
    ] = None,
    start: Annotated[
        str | None, Option("--from", help="Start from this checkpoint or shipped model.")
    ] = None,
    per_layer: Annotated[
        int | None, Option(help="The paper's form: this many layers, each with its own MLP.")
    ] = None,
    channels: Annotated[
        int | None, Option(help="Use the paper's fully connected MLP, for this many channels.")
    ] = None,
    recordings: Annotated[
        Path | None, Option(help="Train the default model further on this folder of recordings.")
    ] = None,
    highpass: Annotated[
        float | None, Option(help="High-pass the recordings at this many Hz first.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue an interrupted run with the same options.")
    ] = False,
) -> None:
    """Train a learned model. Settings that you leave out are those of the shipped one."""
    training = require("suresep_train.training", "train", "Training")
    require("torch", "train", "Training").set_num_threads(1)  # the tensors are small
    if recordings is not None:
        tuning = require("suresep_train.recordings.tuning", "train", "Training")
        start, config = start or "default", config or tuning.RECIPE
    elif highpass is not None:
        raise InputError("--highpass filters recordings. Give --recordings, or leave it out.")
    settings = training.plan(model, config, start, loss=loss, steps=steps, seed=seed)
    if per_layer is not None or channels is not None:
        if start:
            raise InputError("--from fixes the model's form. Leave out --per-layer and --channels.")
        settings = training.per_layer(settings, per_layer, channels)
    try:
        if recordings is not None:
            print(tuning.tune(settings, output, start, recordings, highpass, resume))
            return
        record = training.train(settings, output, start, resume)
    except KeyboardInterrupt:
        print("Interrupted. Add --resume to the same command to continue.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(
        f"Wrote {printable(str(output))}: {record.best_score:.2f} dB on fresh mixtures at step "
        f"{record.best_step} of {record.step}, from {record.first_score:.2f} dB at the start."
    )
    if record.skipped_steps:
        print(f"{record.skipped_steps} steps were skipped, as their gradient was not finite.")
