"""One heart's rate, from the beats that were reported."""

import numpy as np

from suresep._fetal import dsp
from suresep._fetal.stage import LONG_AGO, RATE, Stage, push

INTERVALS = 5  # the rate is their median
FEWEST_AGREEING, AGREEMENT = 3, 0.25  # so many must be within this share of the median
OVERDUE = 2.0  # times the median. With no beat for this long, the rate is unknown again


class RateMeter(Stage):
    def __init__(self) -> None:
        self.beats = np.full(INTERVALS + 1, float(LONG_AGO))
        self.interval = 0.0  # the median, or 0 if the intervals do not agree

    def add(self, time: float) -> float | None:
        """Take a beat, and give the rate a minute from the one before it, if that is sure."""
        push(self.beats, [time])
        intervals = np.diff(self.beats)
        median = float(dsp.median(intervals))
        agrees = np.abs(intervals - median) < AGREEMENT * median
        self.interval = median if agrees.sum() >= FEWEST_AGREEING else 0.0
        # An interval that disagrees may hide a beat, or end in a false one.
        return 60 * RATE / float(intervals[-1]) if self.interval and agrees[-1] else None

    def rate(self, decided: float) -> float | None:
        """Beats a minute, given that all beats up to the time `decided` have been added."""
        is_current = self.interval and decided - self.beats[-1] < OVERDUE * self.interval
        return 60 * RATE / self.interval if is_current else None
