"""Find mains hum and its harmonics, and remove them with narrow causal filters.

The notch for a line at w radians a sample has its zeros at exp(±iw), its poles at r exp(±iw),
and a gain of 1 at DC. It runs twice over, which flattens its bottom, so that it survives a
wandering frequency or amplitude.
"""

from typing import NamedTuple

import numpy as np

from suresep._eeg.signals import TINY, one_pole
from suresep._eeg.stored import Stored
from suresep._engine.checks import Doubles

MAINS = (50.0, 60.0)
HARMONICS = 20
FOLDED_HARMONICS = 4  # up to this one, an amplifier may let a harmonic fold under half the rate
LOWEST_LINE = 35.0  # Hz. A harmonic that folds lower is left, as the brain's rhythms are there
NEIGHBOURS = (-6.0, -4.0, 4.0, 6.0)  # Hz from a line
WIDTH = 1.5  # Hz, of each notch
REPEATS = 2
LEAST_SECONDS, MEMORY_S = 3, 10
# A line's power over its neighbours', from which it is removed when asked, and is strong.
VISIBLE, STRONG = 3.0, 100.0
# From this share of the channels' power, the gates are shown the signal without it, asked or not.
DISTURBING_SHARE = 0.15


class Hum(NamedTuple):
    hertz: float
    decibels: float  # of its strongest line, over the neighbouring frequencies


class HumMeter(Stored):
    """Averages, a second at a time, how far each line stands above its neighbours."""

    FIXED = ("_power", "_share", "_turn", "_previous", "_seconds")

    def __init__(self, n_channels: int, rate: float, length: int) -> None:
        self._rate, self._length = rate, length
        self._power = np.zeros((2, len(MAINS), HARMONICS, n_channels))  # at and beside each line
        self._share = np.zeros((len(MAINS), HARMONICS))
        self._turn = np.zeros(len(MAINS), complex)  # of each fundamental, from second to second
        self._previous = np.zeros((len(MAINS), n_channels), complex)
        self._seconds = 0
        self._nominal = self._folded(np.outer(MAINS, np.arange(1, HARMONICS + 1)))

    def add(self, second: Doubles) -> None:
        window = np.hanning(len(second) + 2)[1:-1, None]
        spectrum = np.fft.fft(second * window, axis=0)

        def at(hertz: Doubles) -> np.ndarray:
            return spectrum[np.rint(hertz * len(second) / self._rate).astype(int) % len(second)]

        beside = np.mean([abs(at(self._nominal + step)) ** 2 for step in NEIGHBOURS], axis=0)
        power = np.stack([abs(at(self._nominal)) ** 2, beside])
        share = (2 * power[0] / ((abs(spectrum) ** 2).sum(axis=0) + TINY)).mean(axis=-1)
        # Each second counts alike, so that one loud second cannot hide the hum or fake it.
        power /= power.sum(axis=0) + TINY
        now = at(np.array(MAINS))
        turn = (now * self._previous.conj()).sum(axis=1)
        self._seconds = min(self._seconds + 1, MEMORY_S)
        self._power += (power - self._power) / self._seconds
        self._share += (share - self._share) / self._seconds
        self._turn += (turn / (abs(turn) + TINY) - self._turn) / self._seconds
        self._previous = now

    def rewind(self) -> None:
        self._previous = 0 * self._previous

    def ratios(self) -> tuple[float, Doubles]:
        """The likelier mains frequency, and each harmonic's power over its neighbours'."""
        ratios = np.sqrt(((self._power[0] / (self._power[1] + 1e-9)) ** 2).mean(axis=-1))
        order = np.arange(1, HARMONICS + 1)
        direct = np.outer(MAINS, order) < self._rate / 2
        ratios *= (direct | (order <= FOLDED_HARMONICS)) & (self._nominal >= LOWEST_LINE)
        ratios *= self._nominal < self._rate / 2 - WIDTH
        # The second harmonic counts, as a notch may have taken the first.
        which = int(ratios[:, :2].max(axis=1).argmax())
        return MAINS[which], ratios[which]

    @property
    def strong(self) -> Hum | None:
        hertz, ratios = self.ratios()
        ratio = ratios[:2].max()
        enough = self._seconds >= LEAST_SECONDS and ratio >= STRONG
        return Hum(hertz, 10 * np.log10(ratio)) if enough else None

    def lines(self, faint_too: bool) -> Doubles:
        """The frequency in Hz of each harmonic, or 0 where there is none to remove."""
        mains, ratios = self.ratios()
        seen = ratios > max(VISIBLE, STRONG / max(self._seconds, 1) ** 2)  # a few seconds mislead
        seen &= faint_too or self._share[MAINS.index(mains), seen].sum() >= DISTURBING_SHARE
        seconds, turn = self._length / self._rate, self._turn[MAINS.index(mains)]
        if abs(turn) > 0.5:
            mains += np.angle(turn * np.exp(-2j * np.pi * mains * seconds)) / (2 * np.pi * seconds)
        return (
            self._folded(mains * np.arange(1, HARMONICS + 1, dtype=np.float64))
            * seen
            * seen[:2].any()
        )

    def _folded(self, hertz: Doubles) -> Doubles:
        return abs(hertz - self._rate * np.rint(hertz / self._rate))


class HumFilter(Stored):
    FIXED = ("lines", "_resonators")

    def __init__(self, n_channels: int, rate: float) -> None:
        self._rate = rate
        self.lines = np.zeros(HARMONICS)
        self._resonators = np.zeros((HARMONICS, REPEATS, n_channels), complex)

    def without_hum(self, x: Doubles) -> Doubles:
        for line in np.flatnonzero(self.lines):
            turn = np.exp(2j * np.pi * self.lines[line] / self._rate)
            pole = np.exp(-np.pi * WIDTH / self._rate) * turn
            # In partial fractions, the notch is gain (1/r² + 2 Re(residue / (1 - pole/z))).
            residue = (1 - turn / pole) * (1 - 1 / (turn * pole)) / (1 - pole.conjugate() / pole)
            gain = abs((1 - pole) / (1 - turn)) ** 2
            for state in self._resonators[line]:
                z = one_pole(x, pole, state)
                state[:] = z[-1]
                x = gain * (x / abs(pole) ** 2 + 2 * (residue * z).real)
        return x

    def tune(self, lines: Doubles, recent: Doubles) -> None:
        """A line that is new settles on the `recent` rows first."""
        changed = not np.array_equal(lines > 0, self.lines > 0)
        self.lines = lines
        if changed:
            self._resonators[:] = 0
            self.without_hum(recent)
