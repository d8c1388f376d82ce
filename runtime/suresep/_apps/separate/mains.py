"""Whether a recording has strong mains hum, judged near its start."""

from typing import NamedTuple

import numpy as np

from suresep._eeg.kinds import HIGHEST_RATE
from suresep._engine.contract import OVERRANGE
from suresep._support.sampling import Array, Recutter

MAINS = (50.0, 60.0)
FIRST_SECOND, LAST_SECOND = 4, 24  # a notch has settled by the first
MIN_SECONDS = 3
NEAR, BESIDE = np.array([-1, 0, 1]), np.array([-6, -4, 4, 6])  # in Hz from the mains
STRONG = 100.0  # the hum's power over that beside it


class Hum(NamedTuple):
    hertz: float
    decibels: float  # over the neighbouring frequencies


class HumWatch:
    def __init__(self, rate: float | None) -> None:
        is_possible = rate and 2 * min(MAINS) < rate <= HIGHEST_RATE
        self._cutter = Recutter(round(rate)) if rate and is_possible else None
        self._powers: list[Array] = []  # of each second: (mains, near and beside, channels)

    def add(self, block: Array) -> None:
        if self._cutter and len(self._powers) < LAST_SECOND:
            for second in self._cutter.cut(block):
                known = np.where((abs(second) < OVERRANGE).all(axis=0), second, 0)
                tapered = (known - known.mean(axis=0)) * np.hanning(len(known))[:, None]
                bins = (np.array(MAINS, int)[:, None] + np.r_[NEAR, BESIDE]) % len(known)
                self._powers.append(abs(np.fft.fft(tapered, axis=0)[bins]) ** 2)

    @property
    def strongest(self) -> Hum | None:
        if len(powers := self._powers[FIRST_SECOND - 1 :]) < MIN_SECONDS:
            return None
        near, beside = np.split(np.median(powers, axis=0), [len(NEAR)], axis=1)
        ratios = (near.max(axis=1) / (beside.mean(axis=1) + 1e-9 * near.max() + 1e-300)).mean(
            axis=1
        )
        which = int(ratios.argmax())
        return Hum(MAINS[which], 10 * np.log10(ratios[which])) if ratios[which] >= STRONG else None
