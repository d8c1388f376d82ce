"""Fit names, rates and ranges into the short ASCII fields of an EDF header."""

import math
import unicodedata
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context

from suresep._support.errors import InputError
from suresep.files._edf.layout import Fields
from suresep.files._edf.samples import digital_limit

_NUMBER_WIDTH = 8
_MAX_RECORD_BYTES = 61440  # as the specification advises


def ascii_field(text: str, width: int) -> str:
    text = unicodedata.normalize("NFKD", text).replace("μ", "u")
    kept = (character for character in text if not unicodedata.combining(character))
    return "".join(character if " " <= character <= "~" else "?" for character in kept)[:width]


def number_field(value: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """As many digits as fit, rounded in the given direction."""
    for digits in range(_NUMBER_WIDTH, 0, -1):
        rounded = Context(digits, rounding).create_decimal(repr(float(value))).normalize()
        plain = format(rounded, "f")
        # Strict readers refuse exponents, so small numbers give up digits to avoid one.
        texts = [plain] if 1e-4 <= abs(value) < 1e7 else [plain, format(rounded, "E")]
        for text in texts:
            if len(text) <= _NUMBER_WIDTH:
                return text
    raise InputError(f"EDF cannot hold the number {value:g}. Write CSV or NPY.")


def covering_range(low: float, high: float, sample_bytes: int) -> Fields:
    """Range fields that use every digital step, and clip nothing from `low` to `high`."""
    if low == high:
        margin = max(1, abs(low) / 10)  # a field has too few digits for less
        low, high = low - margin, high + margin
    if not math.isfinite(2 * (high - low)):
        raise InputError("A sample is too large for EDF. Write CSV or NPY.")
    limit = digital_limit(sample_bytes)
    return {
        "physical_min": number_field(low, ROUND_FLOOR),
        "physical_max": number_field(high, ROUND_CEILING),
        "digital_min": str(-limit),
        "digital_max": str(limit - 1),
    }


def record_size(length: int, rate: float, frame_bytes: int) -> tuple[int, str]:
    """The samples in a record, and its duration.

    Best is a duration that gives the exact rate, then a size that needs no padding, then a second.
    """

    tolerance = 1e-12 if rate == round(rate, 2) else 1e-6  # the others were measured

    def cost(samples: int) -> tuple[float, bool, float]:
        seconds = samples / rate
        written = round(seconds, _NUMBER_WIDTH - 1 - len(str(int(seconds))))
        error = abs(written / seconds - 1)
        return max(error, tolerance), length % samples > 0, abs(math.log(seconds))

    most = min(_MAX_RECORD_BYTES // frame_bytes, length)
    samples = min(range(1, max(most, min(math.ceil(rate), 4096)) + 1), key=cost)
    return samples, number_field(samples / rate)
