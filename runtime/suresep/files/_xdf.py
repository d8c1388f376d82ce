"""XDF, as LabRecorder saves LSL streams, through pyxdf."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from suresep._support.extras import require
from suresep._support.text import counted, listing
from suresep.files._clocks import rate_from_times, start_from_stamp
from suresep.files._contents import (
    Annotation,
    Block,
    Channel,
    Contents,
    FileError,
    check_listed,
    check_loadable,
    cut_short,
)
from suresep.files._devices import housekeeping, is_electrode, is_status, stream_kind
from suresep.files._matrix import in_memory, stored_blocks

_MAGIC = b"XDF:"
_RATE_TOLERANCE = 0.05  # a nominal rate further than this from the measured one gets a note
# Stamps are smoothed between gaps. A dropout that is not known as a gap would shift the markers.
_GAP_SECONDS, _GAP_SAMPLES = 0.5, 10  # a gap is longer than both


@dataclass
class _Stream:
    name: str
    kind: str
    rate: float  # nominal; 0 if irregular
    values: Any
    times: Block
    info: dict[str, Any]

    @property
    def is_markers(self) -> bool:
        is_text = isinstance(self.values, list)
        return is_text or (not self.rate and (is_status(self.kind) or is_status(self.name)))


def open_xdf(path: Path, wanted: list[object]) -> Contents:
    """The stream that `wanted` names, or else the largest of electrodes, or else the largest."""
    loaded, header, notes = _load(path)
    streams = [_stream(one) for one in loaded if len(one["time_stamps"])]
    sampled = [stream for stream in streams if not stream.is_markers]
    if not sampled:
        raise FileError("it has no stream of samples. Record or export it again.")
    names = [stream.name for stream in sampled]
    for stream in sampled:
        stream.name += f"#{stream.info['stream_id']}" * (names.count(stream.name) > 1)
    named = [stream for stream in sampled if stream.name in wanted]
    if len(named) > 1:
        raise FileError("its streams have their own clocks. Choose one at a time.")
    main = named[0] if named else max(sampled, key=_rank)
    if others := [stream.name for stream in sampled if stream is not main]:
        notes.append(
            f"Read the stream {main.name}, and not {listing(others)}. "
            "To read another, give its name to --channels."
        )
    rate = _rate(main, notes)

    def annotations() -> Iterator[Annotation]:
        for stream in (stream for stream in streams if stream.is_markers):
            onsets = _onsets(stream.times, main.times, rate or 1)
            for onset, row in zip(onsets, stream.values, strict=True):
                texts = (cell if isinstance(cell, str) else f"{cell:.15g}" for cell in row)
                yield Annotation(float(onset), 0, " ".join(texts))

    blocks = partial(stored_blocks, in_memory(main.values))
    start = start_from_stamp(_text(header["info"] if header else {}, "datetime"))
    return Contents(_channels(main, rate), blocks, notes, [], annotations, start, stream=main.name)


def _load(path: Path) -> tuple[list[dict[str, Any]], Any, list[str]]:
    pyxdf = require("pyxdf", "formats", "Reading XDF")
    size, notes = path.stat().st_size, []
    check_loadable(size)
    with path.open("rb") as file, _logged_errors() as errors:
        whole = _whole_bytes(file, size)
        file.seek(0)
        loaded, header = pyxdf.load_xdf(
            file if whole == size else io.BytesIO(file.read(whole)),
            jitter_break_threshold_seconds=_GAP_SECONDS,
            jitter_break_threshold_samples=_GAP_SAMPLES,
        )
    if errors:
        notes.append("Part of it is damaged. Left out that part, and joined the rest.")
    elif whole < size:
        notes.append(cut_short("whole chunks"))
    elif not all("footer" in stream for stream in loaded):
        notes.append("A stream has no footer, so the recording may have been cut short.")
    return loaded, header, notes


def _whole_bytes(file: Any, size: int) -> int:
    """Up to a chunk that runs past the end. Each starts with the size of its length, then that."""
    if file.read(len(_MAGIC)) != _MAGIC:
        raise FileError("it does not start as XDF does. Copy or export it again.")
    while (start := file.tell()) < size and (width := file.read(1)[0]) in (1, 4, 8):
        end = start + 1 + width + int.from_bytes(file.read(width), "little")
        if end > size:
            return start
        file.seek(end)
    return size  # pyxdf searches past a damaged chunk


@contextmanager
def _logged_errors() -> Iterator[list[logging.LogRecord]]:
    """pyxdf logs the damage that it skips, and goes on."""
    logger, handler = logging.getLogger("pyxdf"), BufferingHandler(2**31)
    handler.setLevel(logging.ERROR)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


def _children(element: Any, name: str) -> list[Any]:
    return element.get(name) or [] if isinstance(element, dict) else []


def _text(element: Any, name: str) -> str:
    return "".join(text for text in _children(element, name)[:1] if isinstance(text, str)).strip()


def _stream(loaded: dict[str, Any]) -> _Stream:
    info = loaded["info"]
    name, rate = _text(info, "name") or "stream", float(_text(info, "nominal_srate") or 0)
    return _Stream(
        name, _text(info, "type"), rate, loaded["time_series"], loaded["time_stamps"], info
    )


def _rank(stream: _Stream) -> tuple[bool, bool, bool, int]:
    is_signal = not (housekeeping(stream.kind) or housekeeping(stream.name))
    described = [Channel(_text(one, "label"), _text(one, "unit")) for one in _described(stream)]
    has_electrodes = any(map(is_electrode, [Channel("", kind=stream.kind), *described]))
    is_our_output = _text(stream.info, "source_id").startswith("suresep:")
    return is_signal, has_electrodes, not is_our_output, stream.values.size


def _described(stream: _Stream) -> list[Any]:
    return [
        channel
        for description in _children(stream.info, "desc")
        for channels in _children(description, "channels")
        for channel in _children(channels, "channel")
    ]


def _channels(stream: _Stream, rate: float | None) -> list[Channel]:
    length, width = stream.values.shape
    check_listed(width)
    return [
        Channel(
            _text(element, "label") or _text(element, "name") or f"ch{at}",
            _text(element, "unit"),
            rate,
            length,
            kind=_text(element, "type") or stream_kind(stream.kind),
        )
        for at, element in enumerate((_described(stream) + [None] * width)[:width])
    ]


def _rate(stream: _Stream, notes: list[str]) -> float | None:
    timed, remarks = rate_from_times(stream.times, "Its clock (s)")
    if not stream.rate:
        notes += ["Its stream has no fixed rate. Took the samples as evenly spaced.", *remarks]
        return timed
    longest = max(_GAP_SECONDS, _GAP_SAMPLES / stream.rate)
    if gaps := int(np.sum(np.abs(np.diff(stream.times)) > longest)):
        notes.append(f"Joined its samples across {counted(gaps, 'gap')}.")
    if timed and not math.isclose(timed, stream.rate, rel_tol=_RATE_TOLERANCE):
        notes.append(f"Took the stated {stream.rate:g} Hz, though its times give {timed:g} Hz.")
    return stream.rate


def _onsets(marks: Block, times: Block, rate: float) -> Block:
    """Among the joined samples. Before the first and after the last, the clock just runs on."""
    outside = marks - np.clip(marks, times[0], times[-1])
    return np.interp(marks, times, np.arange(len(times))) / rate + outside
