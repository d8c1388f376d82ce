"""Write EDF and BDF.

The header must give each signal's range, so the samples wait in a temporary file until the last
has come. edfio would need them all in memory.
"""

import math
import tempfile
from pathlib import Path

import numpy as np

from suresep._support.errors import InputError
from suresep._support.text import counted, listing, printable
from suresep.files._contents import Block, block_rows
from suresep.files._edf.layout import FILE_FIELDS, KINDS, SIGNAL_FIELDS, VERSIONS, Fields, Layout
from suresep.files._edf.samples import Bytes, digital, holds, packed
from suresep.files.writers.base import HoldingWriter
from suresep.files.writers.edf_fields import ascii_field, covering_range, record_size
from suresep.files.writers.edf_template import Template

_UNKNOWN_ORIGIN = {
    "patient": "X X X X",
    "recording": "Startdate X X X X",
    "date": "01.01.85",
    "time": "00.00.00",
}


class EdfWriter(HoldingWriter):
    sample_bytes = 2

    def _start(self) -> None:
        self._rate = self._description.required_rate(KINDS[self.sample_bytes])
        self._low, self._high = np.full(self._width, np.inf), np.full(self._width, -np.inf)
        folder = Path(self._file.name).parent
        self._spool = self._resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115

    def _store(self, block: Block) -> None:
        self._low = np.minimum(self._low, block.min(axis=0))
        self._high = np.maximum(self._high, block.max(axis=0))
        self._spool.write(block.tobytes())

    def finish(self) -> None:
        if not self._length:
            raise InputError("There are no samples to write. Give a longer recording.")
        super().finish()
        self._spool.seek(0)
        template = self._description.template
        if (
            template
            and template.path.suffix.lower() in (".edf", ".bdf")
            and template.channel_names == self._description.channel_names
            and template.n_samples == self._length
        ):
            self._write_like(template.path, template.positions)
        else:
            self._write_new()
        self.notes = [printable(note) for note in self.notes]

    def _write_new(self) -> None:
        samples, duration = record_size(self._length, self._rate, self._width * self.sample_bytes)
        n_records = math.ceil(self._length / samples)
        fields = dict.fromkeys(FILE_FIELDS, "") | _UNKNOWN_ORIGIN
        fields |= {"version": VERSIONS[self.sample_bytes], "duration": duration}
        signals = [self._new_signal(column, samples) for column in range(self._width)]
        self._note_changes(signals, samples / float(duration), n_records * samples - self._length)
        self._file.write(Layout(fields, signals).header(n_records))
        step = max(1, block_rows(self._width) // samples)
        for start in range(0, n_records, step):
            parts = self._next_records(signals, min(step, n_records - start))
            self._file.write(np.hstack(parts).tobytes())

    def _new_signal(self, column: int, samples: int) -> Fields:
        label = ascii_field(self._description.channel_names[column], SIGNAL_FIELDS["label"])
        return {
            **dict.fromkeys(SIGNAL_FIELDS, ""),
            **self._covering(column),
            "label": label.replace("DF Annotations", "DF_Annotations"),
            "unit": ascii_field(self._description.units[column], SIGNAL_FIELDS["unit"]),
            "samples": str(samples),
        }

    def _note_changes(self, signals: list[Fields], rate: float, padding: int) -> None:
        names = zip(self._description.channel_names, signals, strict=True)
        if renamed := [signal["label"] for name, signal in names if signal["label"] != name]:
            self.notes.append(f"Labels have 16 ASCII characters, so wrote {listing(renamed)}.")
        if not math.isclose(rate, self._rate, rel_tol=1e-6):
            self.notes.append(f"The header cannot hold {self._rate:.9g} Hz, so has {rate:.9g} Hz.")
        if padding:
            self.notes.append(
                f"Repeated the last sample {counted(padding, 'time')}, to end a record."
            )

    def _write_like(self, path: Path, positions: list[int]) -> None:
        """Copy the template, with new samples in the signals at `positions`."""
        template = Template(path, positions, self.sample_bytes)
        signals = template.replaced_signals
        changed = []
        for column, signal in enumerate(signals):
            # A signal keeps its range if it can, so that unchanged samples stay bit for bit.
            if not holds(signal, self._low[column], self._high[column], self.sample_bytes):
                signal |= self._covering(column)
                changed.append(self._description.channel_names[column])
        self.notes += template.notes
        if changed:
            self.notes.append(f"Gave {listing(changed)} a new range, so that nothing is clipped.")
        if not math.isclose(template.rate, self._rate, rel_tol=1e-4):
            self.notes.append(f"Kept the input's {template.rate:g} Hz, which its annotations use.")
        template.copy(self._file, lambda count: self._next_records(signals, count))

    def _covering(self, column: int) -> Fields:
        return covering_range(self._low[column], self._high[column], self.sample_bytes)

    def _next_records(self, signals: list[Fields], count: int) -> list[Bytes]:
        """Each signal's bytes for the next `count` records, a record to a row."""
        rows = count * int(signals[0]["samples"])
        block = np.frombuffer(self._spool.read(8 * rows * self._width)).reshape(-1, self._width)
        block = np.pad(block, ((0, rows - len(block)), (0, 0)), mode="edge")
        return [
            packed(digital(signal, values), self.sample_bytes).reshape(count, -1)
            for signal, values in zip(signals, block.T, strict=True)
        ]


class BdfWriter(EdfWriter):
    sample_bytes = 3
