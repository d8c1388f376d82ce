"""Whether a recording has strong mains hum, judged near its start."""

from typing import NamedTuple

import numpy as np

from suresep._eeg.baseline import LARGEST
from suresep._eeg.hum import MAINS, STRONG, HumMeter
from suresep._eeg.kinds import HIGHEST_RATE
from suresep._offline.sampling import Array, Recutter

FIRST_SECOND, LAST_SECOND = 4, 24  # a notch has settled by the first


class Hum(NamedTuple):
    hertz: float
    decibels: float  # of its strongest line, over the neighbouring frequencies


class HumWatch:
    def __init__(self, n_channels: int, rate: float | None) -> None:
        self._meter, self._seconds = None, 0
        if rate and 2 * min(MAINS) < rate <= HIGHEST_RATE:
            self._meter, self._cutter = (
                HumMeter(n_channels, rate, round(rate)),
                Recutter(round(rate)),
            )

    def add(self, block: Array) -> None:
        if self._meter and self._seconds < LAST_SECOND:
            for second in self._cutter.cut(block):
                self._seconds += 1
                if self._seconds >= FIRST_SECOND:
                    known = np.where((abs(second) < LARGEST).all(axis=0), second, 0)
                    self._meter.add(known - known.mean(axis=0))

    @property
    def strongest(self) -> Hum | None:
        if not self._meter:
            return None
        hertz, ratios = self._meter.ratios()
        ratio = ratios[:2].max()
        return Hum(hertz, 10 * np.log10(ratio)) if ratio >= STRONG else None
