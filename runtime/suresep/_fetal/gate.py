"""Decide which of the tracker's beats to report.

A tracker finds a rhythm in any noise, so each beat has to pass all of these:

- The track has merit, and its latest beats have evidence: a cumulative sum of it is above zero.
- The beat itself is there, or is a lone weak one between two that are.
- The latest beats do not all fall on the mother's. Otherwise they may be what is left of hers.
- Few of the latest beats are absent. Otherwise the track runs at a multiple of the true rate.
- There are no beats between the track's. Otherwise it runs at a fraction of the true rate.
"""

import numpy as np

from suresep._fetal import dsp
from suresep._fetal.stage import RATE, Floats, Stage, push
from suresep._fetal.tracking import Proposal

# A fetal QRS's frequency is over 20 Hz. A wider wave may be a T wave or hers, so it needs more.
FREQUENCIES_HZ, MERITS_TO_LOCK = (16, 18, 23), (12.0, 4.5, 2.0)
MERIT_TO_HOLD = 1.3
NOISE_EVIDENCE = 1.0  # a little more than a track through noise gets for a beat
SUM_TO_LOCK, LARGEST_SUM = 5.0, 8.0
# Once a heartbeat is lost, a far smaller one must be clear, until the memory of it has faded.
RELOCK_SHARE, RELOCK_MEMORY, SIZED_BEATS = 0.45, 60 * RATE, 5
CLEAR_MERIT = 5.5
SIZE_GAIN = 0.05  # a beat
RECENT_BEATS = 8
WEAK, ABSENT = 4.0, 5.0  # this far below the usual evidence
MOST_ABSENT = 2
HIDDEN_REACH = 15  # this close to the mother's R wave, a beat may have been cancelled with hers
IN_STEP_BEATS, IN_STEP_REACH, IN_STEP_SPREAD = 3, 40, 13  # so many, so near her, and so alike
MOST_BETWEEN = 0.3  # as a share of the evidence for the track's own beats
CLEAREST_EVIDENCE = 5.0


class Gate(Stage):
    def __init__(self) -> None:
        self.locked = False
        self.sum = 0.0
        self.evidence = np.zeros(RECENT_BEATS)
        self.absent = np.zeros(RECENT_BEATS, bool)
        self.offsets = np.full(IN_STEP_BEATS, float(RATE))  # from the mother's nearest beat
        self.sizes = np.zeros(SIZED_BEATS)
        self.locked_size, self.locked_at = 0.0, 0

    @property
    def quality(self) -> float:
        return float(np.clip(self.evidence.mean() / CLEAREST_EVIDENCE, 0, 1))

    def unlock(self) -> None:
        self.locked, self.sum = False, 0.0

    def passes(self, beat: Proposal, size: float, frequency: float, maternal_beats: Floats) -> bool:
        """`size` is the beat's as a share of the mother's, so that a change of gain leaves it."""
        usual = float(np.sort(self.evidence)[-MOST_ABSENT - 1])
        offsets = beat.time - maternal_beats
        push(self.offsets, [offsets[np.abs(offsets).argmin()]])
        is_hidden = abs(self.offsets[-1]) < HIDDEN_REACH
        in_step = abs(self.offsets[-1]) < IN_STEP_REACH and np.ptp(self.offsets) < IN_STEP_SPREAD
        is_there = beat.evidence > usual - WEAK or (
            self.evidence[-1] > usual - WEAK and (is_hidden or beat.following > usual - WEAK)
        )
        push(self.evidence, [beat.evidence])
        push(self.absent, [beat.evidence < usual - ABSENT])
        push(self.sizes, [size])
        self._update_lock(beat, frequency)
        return bool(
            self.locked
            and is_there
            and not in_step
            and self.absent.sum() <= MOST_ABSENT
            and beat.between < MOST_BETWEEN * beat.level
        )

    def _update_lock(self, beat: Proposal, frequency: float) -> None:
        size = float(dsp.median(self.sizes))
        remembered = self.locked_size * float(np.exp((self.locked_at - beat.time) / RELOCK_MEMORY))
        self.sum = min(max(self.sum + beat.evidence - NOISE_EVIDENCE, 0.0), LARGEST_SUM)
        if self.locked:
            self.locked = beat.merit > MERIT_TO_HOLD and self.sum > 0
        elif size >= RELOCK_SHARE * remembered or beat.merit > CLEAR_MERIT:
            least = float(np.interp(frequency, FREQUENCIES_HZ, MERITS_TO_LOCK))
            self.locked = beat.merit > least and self.sum >= SUM_TO_LOCK
        if self.locked and self.sum == LARGEST_SUM:
            self.locked_size += SIZE_GAIN * (size - self.locked_size)
            self.locked_at = beat.time
