"""Copy an EDF or BDF file, as either, with new samples in some of its signals."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from suresep._support.text import listing
from suresep.files._contents import Block
from suresep.files._edf.layout import KINDS, VERSIONS, Fields, Layout, read_layout
from suresep.files._edf.samples import Bytes, digital, fits_samples, packed, physical, unpacked
from suresep.files.writers.edf_fields import covering_range

_STEPS = 65535  # of EDF


class Template:
    """Within one format, every byte that is not replaced is copied as it is."""

    def __init__(self, path: Path, positions: list[int], sample_bytes: int) -> None:
        self.notes: list[str] = []
        self._path = path
        self._old = old = read_layout(path)
        self._new = Layout(dict(old.fields), [dict(signal) for signal in old.signals])
        self._replaced = [old.ordinary[position] for position in positions]
        self._annotations = set(range(len(old.signals))) - set(old.ordinary)
        self._recodings: dict[int, Callable[[Block], Block]] = {}
        if sample_bytes != old.sample_bytes:
            self._change_format(sample_bytes)

    @property
    def replaced_signals(self) -> list[Fields]:
        """Their fields, which the caller may change before the copy."""
        return [self._new.signals[at] for at in self._replaced]

    @property
    def rate(self) -> float:
        duration = float(self._old.fields["duration"].replace(",", "."))
        return int(self.replaced_signals[0]["samples"]) / duration

    def copy(self, file: BinaryIO, next_records: Callable[[int], list[Bytes]]) -> None:
        file.write(self._new.header(self._old.n_records))
        for records in self._old.records(self._path):
            fresh = dict(zip(self._replaced, next_records(len(records)), strict=True))
            parts = [
                fresh[at] if at in fresh else self._carried(at, part)
                for at, part in enumerate(self._old.split(records))
            ]
            file.write(np.hstack(parts).tobytes())

    def _carried(self, at: int, part: Bytes) -> Bytes:
        old_bytes, new_bytes = self._old.sample_bytes, self._new.sample_bytes
        if old_bytes == new_bytes:
            return part
        if at in self._annotations:
            return np.pad(part, ((0, 0), (0, -part.shape[1] % new_bytes)))
        steps = unpacked(part, old_bytes)
        if at in self._recodings:
            steps = self._recodings[at](steps)
        return packed(steps, new_bytes).reshape(len(part), -1)

    def _change_format(self, sample_bytes: int) -> None:
        old, new, kind = self._old, self._new, KINDS[sample_bytes]
        is_plus = old.fields["reserved"][3:5] in ("+C", "+D")
        new.fields["version"] = VERSIONS[sample_bytes]
        new.fields["reserved"] = kind + old.fields["reserved"][3:] if is_plus else ""
        for at in self._annotations:
            new.signals[at] |= covering_range(-1, 1, sample_bytes)
            new.signals[at]["label"] = f"{kind} Annotations"
            new.signals[at]["samples"] = str(math.ceil(old.signal_bytes[at] / sample_bytes))
        untouched = [at for at in old.ordinary if at not in self._replaced]
        if too_wide := [at for at in untouched if not fits_samples(old.signals[at], sample_bytes)]:
            for at, (low, high) in self._extremes(too_wide).items():
                self._narrow(at, low, high)
            labels = listing([old.signals[at]["label"] for at in too_wide])
            self.notes.append(f"Cut {labels} from 24 bits to 16. Write BDF to keep them intact.")

    def _narrow(self, at: int, low: float, high: float) -> None:
        old, new = self._old.signals[at], self._new.signals[at]
        if old["label"].lower() == "status":
            # BioSemi's triggers are the low 16 bits. The rest describe the amplifier.
            new |= covering_range(0, _STEPS, 2)
            self._recodings[at] = lambda steps: digital(new, steps % (_STEPS + 1))
        else:
            # The old step is kept where it can be, so that event codes stay whole numbers.
            ends = physical(old, np.array([low, max(high, low + _STEPS)]))
            least, most = sorted(float(f"{end:.12g}") for end in ends)
            new |= covering_range(least, most, 2)
            self._recodings[at] = lambda steps: digital(new, physical(old, steps))

    def _extremes(self, signals: list[int]) -> dict[int, tuple[float, float]]:
        extremes = dict.fromkeys(signals, (math.inf, -math.inf))
        for records in self._old.records(self._path):
            parts = self._old.split(records)
            for at, (low, high) in extremes.items():
                steps = unpacked(parts[at], self._old.sample_bytes)
                extremes[at] = min(low, steps.min()), max(high, steps.max())
        return extremes
