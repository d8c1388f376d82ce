"""Find the eye blinks in the sources, causally and with no channel names.

A blink is a gentle pulse of a few tenths of a second, far above the signal's usual size, that
comes after a quiet spell and has the same channel weights each time. Heartbeats fail the quiet
spell, spikes and muscle are too rough, an electrode's pops stay in one channel, and a one-off
movement does not repeat.

All evidence is kept in channel space, so it stays valid while the sources turn and reorder.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._eeg.pulses import PulseFinder
from suresep._engine.checks import Doubles
from suresep._engine.contract import Settings, Step
from suresep._engine.state_file import Arrays, stored_array
from suresep._support.errors import InputError
from suresep._support.gaps import held_across_gaps

LOWEST_RATE, HIGHEST_RATE = 30.0, 200_000.0
WORKING_RATE = 125  # faster streams are averaged down to between this and twice this

USUAL_ROWS = 256  # at two a hop, the usual size is taken over the last half minute
KEPT_PULSES = 24
EPISODE_HOPS = 4  # pulses closer than this are one event, and the tallest stands for it

# How many times its usual size a pulse must be, in a channel or in a source, to be looked at.
TALL_IN_CHANNEL, TALL_IN_SOURCE = 18.0, 44.0
SAME_WEIGHTS = 0.8  # the cosine between two blinks' channel weights
LEAST_CLARITY = 10.0  # the blink's size over the sources' backgrounds, or it is left alone
LEAST_SHARE = 0.2  # of the clearest source's squared clarity, for another to count as ocular
MOST_RISE = 2.5
LEAST_SPREAD = 0.2  # a blink reaches a second channel with this share of its size; a pop does not

_LARGEST = 1e30


class BlinkPicker:
    """Watches the raw channels, and keeps `picked` and `removal` up to date."""

    def __init__(self, settings: Settings, sample_rate: float | None) -> None:
        if sample_rate is None:
            raise InputError(
                'exclude="blinks" knows blinks by their length, so it needs the sample rate. '
                "Give sample_rate (--rate on the command line)."
            )
        if not LOWEST_RATE <= sample_rate <= HIGHEST_RATE:
            raise InputError(
                f"Finding blinks needs a sample rate from {LOWEST_RATE:g} to {HIGHEST_RATE:g} Hz, "
                f"not {sample_rate:g}. Check the rate, or exclude sources by number."
            )
        self._averaged = max(1, int(sample_rate // WORKING_RATE))
        self._finder = PulseFinder(sample_rate / self._averaged)
        self._n_sources = settings.n_sources
        self._arriving = np.zeros((self._finder.hop * self._averaged, settings.n_channels))
        self._usual = np.empty((0, settings.n_channels))
        self._pulses = np.empty((0, settings.n_channels))
        self.picked: tuple[int, ...] = ()
        self.removal = np.zeros((settings.n_sources, settings.n_channels))  # y @ removal is blink
        self.rewind()

    @property
    def rows_until_choice(self) -> int:
        return len(self._arriving) - self._arrived

    def rewind(self) -> None:
        """Forget the latest samples, and keep the blinks seen so far."""
        self._arrived = self._episode_left = 0
        self._window = np.empty((0, self._arriving.shape[1]))

    def observe(self, x: NDArray[Any], step: Step) -> None:
        """Take up to `rows_until_choice` raw rows, and the cascade's step after them."""
        self._arriving[self._arrived : self._arrived + len(x)] = x
        self._arrived += len(x)
        if self.rows_until_choice:
            return
        self._arrived = 0
        self._slide_window()
        unmixing = step.unmixing.astype(np.float64)
        if len(self._window) == self._finder.window_rows:
            self._look_for_pulse(unmixing)
        self.picked, blink = (), self._typical_blink()
        if blink is not None:
            self._choose(blink, unmixing, good=step.status[3:] == 0)

    @staticmethod
    def is_in(arrays: Arrays) -> bool:
        return any(name.startswith("blinks_") for name in arrays)

    def arrays(self) -> Arrays:
        return {
            "blinks_arriving": self._arriving[: self._arrived].copy(),
            "blinks_window": self._window,
            "blinks_usual": self._usual,
            "blinks_pulses": self._pulses,
            "blinks_episode": np.array(self._episode_left, np.int64),
            "blinks_picked": np.isin(np.arange(self._n_sources), self.picked),
            "blinks_removal": self.removal,
        }

    def restore(self, arrays: Arrays) -> None:
        rows = self._arriving
        arrived = stored_array(arrays, "blinks_arriving", rows, len(rows) - 1, finite=False)
        self._arrived, rows[: len(arrived)] = len(arrived), arrived
        self._window = stored_array(arrays, "blinks_window", rows, self._finder.window_rows)
        self._usual = stored_array(arrays, "blinks_usual", rows, USUAL_ROWS)
        self._pulses = stored_array(arrays, "blinks_pulses", rows, KEPT_PULSES)
        self._episode_left = int(stored_array(arrays, "blinks_episode", np.array(0, np.int64)))
        picked = stored_array(arrays, "blinks_picked", np.zeros(self._n_sources, bool))
        self.picked = tuple(np.flatnonzero(picked).tolist())
        self.removal = stored_array(arrays, "blinks_removal", self.removal)

    def _slide_window(self) -> None:
        last = self._window[-1] if len(self._window) else np.zeros(self._arriving.shape[1])
        rows = held_across_gaps(self._arriving, last).clip(-_LARGEST, _LARGEST)
        rows = rows.reshape(self._finder.hop, self._averaged, -1).mean(1)
        self._window = np.vstack([self._window, rows])[-self._finder.window_rows :]

    def _look_for_pulse(self, unmixing: Doubles) -> None:
        window = self._window - self._window[-1]
        smooth, hop = self._finder.smoothed(window), self._finder.hop
        swings = self._finder.swings(smooth)
        swings = swings[[-hop, -hop // 2]] if len(self._usual) else swings[:: hop // 2]
        self._usual = np.vstack([self._usual, swings[swings.any(1)]])[-USUAL_ROWS:]
        if len(self._usual) == 0:
            return
        channels = np.diag(_per_usual(self._usual) / TALL_IN_CHANNEL)
        sources = unmixing * _per_usual(self._usual @ unmixing.T)[:, None] / TALL_IN_SOURCE
        pulse = self._finder.find(window, smooth, np.vstack([channels, sources]))
        if pulse is None:
            self._episode_left = max(self._episode_left - 1, 0)
            return
        pulses = self._pulses
        if self._episode_left and len(pulses):
            pulse = max(pulses[-1], pulse, key=lambda p: float(np.linalg.norm(channels @ p)))
            pulses = pulses[:-1]
        self._pulses, self._episode_left = np.vstack([pulses, pulse])[-KEPT_PULSES:], EPISODE_HOPS

    def _typical_blink(self) -> Doubles | None:
        """The channel weights of the blinks so far, if there have been any."""
        if len(self._pulses) < 2 or len(self._usual) == 0:
            return None
        scale = _per_usual(self._usual)  # so that no channel's unit gives it more say
        blinks = _largest_group(self._pulses, scale)
        if len(blinks) < 2:
            return None
        blink = blinks.mean(0)  # a median of each channel would be no mixture of the sources
        second, first = np.sort(abs(blink * scale))[-2:]
        return blink if second >= LEAST_SPREAD * first else None

    def _choose(self, blink: Doubles, unmixing: Doubles, good: NDArray[np.bool_]) -> None:
        """Read the blink's size from the sources by least squares, trusting the quiet ones.

        Taking that much of the measured blink, and not whole sources, spares the brain signal
        that a source still holds.
        """
        per_background = _reciprocal(self._backgrounds(unmixing))
        clarity = unmixing @ blink * per_background
        shares = clarity**2
        if shares.sum() >= LEAST_CLARITY**2:
            self.picked = tuple(np.flatnonzero(shares >= LEAST_SHARE * shares.max()).tolist())
            self.removal = np.outer(clarity * per_background / shares.sum(), blink * good)

    def _backgrounds(self, unmixing: Doubles) -> Doubles:
        """Each source's size of late, which rises at once when the eyes close and alpha starts.

        It is capped, or a long train of blinks would count as its own background.
        """
        usual = _usual_size(self._usual @ unmixing.T)
        if len(self._window) < self._finder.window_rows:
            return usual
        ripples = self._finder.ripples((self._window - self._window[-1]) @ unmixing.T)
        return np.minimum(_usual_size(ripples), MOST_RISE * usual)


def _usual_size(swings: Doubles) -> Doubles:
    """The lower third of each column's sizes, which stays put while blinks fill half the time."""
    return np.sort(abs(swings.T))[:, len(swings) // 3]


def _per_usual(swings: Doubles) -> Doubles:
    """One over each column's usual size, and 0 for a column that is flat."""
    return _reciprocal(_usual_size(swings))


def _reciprocal(sizes: Doubles) -> Doubles:
    return (sizes > 1 / _LARGEST) / np.maximum(sizes, 1 / _LARGEST)


def _largest_group(pulses: Doubles, scale: Doubles) -> Doubles:
    """The pulses that share their channel weights, with tall ones counting for more.

    The trough after a blink has its weights too, so all are turned to one sign.
    """
    products = (pulses * scale) @ (pulses * scale).T
    sizes = np.sqrt(products.diagonal())
    alike = abs(products) > SAME_WEIGHTS * np.outer(sizes, sizes)
    centre = ((alike * np.minimum.outer(sizes, sizes)).sum(1) - sizes).argmax()
    return (pulses * np.sign(products[centre])[:, None])[alike[centre]]
