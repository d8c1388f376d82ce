"""The most likely train of beats in each of several traces of evidence.

A state is (time t of a beat, interval r before it). With e the evidence,

    score[t, r] = e[t] - rarity(r) + max over q of (score[t - r, q] - change(q, r))
    change(q, r) = min(STEADY d, UNSTEADY d + UNSTEADY_COST, LEAP),  d = |log r - log q|

Each piece of `change` is linear in log r, so the maximum takes running maxima and not a table.
"""

import numpy as np

from suresep._fetal.stage import HOP, Floats, Integers, Stage

SLOT = 2  # samples to a step of the search
INTERVALS = np.arange(25, 151)  # in slots: 300 to 50 beats a minute
STEADY = 80.0  # most fetal hearts change by a percent or two a beat
UNSTEADY, UNSTEADY_COST = 20.0, 2.5  # and some by ten
LEAP = 8.0  # the most that a change of interval costs, so that a lost rhythm is found again
OVERDUE = 3  # slots by which the next beat may be late before a path must have taken it
# Rarity grows from 0 to 1 between these distances in log from 139 beats a minute. Without it a
# weak rhythm is easily followed at half its rate.
USUAL_INTERVAL, RARITY_RAMP = 54, (0.15, 0.45)
DEPTH = 24 * HOP  # samples that a path can be followed back

_LOG = np.log(INTERVALS).astype(np.float32)
_DISTANCE = np.abs(_LOG - _LOG[:, None])
_CHANGE = np.minimum(np.minimum(STEADY * _DISTANCE, UNSTEADY * _DISTANCE + UNSTEADY_COST), LEAP)
_RARITY = np.interp(np.abs(np.log(INTERVALS / USUAL_INTERVAL)), RARITY_RAMP, (0, 1)).astype("f4")
_AGES = np.arange(1, INTERVALS[-1] + 1)
_CAN_END = np.where(_AGES[:, None] <= INTERVALS + OVERDUE, 0, -np.inf).astype(np.float32)
_SLOTS, _COLUMNS = np.arange(HOP // SLOT)[:, None], np.arange(len(INTERVALS))
_AHEAD = 14 * HOP // SLOT  # holds a hop and the longest interval


class Viterbi(Stage):
    def __init__(self, n_traces: int) -> None:
        self.now = 0  # in slots. Both tables are rings over time
        self.scores = np.zeros((DEPTH // SLOT, n_traces, len(INTERVALS)), np.float32)
        # The maximum above, filed under the time t at which it will be needed.
        self.arrivals = np.zeros((_AHEAD, n_traces, len(INTERVALS)), np.float32)

    def step(self, evidence: Floats) -> None:
        """Take a hop of evidence, shaped (HOP, traces)."""
        evidence = np.maximum(evidence[::SLOT], evidence[1::SLOT]).astype(np.float32)
        due, row = self.now % _AHEAD, self.now % len(self.scores)
        scores = self.arrivals[due : due + len(evidence)] + evidence[:, :, None] - _RARITY
        self.scores[row : row + len(evidence)] = scores
        best = np.maximum(_spread(scores, STEADY), _spread(scores, UNSTEADY) - UNSTEADY_COST)
        best = np.maximum(best, scores.max(axis=2, keepdims=True) - LEAP)
        self.arrivals[(due + _SLOTS + INTERVALS) % _AHEAD, :, _COLUMNS] = best.transpose(0, 2, 1)
        self.now += len(evidence)

    def path(self, trace: int) -> Integers:
        """The best train's beats in the last DEPTH samples, as the first sample of each slot."""
        scores = self.scores[:, trace]
        age, state = divmod(int(self._endings(scores).argmax()), len(INTERVALS))
        time, beats = self.now - 1 - age, []
        while time >= max(self.now - len(scores), 0):
            beats.append(SLOT * time)
            time -= int(INTERVALS[state])
            state = int((scores[time % len(scores)] - _CHANGE[state]).argmax())
        return np.array(beats[::-1], int)

    def take_gains(self) -> Floats:
        """What each best train has gained since the last call. Scores so stay near zero."""
        gains = np.array([self._endings(scores).max() for scores in self.scores.swapaxes(0, 1)])
        self.scores -= gains[:, None]
        self.arrivals -= gains[:, None]
        return gains

    def _endings(self, scores: Floats) -> Floats:
        return scores[(self.now - _AGES) % len(scores)] + _CAN_END


def _spread(scores: Floats, slope: float) -> Floats:
    """For each r, the maximum over q of scores[q] - slope |log r - log q|."""
    cost = slope * _LOG
    slower = np.maximum.accumulate(scores + cost, axis=2) - cost
    faster = np.maximum.accumulate((scores - cost)[..., ::-1], axis=2)[..., ::-1] + cost
    return np.maximum(slower, faster)
