"""What a backend does: run a whole cascade on one chunk, from an explicit state."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

# Every state starts with this many floats a channel for the filters. Zeros restart them.
FILTER_ROWS = 8


@dataclass(frozen=True)
class Settings:
    """What stays fixed for a stream. Frequencies are in cycles a sample, and 0 is off."""

    n_channels: int
    n_sources: int
    highpass: float = 0.0
    notch: float = 0.0


class Step(NamedTuple):
    """The outputs of the streaming ONNX graph, in its order."""

    y: Floats  # (samples, sources)
    next_state: Floats
    cleaned: Floats  # (samples, channels): filtered, less the excluded sources
    unmixing: Floats  # (sources, channels)
    mixing: Floats  # (channels, sources)
    status: NDArray[np.int64]  # converged, changed, skipped, then 1 for each bad channel


class Engine(Protocol):
    def run(self, x: Floats, state: Floats, exclude: Floats) -> Step:
        """Process one sample or more, and leave the arguments as they are.

        An empty `state` is a fresh start. `exclude` is 1 for each source to remove, else 0.
        """
