"""The public face of one stream's separation."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from suresep._eeg.blinks import BlinkPicker
from suresep._engine.cascade import Cascade
from suresep._engine.checks import Doubles, checked_rows, checked_settings, checked_sources
from suresep._engine.contract import Engine, Settings
from suresep._engine.model import MAX_MODEL_BYTES, Model, find_model, model_from_bytes
from suresep._engine.state_file import Arrays, damaged_entry, read_state, stored_array, write_state
from suresep._support.errors import InputError

Exclude = Iterable[int] | int | Literal["blinks"]

BACKENDS = ("onnx", "c")
# Long chunks go to the backend in pieces of this many values, which bounds its memory.
PIECE_VALUES = 2**17
# The C kernel is so quick that fresh memory for large pieces would take half its time.
C_PIECE_VALUES = 2**13
_MAX_OPTIONS_BYTES = 4096


@dataclass(frozen=True)
class Status:
    """How a stream stands after its latest sample."""

    converged: bool  # the unmixing has settled
    changed: bool  # the mixing has just changed, and the separator is adapting again
    bad_channels: tuple[int, ...]  # missing or flat now, and left out of the separation
    skipped: int  # rows so far that had a stray NaN or infinity


class Separator:
    """Separates the sources mixed in one multichannel stream, causally and as it arrives.

    Args:
        n_channels: The number of input channels, 2 to 512.
        n_sources: The number of outputs, 2 to 128. None means as many as channels.
        model: "default", "rls", "easi", "deep-rls", "deep-easi", or a file from `suresep export`.
        backend: "onnx" for onnxruntime, or "c" for the models that have a C kernel.
        sample_rate: In Hz. The filters and `exclude="blinks"` need it.
        highpass: The cutoff in Hz of a causal high-pass filter, off unless given.
        notch: The frequency in Hz of a causal notch filter, off unless given.

    A refused call raises ValueError, and leaves the state as it was.
    """

    _excluded: tuple[int, ...]  # the sources removed from the latest sample

    def __init__(
        self,
        n_channels: int,
        n_sources: int | None = None,
        *,
        model: str | os.PathLike[str] = "default",
        backend: str = "onnx",
        sample_rate: float | None = None,
        highpass: float | None = None,
        notch: float | None = None,
    ) -> None:
        self._start(find_model(model), backend, n_channels, n_sources, sample_rate, highpass, notch)

    def process(self, x: ArrayLike) -> Doubles:
        """Adapt to `x`, of shape (samples, channels), and return its (samples, sources)."""
        rows = checked_rows(x, self._settings.n_channels)
        self._excluded = ()
        if 0 < len(rows) <= self._piece_rows:
            return self._cascade.separate(rows)
        y = np.empty((len(rows), self._settings.n_sources))
        for at in range(0, len(rows), self._piece_rows):
            piece = slice(at, at + self._piece_rows)
            y[piece] = self._cascade.separate(rows[piece])
        return y

    def clean(self, x: ArrayLike, exclude: Exclude) -> Doubles:
        """Take the same step as `process`, but return the channels less some sources.

        `exclude` lists source numbers, from 0. "blinks" picks the ocular sources as it goes.
        """
        return self._advance(x, exclude, keep_sources=False)[1]

    @property
    def unmixing(self) -> Doubles:
        """The (sources, channels) matrix from filtered, centred channels to sources."""
        return self._cascade.last.unmixing.astype(np.float64)

    @property
    def mixing(self) -> Doubles:
        """The (channels, sources) matrix whose columns are each source's channel weights."""
        return self._cascade.last.mixing.astype(np.float64)

    @property
    def status(self) -> Status:
        """Convergence, change, bad channels and skipped rows, as of the latest sample."""
        converged, changed, skipped, *bad = self._cascade.last.status.tolist()
        bad_channels = tuple(channel for channel, is_bad in enumerate(bad) if is_bad)
        return Status(bool(converged), bool(changed), bad_channels, skipped - self._skipped_before)

    def reset(self) -> None:
        """Forget the stream, and keep the settings."""
        self._cascade.reset()
        self._picker: BlinkPicker | None = None
        self._excluded = ()
        self._skipped_before = 0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings, the state and the model to one .npz file, whole or not at all."""
        write_state(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Resume a saved stream exactly where it stopped, with the model that it had."""
        separator = cls.__new__(cls)
        try:
            separator.__setstate__(read_state(path))
        except ValueError as error:
            raise InputError(f"Cannot load {os.fspath(path)!r}: {error}") from error
        return separator

    def __repr__(self) -> str:
        options = {**self._options, "model": self._model.metadata.get("model")}
        given = (f"{name}={value!r}" for name, value in options.items() if value is not None)
        return f"Separator({', '.join(given)})"

    def __getstate__(self) -> Arrays:
        return {
            "options": np.frombuffer(json.dumps(self._options).encode(), np.uint8),
            "model": np.frombuffer(self._model.content, np.uint8),
            "skipped_before": np.array(self._skipped_before, np.int64),
            **self._cascade.arrays(),
            **(self._picker.arrays() if self._picker else {}),
        }

    def __setstate__(self, arrays: Arrays) -> None:
        text = np.empty(0, np.uint8)
        model = model_from_bytes(stored_array(arrays, "model", text, MAX_MODEL_BYTES).tobytes())
        try:
            options = json.loads(
                stored_array(arrays, "options", text, _MAX_OPTIONS_BYTES).tobytes()
            )
            try:
                self._start(model, **options)
            except (ValueError, ImportError):
                # This suresep's C kernel is not the saved one, but the embedded model still runs.
                self._start(model, **{**options, "backend": "onnx"})
        except (TypeError, RecursionError, json.JSONDecodeError, UnicodeError) as error:
            raise damaged_entry("options") from error
        self._cascade.restore(arrays)
        self._skipped_before = int(stored_array(arrays, "skipped_before", np.array(0, np.int64)))
        if BlinkPicker.is_in(arrays):
            self._blink_picker().restore(arrays)

    def _start(
        self,
        model: Model,
        backend: str,
        n_channels: int,
        n_sources: int | None,
        sample_rate: float | None,
        highpass: float | None,
        notch: float | None,
    ) -> None:
        n_sources = model.default_sources if n_sources is None else n_sources
        settings = checked_settings(n_channels, n_sources, sample_rate, highpass, notch)
        settings = model.with_default_filters(settings)
        self._model, self._settings = model, settings
        self._cascade = Cascade(_engine(model, backend, settings), settings, model.call_rows)
        values = C_PIECE_VALUES if backend == "c" else PIECE_VALUES
        self._piece_rows = max(values // settings.n_channels, 256)
        hertz = {"sample_rate": sample_rate, "highpass": highpass, "notch": notch}
        self._options: dict[str, Any] = {
            "n_channels": settings.n_channels,
            "n_sources": settings.n_sources,
            "backend": backend,
            **{name: None if value is None else float(value) for name, value in hertz.items()},
        }
        self.reset()

    def _advance(
        self, x: ArrayLike, exclude: Exclude, *, keep_sources: bool = True
    ) -> tuple[Doubles, Doubles]:
        """The sources and the cleaned channels, from one step."""
        rows, n_sources = checked_rows(x, self._settings.n_channels), self._settings.n_sources
        if isinstance(exclude, str) and exclude == "blinks":
            picker = self._blink_picker()
        else:
            picker, self._excluded = None, checked_sources(exclude, n_sources)
        y, cleaned = np.empty((len(rows) * keep_sources, n_sources)), np.empty(rows.shape)
        mask, at = np.zeros(n_sources, np.float32), 0
        if not picker:
            mask[list(self._excluded)] = 1
        while at < len(rows):
            length = self._piece_rows
            if picker:
                length, self._excluded = min(length, picker.rows_until_choice), picker.picked
            piece = slice(at, at + length)
            sources, cleaned[piece] = self._cascade.run(rows[piece], mask)
            if keep_sources:
                y[piece] = sources
            if picker:
                if picker.picked:
                    cleaned[piece] -= sources @ picker.removal
                picker.observe(rows[piece], self._cascade.last)
            at += length
        return y, cleaned

    def _rewind(self) -> None:
        """Go back to the start of the same recording, and keep what was learned from it."""
        self._cascade.restart_filters()
        self._skipped_before += self.status.skipped
        if self._picker:
            self._picker.rewind()

    def _blink_picker(self) -> BlinkPicker:
        if self._picker is None:
            self._picker = BlinkPicker(self._settings, self._options["sample_rate"])
        return self._picker


def _engine(model: Model, backend: str, settings: Settings) -> Engine:
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise InputError(f"Unknown backend {backend!r}. Choose {' or '.join(BACKENDS)}.")
    channels = model.metadata.get("channels")
    if channels not in (None, settings.n_channels):
        raise InputError(
            f"The model was exported for {channels} channels, not {settings.n_channels}. "
            f"Export it again with --channels {settings.n_channels}."
        )
    # Each backend is imported when it is first used, so neither pays for loading the other.
    if backend == "onnx":
        from suresep._engine.onnx_backend import OnnxEngine

        return OnnxEngine(model, settings)
    if model.call_rows:
        raise InputError('A fixed-depth model runs on onnxruntime alone. Use backend="onnx".')
    from suresep._engine.c_backend import CEngine

    return CEngine(model.metadata, settings)
