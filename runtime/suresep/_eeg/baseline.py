"""Take offsets, drift, gaps and glitches out of the cleaner's own view of the signal."""

import numpy as np

from suresep._eeg.signals import Mask, one_pole
from suresep._eeg.stored import Stored
from suresep._engine.checks import Doubles
from suresep._support.gaps import held_across_gaps

TIME_CONSTANT_S = 3.0  # long enough to leave a blink its shape
GLITCH = 1000.0  # times a channel's level. Such a sample counts as missing
OTHER_OFFSETS = 4.0  # times the level, in the median channel, after a rewind
LARGEST = 1e30


class Baseline(Stored):
    FIXED = ("_mean", "_anchor", "_last", "_unset", "_moved", "_rewound")

    def __init__(self, n_channels: int, rate: float) -> None:
        self._pole = np.exp(-1 / (TIME_CONSTANT_S * rate))
        self._mean, self._anchor, self._last = np.zeros((3, n_channels))
        self._unset = np.ones(n_channels, bool)  # the next sample sets the channel's mean
        self._moved = np.zeros(n_channels, bool)
        self._rewound = False

    def centred(self, x: Doubles, level: Doubles) -> Doubles:
        """Up to a hop of rows, less their running mean. A `level` of 0 is not yet known."""
        known = np.isfinite(x) & (abs(x) < LARGEST)
        if self._rewound:
            self._rewound = False
            far = known[0] & ~(abs(x[0] - self._mean) < OTHER_OFFSETS * level)
            self._unset |= far.mean() > 0.5
        if (new := self._unset & known.any(axis=0)).any():
            first = x[known.argmax(axis=0), np.arange(x.shape[1])]
            self._mean[new] = self._anchor[new] = self._last[new] = first[new]
            self._unset &= ~new
        known &= (level == 0) | (abs(x - self._anchor) < GLITCH * level)
        x = held_across_gaps(np.where(known, x, np.nan), self._last)
        self._moved |= (x != self._last).any(axis=0)
        # Relative to the anchor, so that a large offset costs no precision.
        mean = one_pole(
            (1 - self._pole) * (x - self._anchor), self._pole, self._mean - self._anchor
        )
        self._mean, self._last = mean[-1] + self._anchor, x[-1].copy()
        return x - self._anchor - mean

    def end_hop(self) -> Mask:
        """The channels that moved in this hop. The others start afresh, wherever they return."""
        moved, self._moved = self._moved, np.zeros_like(self._moved)
        self._anchor, self._unset = self._mean.copy(), ~moved
        return moved

    def rewind(self) -> None:
        self._rewound = True
