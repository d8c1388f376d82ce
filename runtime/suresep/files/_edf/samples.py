"""Convert between a signal's physical values, its digital steps and their bytes."""

import numpy as np
from numpy.typing import NDArray

from suresep.files._contents import Block
from suresep.files._edf.layout import Fields, ranges

Bytes = NDArray[np.uint8]


def digital_limit(sample_bytes: int) -> int:
    return 1 << (8 * sample_bytes - 1)


def digital(signal: Fields, values: Block) -> Block:
    low, high, digital_low, digital_high = ranges(signal)
    return np.rint((values - low) / (high - low) * (digital_high - digital_low) + digital_low)


def physical(signal: Fields, steps: Block) -> Block:
    low, high, digital_low, digital_high = ranges(signal)
    return (steps - digital_low) / (digital_high - digital_low) * (high - low) + low


def fits_samples(signal: Fields, sample_bytes: int) -> bool:
    limit = digital_limit(sample_bytes)
    return all(-limit <= end < limit for end in ranges(signal)[2:])


def holds(signal: Fields, low: float, high: float, sample_bytes: int) -> bool:
    """Whether the signal's ranges, as they are, can store these values."""
    if not ranges(signal) or not fits_samples(signal, sample_bytes):
        return False
    least, most = sorted(ranges(signal)[2:])
    steps = digital(signal, np.array([low, high]))
    return bool(least <= steps.min() and steps.max() <= most)


def packed(steps: Block, sample_bytes: int) -> Bytes:
    return steps.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :sample_bytes]


def unpacked(raw: Bytes, sample_bytes: int) -> Block:
    wide = np.zeros((raw.size // sample_bytes, 4), np.uint8)
    wide[:, -sample_bytes:] = raw.reshape(-1, sample_bytes)
    return (wide.view("<i4")[:, 0] >> 8 * (4 - sample_bytes)).astype(np.float64)
