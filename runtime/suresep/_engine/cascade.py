"""Run a backend on one stream, and keep its state and its coarse offset between calls."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._engine.checks import Doubles
from suresep._engine.contract import (
    BAD_CHANNELS,
    FILTER_ROWS,
    LARGEST,
    SKIPPED,
    Engine,
    Floats,
    Settings,
    Step,
)
from suresep._engine.denoising import Denoising
from suresep._engine.frozen import applied
from suresep._engine.model import Model
from suresep._engine.state_file import State, stored_array
from suresep._support.errors import InputError

# The coarse offset is settled on this many rows, so that no single sample can set it.
OPENING_ROWS = 15
# An offset smaller than this many times the signal costs float32 too little to take off.
OFFSET_TO_SPREAD = 16
# Excluded sources are usually the large ones, so they say less about a missing sample.
EXCLUDED_WEIGHT = 0.1


class Cascade:
    """Feeds float64 rows to an engine, so that no cut of the stream changes the result.

    The offset of a channel is constant for the engine's whole state. Until OPENING_ROWS have
    come it is the first sample, and then those rows are run again under the final offset.
    """

    last: Step  # of the latest whole call
    frozen: bool
    _shift: Doubles  # the coarse offset, with 0 where none is known
    _held: Floats  # the rows of a fixed-depth file's part call

    def __init__(self, engine: Engine, settings: Settings, model: Model) -> None:
        self.engine, self._settings, self._model = engine, settings, model
        self._call_rows = model.call_rows
        self._no_sources = np.zeros(settings.n_sources, np.float32)
        self._fresh = self._fresh_step()
        self.reset()

    @property
    def offset(self) -> Doubles:
        """What is taken off the filtered channels before they are unmixed."""
        assert self.last.offset is not None
        # A high-pass filter removes the coarse offset, and without one it is added back.
        return self.last.offset + (0 * self._shift if self._settings.highpass else self._shift)

    @property
    def skipped(self) -> int:
        return int(self.last.status[SKIPPED]) - self._skipped_before

    @property
    def snr(self) -> tuple[float, ...] | None:
        return self.engine.snr(self.last.next_state) if isinstance(self.engine, Denoising) else None

    @property
    def opening_left(self) -> int:
        return OPENING_ROWS - len(self._opening)

    def freeze(self) -> None:
        # A stage leaves its bad channels out, whatever weights they still have.
        good = self.last.status[BAD_CHANNELS] == 0
        self.last, self.frozen = self.last._replace(unmixing=self.last.unmixing * good), True

    def reset(self) -> None:
        self._restart_engine()
        self.frozen, self._skipped_before = False, 0
        self._opening = np.empty((0, self._settings.n_channels))
        self._set_offset(np.full(self._settings.n_channels, np.nan))

    def rewind(self) -> None:
        """Forget where in the signal the stream is, and keep what was learned."""
        state = self.last.next_state.copy()
        state[: FILTER_ROWS * self._settings.n_channels] = 0
        self.last, self._held = self.last._replace(next_state=state), self._held[:0]
        self._skipped_before += self.skipped

    def separate(self, x: NDArray[Any]) -> NDArray[Any]:
        """The sources alone, in either precision."""
        if self._unsettled or self.frozen:
            return self._run(x, self._no_sources)[0]
        return self._step(self._narrowed(x), self._no_sources).y

    def run(self, x: NDArray[Any], exclude: Floats) -> tuple[Doubles, Doubles]:
        """The sources and the cleaned channels of one row or more, up to `opening_left` if any."""
        # A per-sample model's matrices move with every row, so it cannot say which a gap met.
        fills_gaps = exclude.any() and self._model.metadata.get("samples_per_layer", 1) > 1
        if not fills_gaps or np.isfinite(x).all():
            return self._run(x, exclude)
        before = self.state()
        y, cleaned = self._run(x, exclude)
        gaps = np.flatnonzero(np.isnan(y[:, 0]) & np.isfinite(x).any(1))
        if len(gaps):  # a row with a gap needs the matrices of its moment, so the rows run again
            self.restore(before, self.frozen)
        start = 0
        for gap in gaps.tolist():
            if start < gap:
                self._run(x[start:gap], exclude)
            last, offset, start = self.last, self.offset, gap + 1
            (row,) = self._run(x[gap:start], self._no_sources)[1]
            cleaned[gap] = row - _excluded_part(row - offset, last, exclude)
        if 0 < start < len(x):
            self._run(x[start:], exclude)
        return y, cleaned

    def state(self) -> State:
        return {
            "state": self.last.next_state,
            "unmixing": self.last.unmixing,
            "mixing": self.last.mixing,
            "status": self.last.status,
            "stage_offset": self.last.offset,
            "skipped_before": np.array(self._skipped_before, np.int64),
            "offset": self._offset,
            "opening": self._opening,
            "held": self._held,
        }

    def restore(self, state: State, frozen: bool) -> None:
        fresh, row = self._fresh, self._fresh.unmixing[0]
        self.frozen = frozen
        self._skipped_before = int(stored_array(state, "skipped_before", np.array(0, np.int64)))
        self.last = fresh._replace(
            next_state=stored_array(state, "state", fresh.next_state),
            unmixing=stored_array(state, "unmixing", fresh.unmixing),
            mixing=stored_array(state, "mixing", fresh.mixing),
            status=stored_array(state, "status", fresh.status),
            offset=stored_array(state, "stage_offset", row),
        )
        max_held = max(self._call_rows - 1, 0)
        self._held = stored_array(state, "held", self._held, max_held, finite=False)
        self._opening = stored_array(state, "opening", self._opening, OPENING_ROWS, finite=False)
        self._set_offset(stored_array(state, "offset", self._offset, finite=False))

    def _run(self, x: NDArray[Any], exclude: Floats) -> tuple[Doubles, Doubles]:
        if self.frozen and self._model.instantaneous:
            return self._run_frozen(x, exclude)
        if self._unsettled:
            self._offset_new_channels(x)
        narrow = self._narrowed(x)
        step = self._step(narrow, exclude)
        cleaned = self._widened(step.cleaned, narrow, x)
        if self.opening_left:
            self._extend_opening(x)
        return step.y.astype(np.float64), cleaned

    def _run_frozen(self, x: NDArray[Any], exclude: Floats) -> tuple[Doubles, Doubles]:
        """The engine only filters."""
        if self._settings.highpass or self._settings.notch:
            narrow = self._narrowed(x)
            x = self._widened(self._step(narrow, self._no_sources).cleaned, narrow, x)
        y, cleaned = applied(x, self.offset, self.last, exclude)
        self._skipped_before -= int(np.isnan(y[:, 0]).sum())
        if isinstance(self.engine, Denoising):
            rows = (x - self.offset + self.last.offset).clip(-LARGEST, LARGEST)
            narrow, state = self.engine.run_frozen(rows, y, self.last.next_state)
            y, self.last = narrow.astype(np.float64), self.last._replace(next_state=state)
        return y, cleaned

    def _fresh_step(self) -> Step:
        """What a stream reports before its first row. This also tries the model out."""
        channels, sources = self._settings.n_channels, self._settings.n_sources
        x = np.zeros((self._call_rows or 1, channels), np.float32)
        step = self.engine.run(x, np.empty(0, np.float32), self._no_sources)
        width = self._model.width(self._settings)
        expected = [
            (len(x), width),
            (np.size(step.next_state),),
            x.shape,
            (width, channels),
            (channels, width),
            (3 + channels + len(self._model.status_words),),
            (channels,),
        ]
        if any(v is not None and np.shape(v) != s for v, s in zip(step, expected, strict=True)):
            raise InputError(
                f"The model does not give {sources} sources from {channels} channels. "
                "Check what it was exported for, or export it again."
            )
        return step._replace(
            next_state=np.zeros_like(step.next_state), status=np.zeros_like(step.status)
        )

    def _restart_engine(self) -> None:
        self.last = self._fresh
        self._held = np.empty((0, self._settings.n_channels), np.float32)

    def _set_offset(self, offset: Doubles) -> None:
        """NaN marks a channel that has had no finite sample yet."""
        self._offset, unknown = offset.clip(-LARGEST, LARGEST), np.isnan(offset)
        self._shift = np.where(unknown, 0, self._offset)
        self._has_offset = bool(self._shift.any())
        self._unsettled = self.opening_left > 0 or bool(unknown.any())

    def _offset_new_channels(self, x: NDArray[Any]) -> None:
        finite = np.isfinite(x)
        new = np.isnan(self._offset) & finite.any(0)
        if new.any():
            first = x[finite.argmax(0), np.arange(x.shape[1])].astype(np.float64)
            self._set_offset(np.where(new, first, self._offset))

    def _extend_opening(self, x: NDArray[Any]) -> None:
        self._opening = np.vstack([self._opening, x], dtype=np.float64)
        if not self.opening_left:
            self._set_offset(_coarse_offset(self._opening))
            self._restart_engine()
            self._step(self._narrowed(self._opening), self._no_sources)

    def _narrowed(self, x: NDArray[Any]) -> Floats:
        shifted = x - self._shift if self._has_offset else x
        # One cheap test for the usual chunk: no NaN, no infinity and nothing too large.
        if not float(np.vdot(shifted, shifted)) < LARGEST**2:
            shifted = np.where(np.isfinite(x), (x - self._shift).clip(-LARGEST, LARGEST), np.nan)
        return shifted.astype(np.float32, order="C")

    def _widened(self, cleaned: Floats, narrow: Floats, x: NDArray[Any]) -> Doubles:
        if self._settings.highpass:
            return cleaned.astype(np.float64)
        if self._settings.notch:
            return cleaned + self._shift
        # Subtract what was removed, so that what stays keeps the precision it came with.
        return np.subtract(x, narrow - cleaned, dtype=np.float64)

    def _step(self, x: Floats, exclude: Floats) -> Step:
        if self._call_rows:
            return self._step_fixed_depth(x, exclude)
        self.last = self._call(x, exclude)
        return self.last

    def _call(self, x: Floats, exclude: Floats) -> Step:
        state = self.last.next_state
        if not self.frozen:
            return self.engine.run(x, state, exclude)
        step = self.engine.run(x, state, exclude, frozen=True)
        if not self._model.instantaneous:
            return step
        split = FILTER_ROWS * self._settings.n_channels
        state = np.concatenate([step.next_state[:split], state[split:]])
        return self.last._replace(y=step.y, next_state=state, cleaned=step.cleaned)

    def _step_fixed_depth(self, x: Floats, exclude: Floats) -> Step:
        """Run whole calls. A part call is run padded, and held to be run again with more rows.

        The cascade is causal, so the padding cannot reach the rows that are returned.
        """
        rows, size, steps = np.vstack([self._held, x]), self._call_rows, []
        whole = len(rows) - len(rows) % size
        for at in range(0, len(rows), size):
            call = rows[at : at + size]
            if at == whole:
                call = np.pad(call, ((0, size - len(call)), (0, 0)), mode="edge")
            step = self._call(call, exclude)
            steps.append((step.y, step.cleaned))
            if at < whole:
                self.last = step
        new = slice(len(self._held), len(rows))
        self._held = rows[whole:].copy()
        y, cleaned = (np.vstack(parts)[new] for parts in zip(*steps, strict=True))
        return self.last._replace(y=y, cleaned=cleaned)


def _excluded_part(centred: Doubles, last: Step, exclude: Floats) -> Doubles:
    """The excluded sources' part of a row that lacks some channels.

    Those get the values that make the outputs smallest, by least squares, as the likeliest ones.
    """
    good = last.status[BAD_CHANNELS] == 0
    known, weights = good & np.isfinite(centred), np.where(exclude, EXCLUDED_WEIGHT, 1.0)
    y, free = last.unmixing[:, known] @ centred[known], last.unmixing[:, good & ~known]
    y -= free @ np.linalg.lstsq(weights[:, None] * free, weights * y, rcond=None)[0]
    return good * (last.mixing @ (exclude * y))


def _coarse_offset(rows: Doubles) -> Doubles:
    """Each channel's median where that dwarfs its spread, 0 elsewhere, and NaN with no sample."""
    known = np.where(np.isfinite(rows), rows.clip(-LARGEST, LARGEST), np.nan)
    median = _lower_median(known)
    return np.where(abs(median) <= OFFSET_TO_SPREAD * _lower_median(abs(known - median)), 0, median)


def _lower_median(rows: Doubles) -> Doubles:
    middle = (np.isfinite(rows).sum(0) - 1) // 2
    return np.sort(rows, axis=0)[middle, np.arange(rows.shape[1])]
