"""Count the talkers in a recording, by adding outputs until one holds no talker of its own.

The rank of the microphones' covariance does not serve: reverberation fills it.
"""

from collections.abc import Callable

import numpy as np

from suresep._separator import Separator
from suresep._support.sampling import Array, Stretches
from suresep.files import Source

STRETCH_SECONDS, MAX_STRETCHES = 3, 20  # taken from all over a long recording
FADE_SECONDS = 0.02  # at each end of a stretch, since a click would sound like one more talker
SETTLING_SECONDS = 3  # these are run twice, and judged only the second time
STEP_SECONDS = 0.1  # about a syllable
LOUD = 0.1  # of the mean power: fainter steps are pauses
MIN_LEAD_SECONDS = 0.7  # a talker is louder than all the rest together for this long
MIN_LEAD_SHARE = 0.03  # and in this share of the loud steps
MAX_LIKENESS = 0.5  # envelopes that correlate more are two parts of one voice
MAX_FAINT_LIKENESS = 0.3  # the same for a far fainter output, which may be only the reverberation
FAINT = 0.25  # of the other's power
DOUBTFUL = 0.5  # of the outputs' mean power: a fainter talker must be found twice


def count_talkers(source: Source, new_separator: Callable[[int], Separator]) -> int:
    """Return 1 to one a microphone. `new_separator` makes a separator with so many outputs."""
    new_separator(2)  # so that a refusal comes before any work
    rate = source.sample_rate
    assert rate
    x, most = _excerpt(source, rate), len(source.channels)
    if len(x) < SETTLING_SECONDS * rate:
        return 2  # too short to tell, and two outputs lose less than one would
    for count in range(2, most + 1):
        powers = _powers(new_separator(count), x, rate)
        if not _all_are_talkers(powers):
            return count - 1
        # A talker who changes outputs looks like two, but seldom does so again from another start.
        if powers.sum(0).min() < DOUBTFUL * powers.sum(0).mean():
            halfway = np.roll(x, len(x) // 2, axis=0)
            if not _all_are_talkers(_powers(new_separator(count), halfway, rate)):
                return count - 1
    return most


def _excerpt(source: Source, rate: float) -> Array:
    is_long = source.n_samples > STRETCH_SECONDS * MAX_STRETCHES * rate
    stretches = Stretches(
        round(STRETCH_SECONDS * rate) if is_long else source.n_samples, MAX_STRETCHES
    )
    for chunk in source.chunks():
        stretches.add(chunk)
    return np.concatenate([_faded(stretch, rate) for stretch in stretches.kept()])


def _faded(x: Array, rate: float) -> Array:
    from_an_end = np.minimum(np.arange(len(x)), np.arange(len(x))[::-1])
    return x * np.minimum(from_an_end / (FADE_SECONDS * rate), 1)[:, None]


def _powers(separator: Separator, x: Array, rate: float) -> Array:
    """Return each output's power in each step: (steps, outputs)."""
    opening, step = x[: round(SETTLING_SECONDS * rate)], round(STEP_SECONDS * rate)
    y = separator.process(np.vstack([x, opening]))[len(opening) :]
    return y[: len(y) // step * step].reshape(-1, step, y.shape[1]).var(1)


def _all_are_talkers(powers: Array) -> bool:
    total = powers.sum(1, keepdims=True)
    loud = total > LOUD * total.mean()
    leads = ((2 * powers > total) & loud).sum(0)
    if leads.min() < max(round(MIN_LEAD_SECONDS / STEP_SECONDS), MIN_LEAD_SHARE * loud.sum()):
        return False
    likeness, energies = np.corrcoef(np.sqrt(powers.T)) - np.eye(len(leads)), powers.sum(0)
    limits = np.where(energies[:, None] < FAINT * energies, MAX_FAINT_LIKENESS, MAX_LIKENESS)
    return bool((likeness < limits).all())
