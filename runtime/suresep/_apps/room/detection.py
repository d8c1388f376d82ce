"""Whether a recording was mixed by a room, which no single unmixing matrix can undo.

An instantaneous mixture of independent sources has real cross-spectra. Delays and echoes give them
an imaginary part, and one that lasts: it is the same in alternate stretches of the recording.
Diffuse noise has none, so only the louder frames of each bin are used.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from suresep._apps.room.phases import short_time_phases

SOUND_RATES = 8000, 384000  # Hz
MICROPHONES = 2, 8
SECONDS, FRAME_SECONDS = 12, 0.064  # of sound that are examined, and in a frame
SPEECH_BAND = 300, 3400  # Hz
STRETCH = 4  # frames
FEWEST_STRETCHES = 8
LOUD_PERCENTILE = 75
LEAST_EVIDENCE = 0.002  # rooms mostly give over 0.01, and instantaneous mixtures under 0.001
STANDARD_ERRORS = 4  # taken off, for short recordings. Neighbouring bins are not independent


def could_be_microphones(n_channels: int, rate: float) -> bool:
    is_sound = SOUND_RATES[0] <= rate <= SOUND_RATES[1]
    return is_sound and MICROPHONES[0] <= n_channels <= MICROPHONES[1]


def is_room(chunks: Iterable[NDArray[np.float64]], n_channels: int, rate: float | None) -> bool:
    """Whether the start of a recording sounds like microphones in a room."""
    if not (rate and could_be_microphones(n_channels, rate)):
        return False
    sound = _first_sound(chunks, n_channels, round(SECONDS * rate))
    return lasting_imaginary_coherence(sound, rate) >= LEAST_EVIDENCE


def _first_sound(
    chunks: Iterable[NDArray[np.float64]], n_channels: int, rows: int
) -> NDArray[np.float64]:
    kept, count = [np.empty((0, n_channels))], 0
    for chunk in chunks:
        if count or chunk.any():
            kept.append(chunk[: rows - count])
            count += len(kept[-1])
        if count == rows:
            break
    return np.nan_to_num(np.concatenate(kept), posinf=0, neginf=0)


def lasting_imaginary_coherence(x: NDArray[np.float64], rate: float) -> float:
    """A lower bound on its mean square over bins and pairs of channels."""
    if len(x) < FEWEST_STRETCHES * STRETCH * round(FRAME_SECONDS * rate):
        return 0.0
    low, high = SPEECH_BAND
    phases, power = short_time_phases(x, rate, FRAME_SECONDS, 1, high)
    loud = power > np.percentile(power, LOUD_PERCENTILE, axis=0)
    is_odd = np.arange(len(loud))[:, None] // STRETCH % 2 == 1
    even, odd = (
        np.einsum(
            "tif,tjf->fij", phases * (half / half.sum(0).clip(1))[:, None], phases.conj()
        ).imag
        for half in (loud & ~is_odd, loud & is_odd)
    )
    squares = (even * odd)[round(low * FRAME_SECONDS) :, ~np.eye(x.shape[1], dtype=bool)].mean(1)
    return float(squares.mean() - STANDARD_ERRORS * squares.std() / np.sqrt(len(squares)))
