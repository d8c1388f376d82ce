"""`suresep separate`"""

from suresep._offline.job import Recipe
from suresep.cli import _options, _recordings


def command(
    recording: _recordings.Input,
    output: _recordings.Output,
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
    """Separate a recording, or a folder of them, into sources, and say which is which."""
    recipe = Recipe(None, sources, model, backend, highpass, notch, channels, rate, causal)
    _recordings.run(recording, output, plot, recipe, jobs, scheduler)
