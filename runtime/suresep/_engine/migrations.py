"""Turn what an earlier release stored into today's format, once, on loading.

No other module knows that there was an earlier format.

    Separator       1  had no freezing, offset or channel names, and a matrix for the blinks
                    2  was flat, with the cleaner's entries under the prefix eeg_
    FetalMonitor    1  was a chain of filters round a Separator, which kept 20 s of signal
    ONNX file          the first ones have no `offset` output
    Study receipt   1  knew one output and its picture
"""

import math
from typing import Any

import numpy as np

from suresep._engine.contract import FILTER_ROWS, Engine, Floats, Step
from suresep._engine.model import MAX_MODEL_BYTES, Model, find_model, model_from_bytes
from suresep._engine.state_file import (
    VERSION,
    VERSION_KEY,
    State,
    damaged_entry,
    stored_array,
    stored_bytes,
    stored_table,
    table_entry,
)
from suresep._support.errors import InputError

# The sizes that place the offset in the two kinds of state of the first ONNX files.
_BLOCK_HISTORY_ROWS, _BLOCK_SCALARS = 258, 6
_SAMPLE_SCALARS = 4
# The first fetal monitor's rate and high-pass filter in Hz, and its hop and resampler's reach.
_CHAIN_RATE, _CHAIN_HIGHPASS, _CHAIN_HOP, _CHAIN_REACH = 250, 8, 24, 6

# Of the signal that a cleaner stored. A quiet row is within this many medians along each map.
_MIN_QUIET_ROWS, _MAX_STORED_ROWS, _QUIET_LIMIT = 64, 2**15, 4.0


def upgraded_state(state: State) -> State:
    """The state of a Separator or a FetalMonitor, from a file or a pickle of any version."""
    if "fetal_monitor_version" in state:
        return _monitor_from_1(state)
    whole = np.array(0, np.int64)
    # A pickle of version 1 has no number.
    version = int(stored_array(state, VERSION_KEY, whole)) if VERSION_KEY in state else 1
    if version > VERSION:
        raise InputError(
            f"it has version {version}, and this suresep reads up to {VERSION}. Upgrade suresep."
        )
    if version < 2:
        state = _separator_from_1(state)
    return _separator_from_2(state) if version < 3 else state


def upgraded_engine(engine: Engine, model: Model) -> Engine:
    """An engine whose steps have an offset, which came to the files together with `frozen`."""
    has_offset = not model.instantaneous or "frozen" in model.metadata.get("usage", ())
    return engine if has_offset else _WithOffset(engine, model)


def upgraded_receipt(receipt: dict[str, Any]) -> dict[str, Any]:
    """A receipt of format 1 still shows which files a study wrote, but is never current."""
    if receipt["format"] != 1:
        return receipt
    outputs = {"output": receipt.get("output"), "plot": receipt.get("plot", {})}
    return {"format": 2, "settings": receipt.get("settings"), "outputs": outputs}


def _separator_from_1(state: State) -> State:
    options = stored_table(state, "options")
    model = model_from_bytes(stored_bytes(state, "model", MAX_MODEL_BYTES))
    floats = stored_array(state, "state", np.empty(0, np.float32), MAX_MODEL_BYTES)
    unmixing = _matrix(state, "unmixing", np.float32)
    upgraded: State = state | {
        "options": table_entry(options | {"frozen": False, "channel_names": None}),
        "stage_offset": _offset_in(floats, unmixing, model),
    }
    if "blinks_removal" in state:
        upgraded["inherited_removal"] = state["blinks_removal"]
    return upgraded


def _separator_from_2(state: State) -> State:
    """The cleaner's axes become scalp maps, and its stored signal a covariance."""
    mixing = _matrix(state, "mixing", np.float32).astype(np.float64)
    rows, maps = mixing.T[:0], dict[str, Any]()
    for name, dtype in (("blinks_window", np.float64), ("eeg_history_rows", np.float32)):
        if name in state:
            rows = stored_array(state, name, rows.astype(dtype), _MAX_STORED_ROWS).astype(float)
            rows = rows - np.median(rows, axis=0) if len(rows) else rows
    if "inherited_removal" in state:  # a matrix from the sources to the blinks
        removal = stored_array(state, "inherited_removal", mixing.T)
        maps |= {"blinks": np.linalg.svd(removal)[2][:1]} if removal.any() else {}
    for kind in ("muscle", "blinks", "saccades", "heart"):
        if np.size(state.get(f"eeg_{kind}_maps", ())):
            maps[kind] = stored_array(state, f"eeg_{kind}_maps", mixing.T, len(mixing))

    # The loudest rows are not quiet EEG.
    for found in maps.values():
        if len(rows) >= _MIN_QUIET_ROWS:
            sizes = abs(rows @ found[0])
            rows = rows[sizes <= _QUIET_LIMIT * np.median(sizes)]
    quiet = rows.T @ rows / len(rows) if len(rows) >= _MIN_QUIET_ROWS else mixing @ mixing.T
    is_calibrated = maps or np.any(state.get("eeg_calibrated", False))
    cleaner = {"quiet": quiet, "maps": maps} if is_calibrated else {}
    return state | {**_header("Separator"), "cleaner": cleaner}


