"""Find each of the mother's beats as it comes, and subtract it.

No unmixing matrix can do this: her heart alone fills three of an abdomen's dimensions. A beat is

    template + (its projection, within the QRS, on gain, shift and MODES principal changes)

and all of these are learned again from the recent past, every second or two.
"""

from collections.abc import Iterator

import numpy as np

from suresep._fetal import dsp, maternal_qrs
from suresep._fetal.maternal_qrs import HALF_WIDTH
from suresep._fetal.stage import HOP, LONG_AGO, RATE, TINY, Flags, Floats, Integers, Stage, push

LEARNING = 3 * RATE  # nothing comes out until this much has been seen
HISTORY = 20 * RATE
REFIT_HOPS = 10  # and twice that, once half of the history is full
# What came before is no longer learned from, after this long without any signal, or without her.
OUTAGE, ABSENCE = RATE, 3 * RATE
BEFORE, AFTER = 50, 110  # the template, around her R wave
EDGE = 12  # of its taper. A template that ends abruptly leaves a false beat at her rate
QRS = 25  # the half-width that is fitted to each beat
MODES, BEATS_A_MODE = 2, 4  # more modes would take the fetal beats that coincide with hers
PEAK_REACH = 28  # a beat is the highest match within this distance
LEAST_MATCH = 0.5
LEAST_CORRELATION = 0.6  # with the template, in the best channel. Loud noise has high matches too
REFRACTORY, OVERRULING_MATCH = 75, 1.3  # so soon after a beat, only one this much higher counts
LEAST_COVERAGE = 0.8  # a channel helps to find her if it has this share of the best one's samples
KEPT_BEATS = 40
# If her QRS's frequency changes by this factor, the template may now be the other heart's.
OTHER_HEART, DOUBT = 1.3, 7 * RATE
LONGEST_INTERVAL, MOST_INTERVALS_UNSEEN = 2 * RATE, 2.3
LOOKAHEAD = BEFORE + PEAK_REACH + HALF_WIDTH

_QRS_ROWS = slice(BEFORE - QRS, BEFORE + QRS)
_FADE_OUT = np.pad(1 - dsp.taper(2 * EDGE, EDGE)[:EDGE], (0, BEFORE + AFTER - EDGE))[:, None]
_QRS_TAPER = dsp.taper(2 * QRS, 10)[:, None]


