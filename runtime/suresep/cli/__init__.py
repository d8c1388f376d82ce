"""The `suresep` command. Each subcommand is the `command` function of one module here."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence

import typer

from suresep._extras import MissingExtraError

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


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Separate the sources mixed in a multichannel signal, blind and sample by sample.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        if importlib.util.find_spec(f"suresep.cli.{name}"):
            app.command(name)(importlib.import_module(f"suresep.cli.{name}").command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a subcommand. Bad input exits 2 with one message and no traceback."""
    try:
        build_app()(arguments, prog_name="suresep")
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"suresep: {error}", file=sys.stderr)
        sys.exit(2)
