"""One stream's separation. Separator is its public face, and the commands use it directly."""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from suresep._eeg.cleaner import Cleaner
from suresep._eeg.kinds import checked_exclusion
from suresep._engine.backends import open_engine
from suresep._engine.cascade import Cascade
from suresep._engine.checks import Doubles, checked_rows, checked_settings
from suresep._engine.model import MAX_MODEL_BYTES, Model, model_from_bytes
from suresep._engine.state_file import Arrays, damaged_entry, stored_array
from suresep._support.errors import InputError, Notice

Exclude = Iterable[int | str] | int | str

# Long chunks go to the backend in pieces of this many values, which bounds its memory.
# The C kernel is so quick that fresh memory for large pieces would take half its time.
PIECE_VALUES = {"onnx": 2**17, "c": 2**14}
FEWEST_PIECE_ROWS = 1024  # each piece copies the state, which is large with many channels
_MAX_OPTIONS_BYTES = 2**20


@dataclass(frozen=True)
class Options:
    """Separator's arguments, apart from the model."""

    n_channels: int
    n_sources: int | None
    backend: str
    sample_rate: float | None
    highpass: float | None
    notch: float | None


class Stream:
    excluded: tuple[int, ...]  # the sources removed from the latest sample
    channel_names: tuple[str, ...] | None = None  # saved, so that `resumed` can check them

    def __init__(self, model: Model, options: Options) -> None:
        hertz = options.sample_rate, options.highpass, options.notch
        n_sources = model.default_sources if options.n_sources is None else options.n_sources
        settings = checked_settings(options.n_channels, n_sources, *hertz, model)
        engine, backend = open_engine(model, options.backend, settings)
        self.model, self.settings = model, settings
        self.cascade = Cascade(engine, settings, model)
        rate, highpass, notch = (None if value is None else float(value) for value in hertz)
        sizes = settings.n_channels, settings.n_sources
        self.options = Options(*sizes, backend, rate, highpass, notch)
        self._piece_rows = _piece_rows(self.options)
        self.reset()

    def separate(self, x: ArrayLike) -> Doubles:
        """The sources alone, which is quicker than `advance`."""
        rows = checked_rows(x, self.settings.n_channels)
        self.excluded = ()
        if 0 < len(rows) <= self._piece_rows and not self.cascade.opening_left:
            return self.cascade.separate(rows).astype(np.float64, copy=False)
        y = np.empty((len(rows), self.settings.n_sources))
        for piece in self._pieces(len(rows)):
            y[piece] = self.cascade.separate(rows[piece])
        return y

    def advance(
        self,
        x: ArrayLike,
        exclude: Exclude,
        *,
        keep_sources: bool = True,
        artefacts: Doubles | None = None,
    ) -> tuple[Doubles, Doubles]:
        """The sources and the cleaned channels. `artefacts` receives what the cleaner took."""
        self.model.require_instantaneous("cleaned channels")
        rows, n_sources = checked_rows(x, self.settings.n_channels), self.settings.n_sources
        self.excluded, kinds = checked_exclusion(exclude, n_sources, self.options.sample_rate)
        y, cleaned = np.empty((len(rows) * keep_sources, n_sources)), np.empty(rows.shape)
        mask = np.zeros(n_sources, np.float32)
        mask[list(self.excluded)] = 1
        for piece in self._pieces(len(rows)):
            sources, channels = self.cascade.run(rows[piece], mask)
            cleaned[piece] = self.cleaner.clean(channels, kinds, self.cascade.frozen, sources)
            if keep_sources:
                y[piece] = sources
            if artefacts is not None:
                artefacts[piece] = channels - cleaned[piece]
        return y, cleaned

    def reset(self) -> None:
        self.cascade.reset()
        self.cleaner = Cleaner(self.settings.n_channels, self.options.sample_rate)
        self.excluded = ()

    def rewind(self) -> None:
        """Go to the start of a recording, the same or another, and keep what was learned."""
        self.cascade.rewind()
        self.cleaner.rewind()

    def move_to(self, backend: str) -> None:
        """Go on with the other backend. Both lay out their state alike."""
        self.cascade.engine, backend = open_engine(self.model, backend, self.settings)
        self.options = replace(self.options, backend=backend)
        self._piece_rows = _piece_rows(self.options)

    def arrays(self) -> Arrays:
        """Everything that `from_arrays` needs to go on from here."""
        options = asdict(self.options) | {
            "frozen": self.cascade.frozen,
            "channel_names": self.channel_names,
        }
        return {
            "options": np.frombuffer(json.dumps(options).encode(), np.uint8),
            "model": np.frombuffer(self.model.content, np.uint8),
            **self.cascade.arrays(),
            **self.cleaner.arrays(),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        content = stored_array(arrays, "model", np.empty(0, np.uint8), MAX_MODEL_BYTES)
        model = model_from_bytes(content.tobytes())
        options, frozen, names = _stored_options(arrays)
        try:
            stream = cls(model, options)
        except InputError:
            if options.backend != "c":
                raise
            stream = cls(model, replace(options, backend="onnx"))
            message = "This suresep cannot run the saved model in C, so it runs on onnxruntime."
            warnings.warn(message, Notice, stacklevel=2)
        stream.channel_names = names
        stream.cascade.restore(arrays, frozen)
        unmixing = stream.cascade.last.unmixing.astype(np.float64)
        stream.cleaner.restore(arrays, unmixing, stream.cascade.offset)
        return stream

    def _pieces(self, n_rows: int) -> Iterator[slice]:
        """Each is to be run before the next is asked for. The opening's end is a cut too."""
        start = 0
        while start < n_rows:
            end = start + (self.cascade.opening_left or self._piece_rows)
            yield slice(start, end)
            start = end


def _piece_rows(options: Options) -> int:
    return max(PIECE_VALUES[options.backend] // options.n_channels, FEWEST_PIECE_ROWS)


def _stored_options(arrays: Arrays) -> tuple[Options, bool | None, tuple[str, ...] | None]:
    """Also whether the stream is frozen, which version 1 does not say, and its channels' names."""
    text = stored_array(arrays, "options", np.empty(0, np.uint8), _MAX_OPTIONS_BYTES).tobytes()
    try:
        table = {**json.loads(text)}
        frozen, names = table.pop("frozen", None), table.pop("channel_names", None)
        options = Options(**table)
        if names is not None and len(names) != options.n_channels:
            raise damaged_entry("options")
        return options, frozen, None if names is None else tuple(map(str, names))
    except (TypeError, RecursionError, json.JSONDecodeError, UnicodeError) as error:
        raise damaged_entry("options") from error
