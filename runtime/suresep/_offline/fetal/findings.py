"""Run a monitor over a recording in one causal pass, and keep what the report needs."""

import math
from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np

from suresep._fetal import dsp, table
from suresep._fetal.chain import Beat, Step
from suresep._fetal.conditioning import HIGHPASS_HZ
from suresep._fetal.identity import Heart
from suresep._fetal.monitor import FetalMonitor, fetal_ecg_of, steps_of
from suresep._fetal.stage import HOP, RATE, Floats, Integers, push

STRIP_SECONDS = 5
BEFORE_R, AFTER_R = 30, 50  # of the average beat, at RATE


def _phase_equaliser() -> Floats:
    """Taps that undo the high-pass filter's phase, which turns an R wave into an R and an S."""
    biquad, frequencies = dsp.highpass(HIGHPASS_HZ), 16 * HOP
    phase = np.angle(np.fft.rfft([1, *biquad[3:]], frequencies))
    phase += 2 * np.pi * np.fft.rfftfreq(frequencies) + np.pi  # of the numerator, (1 - 1/z)²
    return np.roll(np.fft.irfft(np.exp(1j * phase)), HOP)[: 2 * HOP + 1] * dsp.taper(2 * HOP + 1, 8)


class Findings:
    """The beats, the average fetal beat, and a strip of signal from the recording's middle."""

    def __init__(self, monitor: FetalMonitor, n_samples: int) -> None:
        self._monitor, self.sample_rate = monitor, monitor.sample_rate
        self.n_samples, self.seconds = n_samples, n_samples / monitor.sample_rate
        self.beats: dict[Heart, list[Beat]] = {"fetal": [], "maternal": []}
        self.rows: list[str] = []  # of the table
        self.strip_start = max((self.seconds - STRIP_SECONDS) / 2, 0)
        self.strip = np.empty((0, monitor.n_channels))
        self.ecg_strip = np.empty(0)
        self._equaliser, self._unequalised = _phase_equaliser(), np.zeros(3 * HOP)
        self._recent_ecg, self._ecg_length = np.zeros(2 * RATE), -HOP  # the equaliser's delay
        self._beat_sum = np.zeros(BEFORE_R + AFTER_R)

    def gather(self, chunks: Iterable[Floats], write_ecg: Callable[[Floats], object]) -> None:
        """`write_ecg` gets the fetal ECG at RATE, in pieces."""
        # A second of missing samples lets the monitor decide the last beats.
        ending = np.full((math.ceil(self.sample_rate), self._monitor.n_channels), np.nan)
        at, ecg_left = 0, math.ceil(self.seconds * RATE)
        for chunk in chain(chunks, [ending]):
            if at < self.n_samples:
                self.strip = np.vstack([self.strip, self._in_strip(chunk, at, self.sample_rate)])
            at += len(chunk)
            pieces = [self._take(step) for step in steps_of(self._monitor, chunk)]
            ecg = np.concatenate([np.empty(0), *pieces])[:ecg_left]
            if len(ecg):
                write_ecg(ecg)
            ecg_left -= len(ecg)
        if ecg_left:  # it ended while the monitor was still learning
            write_ecg(np.zeros(ecg_left))

    def samples(self, heart: Heart) -> Integers:
        return np.array([beat.sample for beat in self.beats[heart]], np.int64)

    def rates(self, heart: Heart) -> Floats:
        """At each beat, from the one before it. NaN where that is unsure."""
        return np.array([beat.rate for beat in self.beats[heart]], float)

    def median_rate(self, heart: Heart) -> float | None:
        rates = self.rates(heart)
        return float(np.nanmedian(rates)) if np.isfinite(rates).any() else None

    @property
    def usable_share(self) -> float:
        """The share of the recording that lies in intervals with a fetal rate."""
        return float(np.nansum(60 / self.rates("fetal")) / self.seconds)

    @property
    def average_beat(self) -> Floats:
        return self._beat_sum / max(len(self.beats["fetal"]), 1)

    def _take(self, step: Step) -> Floats:
        push(self._unequalised, fetal_ecg_of(self._monitor, step))
        ecg = np.convolve(self._unequalised, self._equaliser, "valid")
        self.ecg_strip = np.append(self.ecg_strip, self._in_strip(ecg, self._ecg_length, RATE))
        push(self._recent_ecg, ecg)
        self._ecg_length += len(ecg)
        for beat in (beat for beat in step.beats if beat.sample < self.n_samples):
            self.beats[beat.heart].append(beat)
            if beat.heart == "fetal":
                self.rows.append(table.row(beat, self._monitor))
                r_wave = round(beat.sample * RATE / self.sample_rate) - self._ecg_length
                self._beat_sum += self._recent_ecg[r_wave - BEFORE_R : r_wave + AFTER_R]
        return ecg if self._ecg_length else ecg[:0]

    def _in_strip(self, rows: Floats, at: int, rate: float) -> Floats:
        first = round(self.strip_start * rate) - at
        return rows[max(first, 0) : max(first + round(STRIP_SECONDS * rate), 0)]
