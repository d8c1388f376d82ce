"""From the caller's samples to hops at RATE, without gaps, drift or mains hum."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._fetal import dsp
from suresep._fetal.stage import HOP, RATE, Flags, Floats, Stage, push
from suresep._support.gaps import held_across_gaps

CUTOFF_HZ = 95  # of the resampler. A fetal QRS has almost nothing above it
REACH = 6  # the half-width of the resampler's windowed sinc
HIGHPASS_HZ = 8  # takes out drift, and most of the mother's P and T waves
# The mains stray by 0.1 Hz. There, two notches in a row leave 2% of the hum, and a wider one 8%.
HUM_HZ, HUM_WIDTH_HZ = (50, 50, 60, 60, 100, 120), 1.6
FLAT_HOPS = 8  # a channel that stays constant for this long is dead
LARGEST = 1e30  # a value beyond this counts as missing, so that no square overflows


class Conditioner(Stage):
    """Output sample n is at time n / RATE. It needs the input up to REACH samples later."""

    def __init__(self, n_channels: int, sample_rate: float) -> None:
        self._ratio = sample_rate / RATE
        self._kernel, self._kernel_phase = np.empty((HOP, 0)), math.nan
        span = math.ceil((HOP + 2 * REACH) * self._ratio) + 1
        self.hops = 0
        self.waiting, self.n_waiting = np.zeros((span, n_channels)), 0
        self.recent = np.zeros((span, n_channels))  # the input, less `offset` and held over gaps
        self.missing = np.zeros((span, n_channels), bool)
        self.offset = np.zeros(n_channels)
        self.flat_hops = np.full(n_channels, FLAT_HOPS)
        self.absent = np.ones(n_channels, bool)  # for the whole of the last hop
        notches = [dsp.notch(hum, HUM_WIDTH_HZ) for hum in HUM_HZ]
        self.filter = dsp.Filter([dsp.highpass(HIGHPASS_HZ), *notches], n_channels)

    @property
    def samples(self) -> int:
        """How many have been taken in."""
        return self._end(self.hops) + self.n_waiting

    def hops_from(self, rows: NDArray[Any]) -> Iterator[tuple[Floats, Flags]]:
        """Each hop that `rows` complete, and which of its values stand on real samples."""
        while len(rows):
            wanted = self._end(self.hops + 1) - self._end(self.hops)
            room = wanted - self.n_waiting
            piece, rows = rows[:room].astype(np.float64), rows[room:]
            piece[~(np.abs(piece) < LARGEST)] = LARGEST  # not NaN, so that the state is finite
            self.waiting[self.n_waiting : self.n_waiting + len(piece)] = piece
            self.n_waiting += len(piece)
            if self.n_waiting == wanted:
                self.n_waiting = 0
                yield self._step(self.waiting[:wanted])

    def _end(self, hops: int) -> int:
        """How many input samples that many hops need."""
        return math.floor((hops * HOP - 1 + REACH) * self._ratio) + 1 if hops else 0

    def _step(self, block: Floats) -> tuple[Floats, Flags]:
        self._bridge(block)
        kernel = self._resampling_kernel()
        self.hops += 1
        valid = (kernel @ self.missing < 0.5) & (self.flat_hops < FLAT_HOPS)
        return self.filter.step(kernel @ self.recent), valid

    def _bridge(self, block: Floats) -> None:
        missing, last = block == LARGEST, self.recent[-1]
        if self.absent.any():
            # A channel starts again from the level that it held, or the step would ring.
            first = block[missing.argmin(axis=0), np.arange(block.shape[1])]
            self.offset = np.where(self.absent & (first < LARGEST), first - last, self.offset)
        held = held_across_gaps(np.where(missing, np.nan, block - self.offset), last)
        self.absent = missing.all(axis=0)
        self.flat_hops = (self.flat_hops + 1) * (held == held[0]).all(axis=0)
        push(self.recent, held)
        push(self.missing, missing)

    def _resampling_kernel(self) -> Floats:
        """The weights of `recent` in the next hop. At most rates they are the same for each."""
        phase = self._end(self.hops + 1) - self.hops * HOP * self._ratio
        if phase != self._kernel_phase:
            times = (phase + np.arange(-len(self.recent), 0)) / self._ratio
            lags = np.clip(times - np.arange(HOP)[:, None], -REACH, REACH)
            kernel = np.sinc(2 * CUTOFF_HZ / RATE * lags) * np.cos(np.pi / 2 * lags / REACH) ** 2
            self._kernel, self._kernel_phase = kernel / kernel.sum(axis=1, keepdims=True), phase
        return self._kernel
