"""The stages in order, from samples to beats.

    conditioning   resample to 250 Hz, bridge gaps, take out drift and hum        6 samples
    cancellation   subtract the mother, beat by beat (with maternal_qrs)         96
    Separator      unmix what is left                                             0
    fetal_qrs      a matched filter, as one more trace beside the sources         8
    evidence       how much each sample of each trace looks like a beat           0
    tracking       the best train of beats in the best trace (with viterbi)     136 at most
    gate           report a beat, or stay silent
    identity       stay silent if the hearts may be mistaken
    rates

The last column is each stage's delay. With the search for the R wave, it stays within a second.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from suresep._fetal import evidence, tracking
from suresep._fetal.cancellation import Canceller
from suresep._fetal.conditioning import Conditioner
from suresep._fetal.fetal_qrs import FetalFilter
from suresep._fetal.gate import Gate
from suresep._fetal.identity import Heart, Train, doubted
from suresep._fetal.rates import RateMeter
from suresep._fetal.stage import LONG_AGO, RATE, TINY, Floats, Stage

FILTER_DELAY = 1.75  # of a QRS's energy, in the high-pass filter and the notches


class Unmixer(Protocol):
    def process(self, x: Floats, /) -> Floats: ...


class Beat(NamedTuple):
    heart: Heart
    sample: int  # at the input's rate, from the stream's start
    rate: float | None  # a minute, from the beat before


class Step(NamedTuple):
    beats: list[Beat]
    residual: Floats  # the next HOP rows of the channels less the mother, in units of their noise


class Chain(Stage):
    def __init__(self, n_channels: int, sample_rate: float, n_sources: int) -> None:
        self._sample_rate = sample_rate
        self.conditioner = Conditioner(n_channels, sample_rate)
        self.canceller = Canceller(n_channels)
        self.matched = FetalFilter(n_channels)
        self.evidence = evidence.Evidence(n_sources)
        self.tracker = tracking.Tracker(n_sources + 1)
        self.gate = Gate()
        self.fetal, self.maternal = RateMeter(), RateMeter()
        self.last_maternal = float(LONG_AGO)

    def steps(self, rows: NDArray[Any], unmixer: Unmixer) -> Iterator[Step]:
        for hop, valid in self.conditioner.hops_from(rows):
            for residual in self.canceller.step(hop, valid):
                fetal = self._fetal_beats(residual, unmixer.process(residual))
                yield Step([*self._maternal_beats(), *fetal], residual)

    @property
    def fetal_rate(self) -> float | None:
        return self.fetal.rate(self.tracker.now - tracking.LATEST)

    @property
    def maternal_rate(self) -> float | None:
        return self.maternal.rate(self.canceller.settled)

    def fetal_ecg(self, residual: Floats) -> Floats:
        """The cleanest fetal lead, at the size that it has in the channel where it is clearest."""
        channel = np.abs(self.matched.pattern).argmax()
        size = abs(self.matched.pattern[channel]) / (self.canceller.gain[channel] + TINY)
        return residual @ self.matched.lead * size

    def _maternal_beats(self) -> Iterator[Beat]:
        for time in self.canceller.beats[-3:].tolist():
            if self.last_maternal < time < self.canceller.settled:
                self.last_maternal = time
                yield from self._reported("maternal", time, self.maternal)

    def _fetal_beats(self, residual: Floats, sources: Floats) -> Iterator[Beat]:
        hers = self.canceller.beats
        match = self.matched.step(residual)
        self.tracker.step(
            self.evidence.step(np.where(np.isfinite(sources), sources, 0), match, hers)
        )
        if self.tracker.now % tracking.CHOICE == 0:
            self.matched.learn(tracked := self.tracker.choose(hers))
            if "maternal" in self._doubted():
                self.canceller.consider(tracked)
        for proposal in self.tracker.proposals():
            time, size = self.matched.measure(proposal.time)
            if not self.canceller.is_following:  # her beats are in the residual
                self.gate.unlock()
            elif self.gate.passes(
                proposal, size / self.canceller.size, self.matched.frequency, hers
            ):
                yield from self._reported("fetal", time, self.fetal)

    def _doubted(self) -> set[Heart]:
        tracked = Train(self.matched.frequency, self.matched.size, self.tracker.interval)
        cancelled = Train(self.canceller.frequency, self.canceller.size, self.canceller.interval)
        return doubted(tracked, cancelled, self.tracker.merit, self.gate.locked)

    def _reported(self, heart: Heart, time: float, meter: RateMeter) -> Iterator[Beat]:
        """The beat, unless it is over a second old, as those of the learning time are."""
        if heart in self._doubted():
            return
        rate = meter.add(time)
        sample = round((time - FILTER_DELAY) * self._sample_rate / RATE)
        if self.conditioner.samples - sample <= self._sample_rate:
            yield Beat(heart, sample, rate)
