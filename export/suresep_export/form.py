"""What an export fixes. Firmware needs this too, so it imports neither torch nor onnx."""

from dataclasses import dataclass

import numpy as np

from suresep._engine.checks import MAX_CHANNELS, MAX_SOURCES
from suresep._support.errors import InputError

MAX_LAYERS = 1000  # of up to a thousand nodes each


@dataclass(frozen=True)
class Form:
    """What a file fixes, and the defaults of its optional inputs."""

    channels: int | None = None
    layers: int | None = None  # None: streaming
    n_sources: int = 0
    highpass: float = 0.0
    notch: float = 0.0
    exclude: tuple[int, ...] = ()
    sample_rate: float = 0.0  # for a model that needs it. 0 is the model's own default
    static: bool = False  # every shape fixed, and only x and state as inputs

    def mask(self) -> np.ndarray:
        return np.bincount(np.array(self.exclude, int)).astype(bool).astype(np.float32)


def check(form: Form) -> None:
    if form.static and not (form.layers and form.channels):
        raise InputError("--static fixes every shape, so give --layers and --channels too.")
    if form.layers and not form.channels:
        raise InputError("A fixed depth needs a fixed size. Give --channels with --layers.")
    if (form.layers or 0) > MAX_LAYERS:
        raise InputError(f"Give --layers of at most {MAX_LAYERS}.")
    channels = form.channels or MAX_CHANNELS
    sources = form.n_sources or form.channels or MAX_SOURCES
    if channels > MAX_CHANNELS:
        raise InputError(f"Give --channels of at most {MAX_CHANNELS}.")
    if sources > min(channels, MAX_SOURCES):
        raise InputError(f"Give --sources of at most {min(channels, MAX_SOURCES)}.")
    if max(form.exclude, default=0) >= sources:
        raise InputError(f"--exclude takes source numbers from 0 to {sources - 1}.")