def _monitor_from_1(state: State) -> State:
    """The fetal cell learns from the signal that the chain had kept."""
    from suresep._engine.stream import Arguments, Stream  # which imports this module

    def number(name: str, kind: type = np.int64) -> Any:
        return stored_array(state, name, np.zeros((), kind)).item()

    if number("fetal_monitor_version") != 1:
        raise damaged_entry("fetal_monitor_version")
    channels, rate = number("n_channels"), number("sample_rate", np.float64)
    backend = stored_table(_entries_under("separator.", state), "options").get("backend", "onnx")
    stream = Stream(find_model("fetal"), Arguments(channels, None, backend, rate, None, None))
    kept = stored_array(state, "canceller.wide", np.empty((20 * _CHAIN_RATE, channels)))
    valid = stored_array(state, "canceller.valid", np.empty(kept.shape, bool))
    end, ratio = max(number("conditioner.hops"), 0) * _CHAIN_HOP, rate / _CHAIN_RATE
    position = number("conditioner.n_waiting") + (end and int((end - 1 + _CHAIN_REACH) * ratio) + 1)

    # Undo the high-pass filter, down to 1 Hz, and go back to the input's rate and offset.
    length = 2 * len(kept)
    hz = np.fft.rfftfreq(length, 1 / _CHAIN_RATE)[:, None]
    s = 1j * np.tan(np.pi * hz / _CHAIN_RATE) / np.tan(np.pi * _CHAIN_HIGHPASS / _CHAIN_RATE)
    inverse = (s * s + np.sqrt(2) * s + 1) / (s + 1 / _CHAIN_HIGHPASS) ** 2
    fine = 16 * np.fft.irfft(np.fft.rfft(kept, length, 0) * inverse, 16 * length, 0)
    rows = np.arange(max(position - int(len(kept) * ratio), 0), position)
    times = rows / ratio - (end - len(kept))
    at = np.rint(16 * times).astype(int).clip(0, 16 * len(kept) - 1)
    offset = stored_array(state, "conditioner.offset", kept[0])
    x = np.where(valid[at // 16], fine[at] + offset, np.nan)

    # The newest rows were kept raw. A short gap before them hides the step between the two.
    span = np.empty((math.ceil((_CHAIN_HOP + 2 * _CHAIN_REACH) * ratio) + 1, channels))
    recent, waiting = (stored_array(state, f"conditioner.{n}", span) for n in ("recent", "waiting"))
    missing = stored_array(state, "conditioner.missing", span.astype(bool))
    recent = np.where(missing, np.nan, recent + offset)
    recent[: math.ceil(2 * ratio)] = np.nan
    raw = np.vstack([recent, waiting[: number("conditioner.n_waiting")]])
    stream.separate(np.vstack([x[: -len(raw)], raw[len(raw) - min(len(x), len(raw)) :]]))
    position = np.array(position, np.int64)
    return {**_header("FetalMonitor"), "position": position, "stream": stream.state()}


def _header(kind: str) -> State:
    return {VERSION_KEY: np.array(VERSION, np.int64), "owner": table_entry({"kind": kind})}


def _entries_under(prefix: str, state: State) -> State:
    return {name.removeprefix(prefix): state[name] for name in state if name.startswith(prefix)}


def _matrix(state: State, name: str, kind: type[np.floating[Any]]) -> Any:
    return stored_array(state, name, np.empty((*np.shape(state.get(name, 0)), 0, 0)[:2], kind))


def _offset_in(state: Floats, unmixing: Floats, model: Model) -> Floats:
    sources, channels = unmixing.shape
    if model.metadata.get("samples_per_layer", 1) == 1:
        start = 2 * channels + _SAMPLE_SCALARS  # after each channel's last value and its repeats
    else:  # after the history, both matrices and the bad channels
        start = (_BLOCK_HISTORY_ROWS + 2 * sources + 1) * channels + _BLOCK_SCALARS
    return state[FILTER_ROWS * channels + start :][:channels]


class _WithOffset:
    def __init__(self, engine: Engine, model: Model) -> None:
        self._engine, self._model = engine, model

    def run(self, x: Floats, state: Floats, exclude: Floats, frozen: bool = False) -> Step:
        step = self._engine.run(x, state, exclude, frozen)
        if step.offset is not None:
            return step
        return step._replace(offset=_offset_in(step.next_state, step.unmixing, self._model))
