"""`suresep stream`: separate or clean a live stream."""

from pathlib import Path
from typing import Annotated

import typer

from suresep._support.errors import InputError
from suresep.cli import _options as options
from suresep.live._job import Request
from suresep.live._pipe import run_pipe
from suresep.live._stop import stop_on_signals


def command(
    context: typer.Context,
    lsl: Annotated[
        str | None,
        typer.Option("--lsl", metavar="NAME", help="Read this LSL stream: a name, id or type."),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", help="The LSL output's name. Default: NAME-sources or NAME-clean."
        ),
    ] = None,
    pipe: Annotated[
        int | None,
        typer.Option(metavar="N", help="Read N interleaved channels from stdin; write to stdout."),
    ] = None,
    reads: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="TYPE", help="The pipe's samples: float32 (default) or int16."
        ),
    ] = None,
    writes: Annotated[
        str | None,
        typer.Option(
            "--out-format", metavar="TYPE", help="The samples written, if not as --format."
        ),
    ] = None,
    exclude: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help=f"Give the cleaned channels, not the sources. {options.EXCLUDE_HELP}",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Resume from this file if it exists, and keep it saved."),
    ] = None,
    frozen: Annotated[
        bool,
        typer.Option("--frozen", help="Apply --state's matrix as it is, and learn nothing."),
    ] = False,
    fetal: Annotated[
        bool,
        typer.Option("--fetal", help="Print fetal beats and heart rates, in place of a signal."),
    ] = False,
    sources: options.Sources = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    highpass: options.Highpass = None,
    notch: options.Notch = None,
    model: options.Model = "default",
    backend: options.Backend = "onnx",
) -> None:
    """Separate or clean a live stream: from LSL to LSL, or from stdin to stdout."""
    if (lsl is None) == (pipe is None) or lsl == "":
        raise InputError(
            "Give one input: --lsl NAME for an LSL stream, or --pipe N for N raw channels on stdin."
        )
    if lsl and (reads or writes):
        raise InputError("--format and --out-format are for --pipe. Leave them out with --lsl.")
    if name and not lsl:
        raise InputError("--name is for --lsl. Leave it out with --pipe.")
    request = Request(
        exclude=None if exclude is None else options.parse_exclude(exclude),
        channels=options.parse_channels(channels),
        n_sources=sources,
        model=model if _was_given(context, "model") else None,
        backend=backend if _was_given(context, "backend") else None,
        rate=rate,
        highpass=highpass,
        notch=notch,
        state=state,
        frozen=frozen,
    )
    if fetal:
        from suresep.live._fetal import run_fetal

        run_fetal(request, lsl, name, pipe, reads, writes)
        return
    request.check()
    with stop_on_signals() as stop:
        if lsl:
            from suresep.live._lsl import run_lsl

            run_lsl(request, lsl, name, stop)
        elif pipe is not None:
            run_pipe(request, pipe, reads or "float32", writes or reads or "float32", stop)


def _was_given(context: typer.Context, option: str) -> bool:
    source = context.get_parameter_source(option)
    return source is not None and source.name != "DEFAULT"
