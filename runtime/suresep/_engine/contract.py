"""What a backend does: run a whole cascade on one chunk, from an explicit state."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from suresep._support.errors import InputError

Floats = NDArray[np.float32]

# Every state starts with this many floats a channel for the filters. Zeros restart them.
FILTER_ROWS = 8
# Larger values are clipped, so that a finite float64 stays finite in float32.
LARGEST = 1e30
OVERRANGE = 1e15  # no signal is so large, but instruments mark an overload with 1e20 to 3e38
MEASURE_NOISE = -1.0
SAMPLE_SLACK = 0.01  # of a sample: more than float32's rounding of a time
# The places in `status`. In a model with words of its own, see `bad_channels`.
CONVERGED, CHANGED, SKIPPED, BAD_CHANNELS = 0, 1, 2, slice(3, None)


def bad_channels(n_channels: int) -> slice:
    """The place in `status` of the channels' flags. The model's own words follow them."""
    return slice(BAD_CHANNELS.start, BAD_CHANNELS.start + n_channels)


def whole_samples(seconds: float, sample_rate: float) -> int:
    """The samples that fit in a time. It is computed in float32, as in a model's file."""
    return int(np.float32(seconds) * np.float32(sample_rate) + np.float32(SAMPLE_SLACK))


class OutdatedKernelError(InputError):
    """The model was exported for another version of its C kernel."""


@dataclass(frozen=True)
class Settings:
    """What stays fixed for a stream. Frequencies are in cycles a sample, and 0 is off."""

    n_channels: int
    n_sources: int
    highpass: float = 0.0
    notch: float = 0.0
    sample_rate: float = 0.0  # in Hz, for a model that needs it
    # `Model.info_per_channel` numbers for each channel in turn, or none if nothing is known.
    channel_info: tuple[float, ...] = ()
    # For a file with a denoiser of its own: 0 is off, else MEASURE_NOISE or the noise's level.
    denoise: float = 0.0
    latency: float = 0.0  # in seconds, at most, for a model that can shorten its own. 0 is its own


class Step(NamedTuple):
    """The outputs of the streaming ONNX graph, in its order."""

    y: Floats  # (samples, Model.width)
    next_state: Floats
    cleaned: Floats  # (samples, channels): filtered, less the excluded sources
    unmixing: Floats  # (sources, channels)
    mixing: Floats  # (channels, sources)
    status: NDArray[np.int64]  # converged, changed, skipped, the bad channels, the model's words
    offset: Floats | None = None  # (channels,). None from the first release's models


def without_matrices(x: Floats, y: Floats, next_state: Floats, status: NDArray[np.int64]) -> Step:
    """The step of a model that is not instantaneous, whose other outputs mean nothing."""
    unmixing = np.zeros((y.shape[1], x.shape[1]), np.float32)
    return Step(y, next_state, x, unmixing, unmixing.T, status, unmixing[0])


class Engine(Protocol):
    def run(self, x: Floats, state: Floats, exclude: Floats, frozen: bool = False) -> Step:
        """Process one sample or more, and leave the arguments as they are.

        An empty `state` is a fresh start. `exclude` has `Model.mask_size` places, and is 1 for each
        source or kind of artefact to remove.

        `frozen` asks for no adaptation. An instantaneous model's engine may ignore it: the caller
        then keeps only `cleaned` and the filters' part of the state.
        """
