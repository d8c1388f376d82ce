"""Check that the heart that is cancelled is the mother's, and the one that is tracked is not.

Whatever is largest gets cancelled. If that is a large fetus, her own ectopic beats or footsteps,
she is left to be tracked. Width gives it away: as dsp.mean_frequency, an adult QRS mostly has 15 to
22 Hz and a fetal one 24 to 32. They overlap, so size and rate count too.
"""

from typing import Literal, NamedTuple

Heart = Literal["fetal", "maternal"]

# The fetal QRS's frequency is at least this share of the mother's. Less is asked if it is far too
# small to be hers, and more if the rates too suggest a swap: hers is the faster, and a fetal one.
LEAST_RATIO, LEAST_RATIO_IF_SMALL, LEAST_RATIO_IF_FAST = 0.8, 0.7, 1.05
SMALL = 0.1  # as a share of what is cancelled
FETAL_INTERVAL = 150  # 100 beats a minute
LOWEST_ADULT_HZ, LOWEST_FETAL_HZ, SURELY_FETAL_HZ = 13, 19, 23
LEAST_MERIT = 1.5  # her wide QRS gains little in a search for fetal ones


class Train(NamedTuple):
    frequency: float
    size: float
    interval: float


def doubted(tracked: Train, cancelled: Train, merit: float, is_locked: bool) -> set[Heart]:
    """The hearts whose beats may be something else's. The merit and the lock are the track's."""
    is_small = tracked.size < SMALL * cancelled.size
    if not (is_locked or (merit > LEAST_MERIT and not is_small)):
        return set()
    if cancelled.frequency < LOWEST_ADULT_HZ:
        return {"fetal", "maternal"} if tracked.frequency < SURELY_FETAL_HZ else set()
    is_fast = cancelled.interval < min(FETAL_INTERVAL, tracked.interval)
    least = LEAST_RATIO_IF_SMALL if is_small else LEAST_RATIO_IF_FAST if is_fast else LEAST_RATIO
    if tracked.frequency >= least * cancelled.frequency:
        return set()
    return {"fetal", "maternal"} if cancelled.frequency > LOWEST_FETAL_HZ else {"fetal"}
