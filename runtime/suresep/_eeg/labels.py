"""Name the kind of one separated source, by the tests with which the cleaner finds artefacts."""

import numpy as np

from suresep._eeg import shapes
from suresep._eeg.hum import MAINS
from suresep._eeg.kinds import HEART, HUM, LOWEST_RATE, MUSCLE, SACCADES
from suresep._eeg.learning import BLINK_HEIGHT, LEAST_QUIET_S, is_spread
from suresep._eeg.signals import TINY, peaks, quiet_level, samples
from suresep._engine.checks import Doubles

ALPHA, ONE_CHANNEL = "alpha", "one channel"
# Each band in Hz, with the share of the power above 1 Hz that makes it the source's kind.
ALPHA_BAND, MUSCLE_BAND, HUM_SHARE = (7.0, 13.0, 0.4), (20.0, np.inf, 0.6), 0.5


def source_kind(trace: Doubles, weights: Doubles, rate: float) -> str:
    """From its samples and its channel weights. "" is none of the known kinds."""
    trace = trace[np.isfinite(trace)]
    if rate < LOWEST_RATE or len(trace) < 2 * LEAST_QUIET_S * rate:
        return ""
    trace, usable = trace - np.median(trace), np.ones(len(trace), bool)
    hertz, power = np.fft.rfftfreq(len(trace), 1 / rate), abs(np.fft.rfft(trace)) ** 2

    def holds(low: float, high: float, share: float) -> bool:
        return bool(power[(low <= hertz) & (hertz <= high)].sum() > share * power[hertz >= 1].sum())

    if any(holds(mains - 1, mains + 1, HUM_SHARE) for mains in MAINS):
        return HUM
    events = shapes.sharp_events(trace, usable, rate)
    if len(shapes.heartbeats(trace, events, len(trace), rate)):
        return HEART
    if holds(*MUSCLE_BAND):
        return MUSCLE
    if not is_spread(weights):
        return ONE_CHANNEL
    if holds(*ALPHA_BAND):
        return ALPHA
    slow = abs(shapes.slow_part(trace, rate))
    # A source shows its events more clearly than any channel does, so they must be taller.
    height = 2 * BLINK_HEIGHT * (quiet_level(slow, rate) + TINY)
    swings = peaks(slow, float(height), samples(shapes.APART_S, rate))
    if len(swings) >= 2 and (kind := shapes.kind_of_swings(trace, swings, usable, rate)):
        return kind
    frequent = len(events) >= max(shapes.LEAST_STEPS, 0.15 * len(trace) / rate)
    return SACCADES if frequent and shapes.is_step(trace, events, rate) else ""
