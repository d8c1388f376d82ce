"""Name the kind of one separated source, by the tests with which the cleaner finds artefacts."""

import numpy as np

from suresep._eeg import shapes
from suresep._eeg.hum import MAINS
from suresep._eeg.kinds import HEART, HUM, LOWEST_RATE, MUSCLE, SACCADES
from suresep._eeg.learning import BLINK_HEIGHT, LEAST_QUIET_S, LEAST_STEPS_A_SECOND, is_spread
from suresep._eeg.signals import TINY, peaks, quiet_level, samples
from suresep._engine.checks import Doubles

ALPHA, ONE_CHANNEL = "alpha", "one channel"
LOWEST_HERTZ, HUM_SHARE = 0.7, 0.5
# Each band in Hz, with the share of the power, drift and hum aside, that a source of its kind has.
EYE_BAND, ALPHA_BAND, MUSCLE_BAND = (0.0, 6.0, 0.6), (7.0, 13.0, 0.4), (20.0, np.inf, 0.6)


def source_kind(trace: Doubles, weights: Doubles, rate: float) -> str:
    """From its samples and its channel weights. "" is none of the known kinds."""
    trace = trace[np.isfinite(trace)]
    if rate < LOWEST_RATE or len(trace) < 2 * LEAST_QUIET_S * rate:
        return ""
    trace, usable = trace - np.median(trace), np.ones(len(trace), bool)
    hertz, power = np.fft.rfftfreq(len(trace), 1 / rate), abs(np.fft.rfft(trace)) ** 2

    hum = np.any([abs(hertz - mains) <= 1 for mains in MAINS], axis=0)
    if power[hum].sum() > HUM_SHARE * power[hertz >= LOWEST_HERTZ].sum():
        return HUM
    power[hum | (hertz < LOWEST_HERTZ)] = 0

    def holds(low: float, high: float, share: float) -> bool:
        return bool(power[(low <= hertz) & (hertz <= high)].sum() > share * power.sum())

    events = shapes.sharp_events(trace, usable, rate)
    if len(shapes.heartbeats(trace, events, len(trace), rate)):
        return HEART
    if holds(*MUSCLE_BAND):
        return MUSCLE
    if not is_spread(weights):
        return ONE_CHANNEL
    if holds(*ALPHA_BAND):
        return ALPHA
    if not holds(*EYE_BAND):
        return ""
    slow = abs(shapes.slow_part(trace, rate))
    # A source shows its events more clearly than any channel does, so they must be taller.
    height = 2 * BLINK_HEIGHT * (quiet_level(slow, rate) + TINY)
    swings = peaks(slow, float(height), samples(shapes.APART_S, rate))
    if len(swings) >= 2 and (kind := shapes.kind_of_swings(trace, weights, swings, usable, rate)):
        return kind
    frequent = len(events) >= max(shapes.LEAST_STEPS, LEAST_STEPS_A_SECOND * len(trace) / rate)
    return SACCADES if frequent and shapes.is_step(trace, events, rate) else ""
