"""Start a second pass from a state that fits the recording's start.

That is the state at the end of the first pass, unless the mixing changed on the way.
"""

from suresep._engine.cascade import Cascade
from suresep._engine.state_file import State
from suresep._separator import Status
from suresep._support.sampling import EvenSample

STATES_KEPT = 8


class Opening:
    def __init__(self, cascade: Cascade) -> None:
        self._cascade, self._converged = cascade, EvenSample[State](STATES_KEPT)
        self._before_change: State | None = None

    def note(self, status: Status) -> None:
        """Call this after each block of the first pass."""
        states = self._converged.items
        if self._before_change:
            return
        if status.changed and states:
            # A change is flagged some time after it began, so the latest states are spoiled.
            self._before_change = states[len(states) // 2]
        elif status.converged:
            self._converged.add(self._cascade.state())

    def restore(self) -> None:
        """Call this before the second pass."""
        if self._before_change:
            self._cascade.restore(self._before_change, frozen=False)
            self._cascade.rewind()
