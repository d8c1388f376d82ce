"""`python -m suresep_train` is `suresep train`."""

import typer

from suresep._support.commands import reporting_refusals

if __name__ == "__main__":
    with reporting_refusals():
        from suresep_train.commands.train import command

        app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
        app.command()(command)
        app()
