"""Remove EEG artefacts from one stream, with the `eeg` model."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from suresep._eeg.kinds import ARTEFACTS, HUM, SWINGS, check_rate
from suresep._eeg.montage import INFO_WIDTH
from suresep._eeg.removals import Removal
from suresep._engine.backends import open_engine
from suresep._engine.checks import Doubles
from suresep._engine.contract import FILTER_ROWS, Engine, Floats, Settings, bad_channels
from suresep._engine.model import MAX_MODEL_BYTES, Model, find_model, model_from_bytes
from suresep._engine.state_file import (
    State,
    damaged_entry,
    stored_array,
    stored_bytes,
    stored_part,
)
from suresep._support.errors import Notice

UNCALIBRATED = (
    "This frozen state was not calibrated on artefacts, so they are learned as they come. "
    "To fix them too, exclude them while calibrating."
)
HOPS_A_SECOND = 4
HOPS_A_CALL = 22  # the model's status remembers the removals of 24
STRONG_HUM_PERCENT = 10  # of the channels' power

# What is assumed of a calibration that holds only scalp maps and the quiet EEG's covariance.
USUAL_QUIET_HOPS, USUAL_EVENT_HOPS = 90.0, 60.0
USUAL_RATIO = 60.0  # of an artefact's power along its first map, to the EEG's
SETTLING_HOPS, SETTLING_SMOOTHING_S = 16, 0.1


class Cleaner:
    """Learns the artefacts of one stream, and subtracts those that are asked for.

    Attributes:
        removals: Those of the latest call, in rows from its start.
    """

    def __init__(self, n_channels: int, sample_rate: float | None, backend: str = "onnx") -> None:
        self._settings = Settings(n_channels, n_channels, sample_rate=sample_rate or 0.0)
        self._backend = backend
        self._hop = math.floor(self._settings.sample_rate / HOPS_A_SECOND + 0.5)
        self._state = np.empty(0, np.float32)
        self._status = np.zeros(bad_channels(n_channels).stop, np.int64)
        self.is_calibrated = False  # it has learned while not frozen
        self.removals: list[Removal] = []

    def describe(self, info: NDArray[np.float32]) -> None:
        """Say what is known of the channels, from `montage.channel_info`."""
        self._settings = replace(self._settings, channel_info=tuple(info.ravel().tolist()))
        self.move_to(self._backend)

    def move_to(self, backend: str) -> None:
        self._backend = backend
        vars(self).pop("_engine", None)

    def clean(self, channels: Doubles, kinds: tuple[str, ...], frozen: bool = False) -> Doubles:
        """(samples, channels) less the `kinds`. While `frozen`, only what is already known goes."""
        self.removals = []
        if not kinds:
            return channels
        check_rate(kinds, self._settings.sample_rate or None)
        if frozen and not self.is_calibrated and not len(self._state):
            warnings.warn(UNCALIBRATED, Notice, stacklevel=3)
        self.is_calibrated |= not frozen
        mask = np.array([kind in kinds for kind in self._model.kinds], np.float32)
        cleaned, size = np.empty(channels.shape), HOPS_A_CALL * self._hop
        with np.errstate(over="ignore", invalid="ignore"):
            for at in range(0, len(channels), size):
                rows, start = channels[at : at + size], at - self._word("rows_in_hop")
                x = rows.astype(np.float32, order="C")
                step = self._engine.run(x, self._state, mask, frozen and self.is_calibrated)
                self._state, self._status = step.next_state, step.status
                # Subtract what was removed, so that what stays keeps the precision it came with.
                removed = np.where(np.isfinite(x), x - step.y, 0)
                cleaned[at : at + size] = rows - removed
                self._note_removals(kinds, start, at + np.flatnonzero(removed.any(1)), at + len(x))
        return cleaned

    @property
    def artefacts(self) -> tuple[str, ...]:
        """The kinds that were removed in this hop or the last."""
        return tuple(kind for kind in (*ARTEFACTS, SWINGS, HUM) if self._word(kind) & 3)

    @property
    def bad_channels(self) -> tuple[int, ...]:
        """Those that are loose, flat or missing now, and are kept from the others."""
        return tuple(self._status[bad_channels(self._settings.n_channels)].nonzero()[0].tolist())

    @property
    def mains(self) -> int:
        """The frequency in Hz of any hum, and otherwise 0."""
        return self._word("mains")

    @property
    def leaves_strong_hum(self) -> bool:
        strong = self.mains and self._word("hum_percent") >= STRONG_HUM_PERCENT
        return bool(strong) and not self._word(HUM)

    def rewind(self) -> None:
        """Start on another stretch of signal, and keep what was learned."""
        if len(self._state):
            self._state = self._state.copy()
            self._state[: self._places()[self._model.metadata["history"]].stop] = 0
            self._status = np.zeros_like(self._status)

    def state(self) -> State:
        state = {"info": np.array(self._settings.channel_info, np.float32).reshape(-1, INFO_WIDTH)}
        if not len(self._state):
            return state
        return state | {
            "model": np.frombuffer(self._model.content, np.uint8),
            "state": self._state,
            "status": self._status,
            "calibrated": np.array(self.is_calibrated),
        }

    def restore(self, state: State) -> None:
        """In place of a model and its state, there may be `maps` for each kind, and `quiet`."""
        n_channels = self._settings.n_channels
        if "info" in state or "model" in state:
            info = stored_array(state, "info", np.empty((0, INFO_WIDTH), np.float32), n_channels)
            if len(info) not in (0, n_channels):
                raise damaged_entry("info")
            self.describe(info)
        if state.keys() <= {"info"}:
            return
        check_rate((HUM,), self._settings.sample_rate or None)
        if "quiet" not in state:
            self._model = model_from_bytes(stored_bytes(state, "model", MAX_MODEL_BYTES))
            self._model.require_job("eeg")
        mask = np.zeros(len(self._model.kinds), np.float32)
        fresh = self._engine.run(np.zeros((1, n_channels), np.float32), self._state, mask)
        if "quiet" in state:
            self._state = np.zeros_like(fresh.next_state)
            self._start_from(stored_array(state, "quiet", np.eye(n_channels)), state)
        else:
            self._state = stored_array(state, "state", fresh.next_state)
            self._status = stored_array(state, "status", fresh.status)
            self.is_calibrated = bool(stored_array(state, "calibrated", np.array(False)))
            if not 0 <= self._word("rows_in_hop") < self._hop:
                raise damaged_entry("status")
            self._places()

    @cached_property
    def _model(self) -> Model:
        return find_model("eeg")

    @cached_property
    def _engine(self) -> Engine:
        return open_engine(self._model, self._backend, self._settings)[0]

    def _word(self, name: str) -> int:
        """One of the model's status words, which are 0 before the first row."""
        words = self._status[bad_channels(self._settings.n_channels).stop :]
        return int(words[self._model.status_words.index(name)]) if len(words) else 0

    def _places(self) -> dict[str, slice]:
        """Of each field in the state."""
        n_channels, metadata = self._settings.n_channels, self._model.metadata
        try:
            sizes = [int(n) * n_channels ** min(p, 2) for n, p in metadata["fields"].values()]
            ends = list(accumulate(sizes, initial=FILTER_ROWS * n_channels))
            places = dict(zip(metadata["fields"], map(slice, ends, ends[1:]), strict=True))
            places[metadata["history"]]
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged_entry("model") from error
        return places

    def _note_removals(
        self, kinds: tuple[str, ...], start: int, changed: NDArray[np.intp], end: int
    ) -> None:
        """The `changed` rows of each hop from row `start` on, under the kinds in the status."""
        ended = (end - start) // self._hop
        edges = np.searchsorted(changed, start + self._hop * np.arange(ended + 2)).tolist()
        for kind in (*kinds, SWINGS):
            bits = self._word(kind)
            for hop, (first, after) in enumerate(pairwise(edges) if bits else ()):
                if bits >> (ended - hop) & 1 and after > first:
                    rows = int(changed[first]), int(changed[after - 1]) + 1
                    self.removals.append(Removal(kind, *rows))

    def _start_from(self, quiet: Doubles, state: State) -> None:
        """Set the covariances. The model then fits its filters on noise that is like quiet EEG."""
        n_channels, places = len(quiet), self._places()

        def field(name: str) -> Floats:
            return self._state[places[name]]

        kinds = [kind for kind in self._model.kinds if kind != HUM]
        variances, axes = np.linalg.eigh(quiet)
        root = axes * np.sqrt(variances.clip(0) + 1e-3 * variances.clip(0).mean() + 1e-30)
        field("quiet")[:], field("quiet_count")[:] = quiet.ravel(), USUAL_QUIET_HOPS
        for k, kind in enumerate(kinds):
            if kind in (known := stored_part(state, "maps")):
                maps = stored_array(known, kind, quiet, n_channels)
                sizes = np.linalg.norm(np.linalg.solve(root, maps.T), axis=0) + 1e-30
                maps *= (math.sqrt(USUAL_RATIO) / sizes / np.arange(1, len(maps) + 1))[:, None]
                field("covariance").reshape(len(kinds), -1)[k] = (maps.T @ maps).ravel()
                field("count")[k], field("huber")[k], field("trust")[k] = USUAL_EVENT_HOPS, 1, 1
        smoothing = math.ceil(SETTLING_SMOOTHING_S * self._settings.sample_rate)
        shape = SETTLING_HOPS * self._hop + smoothing, n_channels
        walk = np.random.default_rng(0).normal(size=shape).cumsum(0)
        self.clean(
            (walk[smoothing:] - walk[:-smoothing]) @ root.T / math.sqrt(smoothing), ARTEFACTS
        )
        self.rewind()
