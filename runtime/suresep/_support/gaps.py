"""Bridge missing samples, for the steps that cannot carry a NaN."""

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]


def held_across_gaps(rows: Doubles, last: Doubles) -> Doubles:
    """`rows` with each missing value replaced by the one before it, which may be in `last`."""
    if np.isfinite(rows).all():
        return rows
    rows = np.vstack([last, rows])
    latest = np.maximum.accumulate(np.isfinite(rows) * np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, latest, 0)[1:]
