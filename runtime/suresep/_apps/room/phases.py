"""The short-time phases that show delays between microphones, whatever the sound's spectrum."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from suresep._support.sampling import Array

Phases = NDArray[np.complex128]


def short_time_phases(
    x: Array, rate: float, seconds: float, overlap: int, top_hertz: float
) -> tuple[Phases, Array]:
    """Return the phases (T, M, F) of x (n, M), and the microphones' mean power (T, F).

    A frame lasts `seconds`, and `overlap` frames cover each sample.
    """
    length = round(seconds * rate)
    frames = sliding_window_view(x, length, axis=0)[:: length // overlap]
    spectra = np.fft.rfft(frames * np.hanning(length))[..., : round(top_hertz * seconds)]
    size = abs(spectra)
    return spectra / size.clip(np.finfo(float).tiny), (size**2).mean(1)
