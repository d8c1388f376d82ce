"""Pick the sources that carry eye blinks, causally and with no channel names.

A blink is a smooth pulse of a few tenths of a second, far above its source's usual size, that
comes after a quiet spell and has the same channel weights each time. Heartbeats fail the quiet
spell, spikes and muscle fail the smoothness, and one-off movements fail the repetition.

All evidence is kept in channel space, so it stays valid while the sources turn and reorder.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._checks import Doubles
from suresep._engine import Settings, Step
from suresep._state_file import Arrays, stored_array

LOWEST_RATE, HIGHEST_RATE = 30.0, 200_000.0
WORKING_RATE = 125  # faster streams are averaged down to between this and twice this

HOP_S = 0.25  # the choice is renewed this often, at fixed places in the stream
SMOOTH_S = 0.1  # the length of the Hann window that removes hum and muscle
FLANK_S = 0.25  # a pulse is measured against the signal this long before and after its peak
QUIET_S = 1.75  # longer than the gap between heartbeats, down to 35 a minute

USUAL_ROWS, USUAL_PER_HOP = 256, 2  # the usual size is a median over the last half minute
KEPT_PULSES = 24

PULSE_TO_USUAL = 10.0
MOST_ROUGHNESS = 0.35
MOST_BEFORE = 0.5
SAME_WEIGHTS = 0.9  # cosine
SOURCE_TO_USUAL = 6.0
LEAST_SHARE = 0.05
MOST_SOURCES = 3

_LARGEST = 1e30


class BlinkPicker:
    """Watches the raw channels, and keeps `picked` up to date."""

    def __init__(self, settings: Settings, sample_rate: float | None) -> None:
        if sample_rate is None:
            raise ValueError(
                'exclude="blinks" knows blinks by their length, so it needs the sample rate. '
                "Give sample_rate (--rate on the command line)."
            )
        if not LOWEST_RATE <= sample_rate <= HIGHEST_RATE:
            raise ValueError(
                f"Finding blinks needs a sample rate from {LOWEST_RATE:g} to {HIGHEST_RATE:g} Hz, "
                f"not {sample_rate:g}. Check the rate, or exclude sources by number."
            )
        self._averaged = max(1, int(sample_rate // WORKING_RATE))
        rate = sample_rate / self._averaged
        self._hop, self._flank, self._quiet = (round(s * rate) for s in (HOP_S, FLANK_S, QUIET_S))
        taps = np.hanning(2 * round(SMOOTH_S * rate / 2) + 1)[1:-1]
        self._taps = taps / taps.sum()
        self._window_rows = self._quiet + self._hop + 3 * self._flank + len(taps) - 1

        self._n_sources = settings.n_sources
        self._arriving = np.zeros((self._hop * self._averaged, settings.n_channels))
        self._usual = np.empty((0, settings.n_channels))
        self._pulses = np.empty((0, settings.n_channels))
        self.picked: tuple[int, ...] = ()
        self.rewind()

    @property
    def rows_until_choice(self) -> int:
        return len(self._arriving) - self._arrived

    def rewind(self) -> None:
        """Forget the latest samples, and keep the blinks seen so far."""
        self._arrived = 0
        self._window = np.empty((0, self._arriving.shape[1]))

    def observe(self, x: NDArray[Any], step: Step) -> None:
        """Take up to `rows_until_choice` raw rows, and the cascade's step after them."""
        self._arriving[self._arrived : self._arrived + len(x)] = x
        self._arrived += len(x)
        if self.rows_until_choice:
            return
        self._arrived = 0
        self._slide_window()
        unmixing, mixing = step.unmixing.astype(np.float64), step.mixing.astype(np.float64)
        if len(self._window) == self._window_rows:
            self._look_for_pulse(unmixing)
        self.picked = self._choose(unmixing, mixing)

    @staticmethod
    def is_in(arrays: Arrays) -> bool:
        return any(name.startswith("blinks_") for name in arrays)

    def arrays(self) -> Arrays:
        return {
            "blinks_arriving": self._arriving[: self._arrived].copy(),
            "blinks_window": self._window,
            "blinks_usual": self._usual,
            "blinks_pulses": self._pulses,
            "blinks_picked": np.isin(np.arange(self._n_sources), self.picked),
        }

    def restore(self, arrays: Arrays) -> None:
        rows = self._arriving
        arrived = stored_array(arrays, "blinks_arriving", rows, len(rows) - 1, finite=False)
        self._arrived, rows[: len(arrived)] = len(arrived), arrived
        self._window = stored_array(arrays, "blinks_window", rows, self._window_rows)
        self._usual = stored_array(arrays, "blinks_usual", rows, USUAL_ROWS)
        self._pulses = stored_array(arrays, "blinks_pulses", rows, KEPT_PULSES)
        picked = stored_array(arrays, "blinks_picked", np.zeros(self._n_sources, bool))
        self.picked = tuple(np.flatnonzero(picked).tolist())

    def _slide_window(self) -> None:
        last = self._window[-1] if len(self._window) else np.zeros(self._arriving.shape[1])
        rows = _held_across_gaps(self._arriving, last).clip(-_LARGEST, _LARGEST)
        rows = rows.reshape(self._hop, self._averaged, -1).mean(1)
        self._window = np.vstack([self._window, rows])[-self._window_rows :]

    def _look_for_pulse(self, unmixing: Doubles) -> None:
        """Keep the channel weights of a blink-like pulse that peaked in the hop under review."""
        flank, window = self._flank, self._window - self._window[-1]
        smooth = np.lib.stride_tricks.sliding_window_view(window, len(self._taps), 0) @ self._taps
        peak, before, after = smooth[flank:-flank], smooth[: -2 * flank], smooth[2 * flank :]
        bumps = peak - (before + after) / 2
        hop = slice(self._quiet, self._quiet + self._hop)
        fresh = bumps[hop][:: -(-self._hop // USUAL_PER_HOP)]
        if len(self._usual) == 0:
            fresh = bumps[:: self._hop // USUAL_PER_HOP]
        self._usual = np.vstack([self._usual, fresh[fresh.any(1)]])[-USUAL_ROWS:]
        if len(self._usual) == 0:
            return

        rise, fall = (peak[hop] - before[hop]) @ unmixing.T, (peak[hop] - after[hop]) @ unmixing.T
        height = np.where(rise * fall > 0, np.minimum(abs(rise), abs(fall)), 0)
        height *= height > PULSE_TO_USUAL * self._usual_size(unmixing)
        if not height.any():
            return
        at, source = np.unravel_index(height.argmax(), height.shape)
        at, trace = at + self._quiet, bumps @ unmixing[source]
        trace *= np.sign(trace[at])
        if trace[at] < trace[at - flank : at + flank].max():
            return  # the peak belongs to another hop
        if abs(trace[: at - 2 * flank]).max() > MOST_BEFORE * trace[at]:
            return
        rough = window[len(self._taps) // 2 :][: len(smooth)] - smooth
        if (
            _roughness(rough @ bumps[at], at + flank, flank)
            < MOST_ROUGHNESS * bumps[at] @ bumps[at]
        ):
            self._pulses = np.vstack([self._pulses, bumps[at]])[-KEPT_PULSES:]

    def _usual_size(self, unmixing: Doubles) -> Doubles:
        return np.sort(abs(unmixing @ self._usual.T))[:, len(self._usual) // 2]

    def _choose(self, unmixing: Doubles, mixing: Doubles) -> tuple[int, ...]:
        """The fewest sources that explain the typical blink, among those that it dominates."""
        blink = _typical(self._pulses)
        if blink is None or len(self._usual) == 0:
            return ()
        sizes = unmixing @ blink
        parts = (mixing * sizes * (abs(sizes) > SOURCE_TO_USUAL * self._usual_size(unmixing))).T
        picked, left = [], blink
        for _ in range(MOST_SOURCES):
            gains = left @ left - ((left - parts) ** 2).sum(1)
            best = int(gains.argmax())
            if gains[best] <= LEAST_SHARE * (blink @ blink):
                break
            picked.append(best)
            left, parts[best] = left - parts[best], 0
        return tuple(sorted(picked))


def _roughness(rough: Doubles, at: int, flank: int) -> float:
    """How far the fast part of a pulse rises above the steady hum and noise around it."""
    return abs(rough[at - flank : at + flank]).max() - np.sqrt(2) * np.median(abs(rough))


def _typical(pulses: Doubles) -> Doubles | None:
    """The median of the weightiest group of pulses with the same channel weights."""
    if len(pulses) < 2:
        return None
    sizes = np.linalg.norm(pulses, axis=1)
    alike = pulses @ pulses.T > SAME_WEIGHTS * np.outer(sizes, sizes)
    support = (alike * np.minimum.outer(sizes, sizes)).sum(1) * (alike.sum(1) > 1)
    return np.median(pulses[alike[support.argmax()]], axis=0) if support.any() else None


def _held_across_gaps(rows: Doubles, last: Doubles) -> Doubles:
    """`rows` with each missing value replaced by the one before it."""
    if np.isfinite(rows).all():
        return rows
    rows = np.vstack([last, rows])
    latest = np.maximum.accumulate(np.isfinite(rows) * np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, latest, 0)[1:]
