"""The blinks that a saved state of version 1 knew. They serve until blinks are learned anew.

That version kept a matrix from the sources to the blinks, and renewed it several times a second.
It holds only while the unmixing stays near what it was, so after a hop the channels take over.
"""

from typing import Self

import numpy as np

from suresep._eeg.pipeline import HOP_S
from suresep._eeg.signals import samples
from suresep._eeg.stored import Stored
from suresep._engine.checks import Doubles
from suresep._engine.state_file import Arrays, stored_array

VERSION_1_REMOVAL, PREFIX = "blinks_removal", "inherited_"


class InheritedBlinks(Stored):
    FIXED = ("_removal", "_unmixing", "_offset", "_fresh_rows")

    def __init__(self, unmixing: Doubles, offset: Doubles, rate: float) -> None:
        self._unmixing, self._offset = unmixing.astype(np.float64), offset.astype(np.float64)
        self._removal, self._fresh_rows = np.zeros(unmixing.shape), samples(HOP_S, rate)

    @classmethod
    def found_in(
        cls, arrays: Arrays, unmixing: Doubles, offset: Doubles, rate: float
    ) -> Self | None:
        blinks = cls(unmixing, offset, rate)
        if VERSION_1_REMOVAL in arrays:
            blinks._removal = stored_array(arrays, VERSION_1_REMOVAL, blinks._removal)
        elif any(name.startswith(PREFIX) for name in arrays):
            blinks.restore(PREFIX, arrays)
        return blinks if blinks._removal.any() else None

    def artefact(self, channels: Doubles, sources: Doubles) -> Doubles:
        known = np.isfinite(channels)
        y = np.where(known, channels - self._offset, 0) @ self._unmixing.T
        fresh = max(self._fresh_rows, 0)
        y[:fresh], self._fresh_rows = sources[:fresh], max(fresh - len(y), 0)
        return y @ self._removal
