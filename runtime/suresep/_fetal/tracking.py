"""Follow a train of beats in every trace, and propose the beats of the best one.

A track's merit is the score that it gains a second, over the last eight or so. A track that
keeps step with the mother loses its merit, since it is what is left of her.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from suresep._fetal import dsp, evidence, fetal_qrs, viterbi
from suresep._fetal.stage import HOP, LONG_AGO, RATE, Floats, Integers, Stage, push

CHOICE = 10 * HOP  # how often the best track is chosen
MERIT_GAIN = 0.12  # a choice
# Merit is at most a multiple of a quicker average, plus a margin, so that it falls when beats end.
QUICK_GAIN, QUICK_MULTIPLE, QUICK_MARGIN = 0.5, 2.0, 0.5
# With less merit the matched filter's track is not chosen: it would teach the filter its errors.
LEAST_MATCHED_MERIT = 2.0
SOONEST, LATEST = 102, 136  # a beat is proposed at an age between these
SHORTEST_INTERVAL = 44
UNSETTLED = 60  # the newest stretch of a path, which is not learned from
LOCK_SPAN = 8 * RATE  # over which a track is compared with the mother's beats
LOCK_REACH, LOCK_TOLERANCE = 190, 15
LOCK_RAMP = 0.4, 0.9  # the share of beats at one distance from hers: harmless, and all hers


class Proposal(NamedTuple):
    time: int
    merit: float
    evidence: float
    following: float  # the evidence for the beat after it, or -inf if that is not yet in sight
    level: float  # the mean evidence for the track's latest beats
    between: float  # and for more beats between them


class Tracker(Stage):
    """Its times are those of the evidence, which runs evidence.DELAY behind the sources."""

    def __init__(self, n_traces: int) -> None:
        self.now = 0
        self.search = viterbi.Viterbi(n_traces)
        self.evidence = np.zeros((viterbi.DEPTH, n_traces))
        self.marks = np.zeros((fetal_qrs.HISTORY, n_traces), bool)  # each track's beats
        self.gains, self.quick_gains = np.zeros((2, n_traces))
        self.best, self.merit, self.interval = 0, 0.0, 0.0
        self.last_proposal = LONG_AGO

    def step(self, new_evidence: Floats) -> None:
        push(self.evidence, new_evidence)
        self.search.step(new_evidence)
        self.now += HOP

    def choose(self, maternal_beats: Floats) -> Integers:
        """Every CHOICE samples: choose the best track, and return the beats to learn from."""
        gains = np.maximum(self.search.take_gains() * RATE / CHOICE, 0)
        gains *= self.now > CHOICE  # the first beats are free to fall anywhere, and prove nothing
        weight = 1 - (1 - MERIT_GAIN) ** (self.now // CHOICE)
        self.quick_gains += (gains - self.quick_gains) * QUICK_GAIN
        self.gains += (gains - self.gains) * MERIT_GAIN / weight
        self.gains = np.minimum(self.gains, QUICK_MULTIPLE * self.quick_gains + QUICK_MARGIN)
        push(self.marks, np.zeros((CHOICE, len(gains)), bool))
        self.marks[-viterbi.DEPTH :] = False
        merits = self.gains.copy()
        for trace in range(len(merits)):
            self.marks[self._path(trace) - self.now, trace] = True
            merits[trace] *= 1 - _lock(self._beats(trace, LOCK_SPAN), maternal_beats)
        merits[-1] *= merits[-1] > LEAST_MATCHED_MERIT
        self.best, self.merit = int(merits.argmax()), float(merits.max())
        beats = self._beats(self.best, len(self.marks))
        self.interval = float(dsp.median(np.diff(beats[-6:]))) if len(beats) > 1 else 0.0
        return beats[(beats < self.now - UNSETTLED) & (gains[self.best] > 0)]

    def proposals(self) -> Iterator[Proposal]:
        if self.now - SOONEST - self.last_proposal < SHORTEST_INTERVAL:
            return
        path = self._path(self.best)
        rows, trace = path - self.now, self.evidence[:, self.best]
        for at, time in enumerate(path.tolist()):
            is_due = SOONEST <= self.now - time <= LATEST
            if is_due and time - self.last_proposal >= SHORTEST_INTERVAL:
                self.last_proposal, own = time, trace[rows]
                yield Proposal(
                    time - evidence.DELAY,
                    self.merit,
                    evidence=float(own[at]),
                    following=float(own[at + 1 :].max(initial=-np.inf)),
                    level=float(own.mean()),
                    between=_between(trace, rows),
                )

    def _path(self, trace: int) -> Integers:
        slots = self.search.path(trace)
        column = self.evidence[:, trace]
        return slots + (column[slots + 1 - self.now] > column[slots - self.now])

    def _beats(self, trace: int, span: int) -> Integers:
        return np.flatnonzero(self.marks[-span:, trace]) + self.now - span - evidence.DELAY


def _lock(beats: Integers, maternal_beats: Floats) -> float:
    """From 0 to 1: how far these beats keep one distance from the mother's."""
    offsets = (beats[:, None] - maternal_beats).ravel()
    offsets = np.sort(offsets[np.abs(offsets) < LOCK_REACH])
    counts = np.searchsorted(offsets, offsets + LOCK_TOLERANCE) - np.arange(len(offsets))
    return float(np.interp(counts.max(initial=0) / (len(beats) + 1), LOCK_RAMP, (0, 1)))


def _between(trace: Floats, beats: Integers) -> float:
    """The mean evidence at the halves of the intervals, or at their thirds if that is more."""
    if len(beats) < 2:
        return -np.inf
    places = beats[:-1, None] + np.diff(beats)[:, None] * np.array([1 / 2, 1 / 3, 2 / 3])
    half, *thirds = trace[places.astype(int)[..., None] + np.arange(-2, 3)].max(axis=2).mean(axis=0)
    return float(max(half, min(thirds)))
