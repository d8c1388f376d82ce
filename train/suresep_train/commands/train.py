"""`suresep train`: fit a learned model. Each family of cells may add options of its own."""

import inspect
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from suresep._support.errors import InputError
from suresep._support.extras import needing

with needing("train", "Training"):
    import torch

    from suresep_train import registry, training
    from suresep_train.cells import Cell

    LEARNED = registry.learned()


def command(
    output: Annotated[Path, Option("--output", "-o", help="The .safetensors checkpoint to write.")],
    model: Annotated[
        str | None, Option(help=f"{', '.join(LEARNED)}. Unless told otherwise, default.")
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
    resume: Annotated[
        bool, Option("--resume", help="Continue an interrupted run with the same options.")
    ] = False,
    **options: Any,
) -> None:
    """Train a learned model. Settings that you leave out are those of the shipped one."""
    torch.set_num_threads(1)  # the tensors are small
    request = training.Request(output, model, config, start, resume, loss, steps, seed)
    cell = registry.cells()[request.settings().model]
    given = {name: value for name, value in options.items() if value != _OPTIONS[name].default}
    for name in given.keys() - _own_options(cell):
        owners = " or ".join(c.name for c in LEARNED.values() if name in _own_options(c))
        raise InputError(
            f"--{name.replace('_', '-')} is for --model {owners}, and this is {cell.name}."
        )
    try:
        print(cell.train(request, **given))
    except KeyboardInterrupt:
        print("Interrupted. Add --resume to the same command to continue.", file=sys.stderr)
        raise typer.Exit(130) from None


def _own_options(cell: Cell) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(cell.train).parameters.items()
    return {name: p for name, p in parameters if p.kind is p.KEYWORD_ONLY}


# Typer reads the options from the signature, so the families' own take the place of **options.
_OPTIONS = {name: p for cell in LEARNED.values() for name, p in _own_options(cell).items()}
*_COMMON, _ = inspect.signature(command).parameters.values()
command.__signature__ = inspect.Signature([*_COMMON, *_OPTIONS.values()])  # type: ignore[attr-defined]
command.__annotations__ |= {name: p.annotation for name, p in _OPTIONS.items()}