class Canceller(Stage):
    """Gives the channels less the mother, LOOKAHEAD samples late, in units of their noise."""

    def __init__(self, n_channels: int) -> None:
        self.now = self.done = 0  # samples taken in, and given out
        self.start = self.last_signal = 0  # of the stretch since the last outage
        self.band = dsp.Filter([dsp.lowpass(maternal_qrs.BAND_TOP_HZ)], n_channels)
        self.wide, self.low = np.zeros((2, HISTORY, n_channels))
        self.valid = np.zeros((HISTORY, n_channels), bool)
        self.live = np.zeros(n_channels, bool)  # at the last fit
        self.known = np.zeros(n_channels, bool)  # the channels that have a template
        self.kernel = np.zeros((2 * HALF_WIDTH + 1, n_channels))
        self.template = np.zeros((BEFORE + AFTER, n_channels))
        self.basis = np.zeros((2 + MODES, 2 * QRS, n_channels))
        self.noise = np.ones(n_channels)
        self.gain = np.zeros(n_channels)  # set once, since a change would be one of the mixing
        self.r_wave = 0.0  # the template's, in samples from where the filter peaks
        self.frequency = self.size = 0.0  # of her QRS
        self.estimate = np.zeros((HOP + BEFORE + AFTER, n_channels))  # of her ECG, from `done` on
        self.beats = np.full(KEPT_BEATS, float(LONG_AGO))  # the times of her R waves
        self.last_match = 0.0
        self.doubt_until = 0

    def step(self, x: Floats, valid: Flags) -> Iterator[Floats]:
        """Take a hop, and give one. The first to come bring those of the learning time along."""
        push(self.wide, x)
        push(self.low, self.band.step(x))
        push(self.valid, valid)
        self.now += HOP
        live = self.valid[-2 * HOP :].sum(axis=0) > 0
        if live.any():
            self.last_signal = self.now
        elif self.now - self.last_signal > OUTAGE:
            self.start = self.now
        if self.now - self.beats[-1] > ABSENCE + LOOKAHEAD:
            self.start = max(self.start, int(self.beats[-1]) + LOOKAHEAD)
        seen = self.now - self.start
        if seen >= LEARNING and live.any():
            period = HOP * REFIT_HOPS * (1 if seen < HISTORY / 2 else 2)
            if (seen - LEARNING) % period < HOP or (self.live & ~live).any():
                self.live = live
                self._fit(self.beats - self.r_wave)
        if self.now < LEARNING:
            return
        while self.done + HOP + LOOKAHEAD <= self.now:
            yield self._cancel_hop()

    def consider(self, beats: Integers) -> None:
        """Follow these beats from now on, if they look more like hers."""
        if self.now - self.start >= LEARNING and self.live.any():
            self._fit(beats)

    @property
    def settled(self) -> int:
        """No beat before this time can be overruled any more."""
        return self.done + BEFORE - REFRACTORY - QRS

    @property
    def interval(self) -> float:
        return min(float(dsp.median(np.diff(self.beats[-6:]))), LONGEST_INTERVAL)

    @property
    def is_following(self) -> bool:
        """False once two of her beats in a row have been missed, or while it may not be her."""
        unseen = self.done + BEFORE - float(self.beats[-1])
        return unseen < MOST_INTERVALS_UNSEEN * self.interval and self.now >= self.doubt_until

    def _cancel_hop(self) -> Floats:
        start = self.done - self.now + HISTORY
        first, reach = start + BEFORE, PEAK_REACH + HALF_WIDTH
        match = dsp.correlate(self.low[first - reach : first + HOP + reach], self.kernel)
        at = int(match[PEAK_REACH:-PEAK_REACH].argmax())
        near = match[at : at + 2 * PEAK_REACH + 1]
        if near[PEAK_REACH] > LEAST_MATCH and near.argmax() == PEAK_REACH:
            time = self.done + BEFORE + at + self.r_wave
            time += dsp.vertex(*near[PEAK_REACH - 1 : PEAK_REACH + 2])
            is_early = time - self.beats[-1] < REFRACTORY
            is_due = not is_early or near[PEAK_REACH] > OVERRULING_MATCH * self.last_match
            if is_due and self._correlation(first + at) > LEAST_CORRELATION:
                self.beats = np.append(self.beats[:-1] if is_early else self.beats[1:], time)
                self.last_match = float(near[PEAK_REACH])
                estimate = self.estimate[at : at + BEFORE + AFTER]
                estimate[:] = estimate * _FADE_OUT + self._fitted_beat(first + at)
        rows = slice(start, start + HOP)
        residual = (self.wide[rows] - self.estimate[:HOP]) * (self.valid[rows] & self.known)
        push(self.estimate, np.zeros_like(residual))
        self.done += HOP
        return residual * self.gain

    def _correlation(self, centre: int) -> float:
        beat, qrs = self.wide[centre - QRS : centre + QRS], self.template[_QRS_ROWS]
        sizes = np.linalg.norm(beat, axis=0) * np.linalg.norm(qrs, axis=0)
        return float(((beat * qrs).sum(axis=0) / (sizes + TINY)).max())

    def _fitted_beat(self, centre: int) -> Floats:
        rows, beat = slice(centre - QRS, centre + QRS), self.template.copy()
        valid = self.valid[rows] & self.known
        misfit = (self.wide[rows] - beat[_QRS_ROWS]) * valid / self.noise
        basis = self.basis.reshape(len(self.basis), -1)
        seen = basis * valid.ravel()
        weights = np.linalg.solve(seen @ seen.T + 1e-3 * np.eye(len(seen)), seen @ misfit.ravel())
        beat[_QRS_ROWS] += (weights @ basis).reshape(misfit.shape) * self.noise
        return beat

    def _fit(self, followed: Floats | Integers) -> None:
        length = min((self.now - self.start) // RATE * RATE, HISTORY)
        past, valid = slice(-length, None), self.valid[-length:]
        coverage = valid[::4].mean(axis=0) * self.live
        used = coverage >= LEAST_COVERAGE * coverage.max()
        followed = np.rint(followed).astype(int) - (self.now - length)
        detector = maternal_qrs.learn_detector(self.low[past][:, used], followed[followed >= 0])
        self.kernel[:], self.known[:] = 0, False
        if detector is None:
            return
        beats = detector.beats[(detector.beats >= BEFORE) & (detector.beats < len(valid) - AFTER)]
        if len(beats) >= 2:
            self.kernel[:, used] = detector.kernel
            examples = dsp.around(np.where(valid, self.wide[past], np.nan), beats, BEFORE, AFTER)
            intervals = np.sort(np.diff(detector.beats))
            before = self.frequency
            self._fit_template(examples, int(intervals[len(intervals) // 5]))
            lower, higher = sorted([before, self.frequency])
            if lower and higher > OTHER_HEART * lower:
                self.doubt_until = self.now + DOUBT
                self.beats = np.full(KEPT_BEATS, float(LONG_AGO))
                push(self.beats, beats[-KEPT_BEATS:] + self.now - length + self.r_wave)

    def _fit_template(self, examples: Floats, short_interval: int) -> None:
        mean, deviation = dsp.robust_mean(examples)
        self.known = self.live & (np.isfinite(examples[:, BEFORE - QRS]).sum(axis=0) >= 2)
        mean = np.nan_to_num(mean) * self.known
        noise = np.nan_to_num(dsp.median(deviation)) + 1e-4 * np.abs(mean).max(axis=0)
        self.known &= noise > 0
        self.noise = np.where(self.known, noise, 1)
        self.gain = np.where(self.gain > 0, self.gain, self.known / self.noise)

        qrs = mean[_QRS_ROWS] / self.noise
        self.r_wave, self.frequency = dsp.energy_centre(qrs) - QRS, dsp.mean_frequency(qrs)
        self.size = float(np.linalg.norm(mean[_QRS_ROWS] * self.gain))
        changes = np.nan_to_num((examples - mean)[:, _QRS_ROWS]) * self.known / self.noise
        self.basis[:] = _basis(qrs, changes)
        length = min(short_interval + BEFORE - QRS, len(mean))  # it ends before her next QRS
        self.template[:] = 0
        self.template[:length] = mean[:length] * dsp.taper(length, EDGE)[:, None]


def _basis(qrs: Floats, changes: Floats) -> Floats:
    """Orthonormal shapes for her QRS's gain and shift, and for its main other changes."""
    basis = np.zeros((2 + MODES, qrs.size))
    gain_and_shift = np.stack([qrs, np.gradient(qrs, axis=0)]) * _QRS_TAPER
    basis[:2] = np.linalg.qr(gain_and_shift.reshape(2, -1).T)[0].T
    rest = (changes * _QRS_TAPER).reshape(len(changes), -1)
    rest -= rest @ basis.T @ basis
    # A beat that a fetal one or an artefact fell on counts for little more than any other.
    sizes = np.linalg.norm(rest, axis=1, keepdims=True) + TINY
    rest *= np.minimum(1, 1.5 * dsp.median(sizes) / sizes)
    count = min(MODES, len(rest) // BEATS_A_MODE)
    modes = np.linalg.eigh(rest @ rest.T)[1][:, ::-1][:, :count].T @ rest
    basis[2 : 2 + count] = modes / (np.linalg.norm(modes, axis=1, keepdims=True) + TINY)
    return basis.reshape(-1, *qrs.shape)
