"""The `suresep` command. Each subcommand is the `command` function of one module."""

import importlib
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from suresep._support.commands import reporting_refusals
from suresep._support.version import version

# Modules of this package.
COMMANDS = (
    "demo",
    "separate",
    "clean",
    "fetal",
    "stream",
    "bench",
)
# The other packages' commands may load torch, so each is imported only when it is called.
MOUNTED = {
    "train": ("suresep_train", "Train a learned model."),
    "export": ("suresep_export", "Write a model as one ONNX file, or as C for firmware."),
    "evaluate": ("suresep_export", "Score a model beside rls and easi."),
    "reproduce": ("suresep_train", "Redo the paper's experiments."),
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"suresep {version()}")
        raise typer.Exit


def _common_options(
    show_version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Options that come before the subcommand."""


def build_app(called: str | None = None) -> typer.Typer:
    """The command, ready to run the subcommand `called`, or to list them all."""
    app = typer.Typer(
        help="Separate the sources mixed in a multichannel signal, blind and sample by sample.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_common_options)
    if called in MOUNTED:
        modules = {called: f"{MOUNTED[called][0]}.commands.{called}"}
    else:
        names = [called] if called in COMMANDS else COMMANDS
        modules = {name: f"suresep.cli.{name}" for name in names}
    for name, module in modules.items():
        app.command(name)(importlib.import_module(module).command)
    for name in (name for name in MOUNTED if name != called):
        app.command(name, help=MOUNTED[name][1])(lambda: None)  # only ever listed
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    called = next((word for word in arguments if word != "--"), None)
    with reporting_refusals():
        build_app(called)(arguments, prog_name="suresep")
