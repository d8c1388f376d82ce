"""`suresep clean`"""

from typing import Annotated

import typer

from suresep._offline.job import Recipe
from suresep.cli import _options, _recordings

Exclude = Annotated[
    str,
    typer.Option(
        "--exclude",
        metavar="WHICH",
        help="blinks, none, or source numbers such as 0,2 from `separate` with the same options.",
    ),
]


def command(
    recording: _recordings.Input,
    output: _recordings.Output,
    exclude: Exclude,
    sources: _options.Sources = None,
    highpass: _options.Highpass = None,
    notch: _options.Notch = None,
    channels: _options.Channels = None,
    rate: _options.Rate = None,
    plot: _recordings.Plot = None,
    causal: _recordings.Causal = False,
    model: _options.Model = "default",
    backend: _options.Backend = "onnx",
    jobs: _recordings.Jobs = 1,
    scheduler: _recordings.Scheduler = None,
) -> None:
    """Take blinks or other sources out of a recording, or a folder, and keep its channels."""
    excluded = _options.parse_exclude(exclude)
    recipe = Recipe(excluded, sources, model, backend, highpass, notch, channels, rate, causal)
    _recordings.run(recording, output, plot, recipe, jobs, scheduler)
