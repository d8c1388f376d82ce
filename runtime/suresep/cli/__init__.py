"""The `suresep` command. Each subcommand is the `command` function of one module here."""

import importlib
import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from suresep._support.extras import MissingExtraError
from suresep._support.text import printable
from suresep._support.version import version

COMMANDS = (
    "demo",
    "separate",
    "clean",
    "stream",
    "train",
    "export",
    "evaluate",
    "reproduce",
    "bench",
)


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


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Separate the sources mixed in a multichannel signal, blind and sample by sample.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_common_options)
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"suresep.cli.{name}").command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a subcommand. Bad input exits 2 with one message and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A channel name that the terminal's encoding lacks must not fail a finished job.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(arguments, prog_name="suresep")
    except (ValueError, OSError, MissingExtraError) as error:
        lines = map(printable, str(error).split("\n"))
        print("suresep:", "\n".join(lines), file=sys.stderr)
        sys.exit(2)
