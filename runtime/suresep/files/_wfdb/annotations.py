"""The annotation files beside a WFDB record. wfdb's own reader never returns from some of them."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

from suresep._support.extras import require
from suresep.files._contents import Annotation, check_loadable, sibling

_ANNOTATORS = ("atr", "qrs", "fqrs", "apn", "st", "arousal")
_COMMENT, _SKIP, _AUX = 22, 59, 63  # the codes between the last two describe an annotation


def annotations(header: Path, rate: float) -> Iterator[Annotation]:
    """Each text is a note, or else a symbol. Any annotator but the reference is named before it."""
    labels = require("wfdb.io.annotation", "files", "Reading WFDB").ann_labels
    symbols = {label.label_store: label.symbol for label in labels}
    for annotator in _ANNOTATORS:
        if not (path := sibling(header, f"{header.stem}.{annotator}")):
            continue
        check_loadable(path.stat().st_size)
        prefix, ticks = "" if annotator == "atr" else f"{annotator} ", rate
        for time, code, note in _entries(path.read_bytes()):
            if stated := re.match(r"## time resolution: (\d+\.?\d*)", note):
                ticks = float(stated[1]) or rate
            elif code and not (code == _COMMENT and time == 0 and note.startswith("## ")):
                yield Annotation(time / ticks, 0.0, prefix + (note or symbols.get(code, str(code))))


def _entries(raw: bytes) -> list[tuple[int, int, str]]:
    """The MIT format: 16-bit words, each a 6-bit code above the 10-bit time since the last."""
    entries: list[tuple[int, int, str]] = []
    at = time = 0
    while word := int.from_bytes(raw[at : at + 2], "little"):
        code, value = divmod(word, 1024)
        at += 2
        if code == _SKIP:
            high, low = struct.unpack_from("<hH", raw, at)
            time, at = time + (high << 16) + low, at + 4
        elif code == _AUX:
            note = raw[at : at + value].decode("latin-1").strip("\0 ")
            entries[-1] = (*entries[-1][:2], note)
            at += value + value % 2
        elif code < _SKIP:
            time += value
            entries.append((time, code, ""))
    return entries
