"""How much each sample of each trace speaks for a fetal beat.

    ratio    = energy / (its recent level * its usual excess at this phase of the mother's beat)
    evidence = 2 log(FLOOR + ratio) - 1

The logarithm keeps one artefact from outweighing a train of small beats. The traces are the
separated sources, and last the matched filter's output.
"""

import numpy as np

from suresep._fetal import dsp, fetal_qrs
from suresep._fetal.stage import HOP, TINY, Floats, Stage, push

DELAY = fetal_qrs.HALF_WIDTH  # of the evidence behind the sources
BAND_HZ = 15, 45
BAND_DELAY = 1
ENERGY_LENGTH = 5
FLOOR = 0.3
LEVEL_GAIN = 0.18  # a hop, so the level follows the last half second
LEVEL_HOPS = 14  # it is never above the loudest of these, so an artefact is soon forgotten
MATCH_RAMP = 0.25, 0.55  # a match far lower than the template is no beat, however quiet the rest
PHASE_START, PHASE_WIDTH, PHASES = -25, 5, 12  # around her R wave, where some of her is left
PHASE_GAIN = 0.05  # a beat
REPEATS = 2  # an excess in this many of her beats in a row counts in full, at once

_LAGS = np.arange(DELAY + ENERGY_LENGTH // 2 + HOP) - np.arange(HOP)[:, None] - BAND_DELAY
_AVERAGE = ((_LAGS >= 0) & (_LAGS < ENERGY_LENGTH)) / ENERGY_LENGTH


class Evidence(Stage):
    def __init__(self, n_sources: int) -> None:
        self.now = -DELAY
        self.band = dsp.Filter([dsp.highpass(BAND_HZ[0]), dsp.lowpass(BAND_HZ[1])], n_sources)
        self.squares = np.zeros((_AVERAGE.shape[1], n_sources))
        self.level = np.zeros(n_sources + 1)
        self.recent_levels = np.zeros((LEVEL_HOPS, n_sources + 1))
        self.phase_start = 0.0  # of her latest beat
        self.ratios = np.zeros((REPEATS, PHASES, n_sources + 1))  # at her beats, up to that one
        self.usual_ratios, self.excess = np.ones((2, PHASES, n_sources + 1))

    def step(self, sources: Floats, match: Floats, maternal_beats: Floats) -> Floats:
        push(self.squares, self.band.step(sources) ** 2)
        energy = np.concatenate([_AVERAGE @ self.squares, match[:, None] ** 2], axis=1)
        ratio = self._less_maternal_excess(energy / self._level(energy), maternal_beats)
        ratio[:, -1] *= np.interp(match, MATCH_RAMP, (0, 1))
        self.now += HOP
        return 2 * np.log(FLOOR + ratio) - 1

    def _level(self, energy: Floats) -> Floats:
        latest = energy.sum(axis=0) / HOP
        push(self.recent_levels, latest[None])
        level = np.where(self.level > 0, self.level + LEVEL_GAIN * (latest - self.level), latest)
        self.level = np.minimum(level, self.recent_levels.max(axis=0))
        return self.level + TINY

    def _less_maternal_excess(self, ratio: Floats, maternal_beats: Floats) -> Floats:
        starts = maternal_beats[maternal_beats < self.now + HOP - PHASE_START] + PHASE_START
        if not len(starts) or self.now - starts[-1] >= PHASES * PHASE_WIDTH:
            return ratio
        if starts[-1] != self.phase_start:
            self.phase_start = float(starts[-1])
            self.usual_ratios += PHASE_GAIN * (self.ratios[-1] - self.usual_ratios)
            self.excess = np.maximum(self.usual_ratios, self.ratios.min(axis=0))
            push(self.ratios, np.zeros_like(self.ratios[:1]))
        phase = (np.arange(self.now, self.now + HOP) - self.phase_start) // PHASE_WIDTH
        member = (phase == np.arange(PHASES)[:, None]).astype(float)
        self.ratios[-1] += member @ ratio / PHASE_WIDTH
        return ratio / np.maximum(member.T @ self.excess, 1)
