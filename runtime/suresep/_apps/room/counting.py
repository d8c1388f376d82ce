"""Count the talkers in a recording by the places that its onsets come from.

Where a bin's power has just risen, the direct sound is ahead of its reverberation (the precedence
effect). With w the weight of such bins, each short frame t has a GCC-PHAT for each microphone pair:

    g_t(τ) = Σ_f w_tf Re(phase(X_mtf X_ntf*) exp(2πi f τ))

Its peaks propose a place, as a delay for each pair. The mean of g over the pairs is any frame's fit
to any place. Places are taken greedily, while enough other frames vote that one fits them clearly
better than all those before. An echo seldom gets a vote, since its direct sound fits better.
"""

from itertools import combinations

import numpy as np

from suresep._apps.room.detection import could_be_microphones
from suresep._apps.room.phases import Phases, short_time_phases
from suresep._support.sampling import Array, Stretches
from suresep.files import Source

STRETCH_SECONDS, MAX_STRETCHES = 3, 20  # taken from all over a long recording
MIN_SECONDS = 2
FRAME_SECONDS = 0.024
BAND = 800, 7800  # Hz. Lower down, all places have nearly the same phases
DELAYS = 1536  # in a frame, so that neighbours are an eighth of a turn apart at 8 kHz
RISE = 3  # an onset has this many times the power of a frame ago, or of the noise
NOISE_PERCENTILE, NOISE_MARGIN = 10, 2
MAX_FRAMES = 750  # those with the most onsets
MIN_FIT = 0.25  # of a perfect one. Diffuse sound fits any place by less
STANDARD_ERRORS = 1.5  # by which a fit must be better before its frame starts to vote
OWN_SECONDS = 0.1  # frames this near to a proposal share its errors, and have no vote on it
MIN_VOTES = 2.5
CLEAR_PEAK = 0.4  # of a place's highest. A pair with less has a faulty microphone, and no delay
SAME_DIRECTION, SAME_LENGTH = 0.9, 0.8  # a talker who leans turns their delays by under 25°


def count_talkers(source: Source, in_room: bool = False) -> int | None:
    """Return 1 to one a microphone, or None if the recording is too short or shows no places.

    Panned talkers all have the delays of one who is straight ahead, who counts only `in_room`.
    """
    rate, microphones = source.sample_rate, len(source.channels)
    if not (rate and could_be_microphones(microphones, rate)):
        return None
    if source.n_samples < MIN_SECONDS * rate:
        return None
    phases, weights, seconds = _onsets(_excerpt(source, rate), rate)
    fits, places = _fits(phases, weights)

    to_beat, error = MIN_FIT * weights.sum(1), np.linalg.norm(weights, axis=1)
    may_vote = abs(seconds[:, None] - seconds) > OWN_SECONDS
    talkers: list[Array] = []
    while len(talkers) < microphones:
        margins = (fits - to_beat[:, None]) / error[:, None] - STANDARD_ERRORS
        votes = (margins.clip(0, 1) * may_vote).sum(0)
        if votes.max(initial=0) < MIN_VOTES:
            break
        best = votes.argmax()
        to_beat = np.maximum(to_beat, fits[:, best])
        if not any(_is_one_seat(places[best], place) for place in talkers):
            talkers.append(places[best])
    return len(talkers) if np.any(talkers) or (talkers and in_room) else None


def _excerpt(source: Source, rate: float) -> list[Array]:
    is_long = source.n_samples > STRETCH_SECONDS * MAX_STRETCHES * rate
    stretches = Stretches(
        round(STRETCH_SECONDS * rate) if is_long else source.n_samples, MAX_STRETCHES
    )
    for chunk in source.chunks():
        stretches.add(np.nan_to_num(chunk, posinf=0, neginf=0))
    return stretches.kept()


def _onsets(stretches: list[Array], rate: float) -> tuple[Phases, Array, Array]:
    """Return the best frames' phases (T, M, F), weights (T, F) and times (T,)."""
    low, high = BAND
    parts = [short_time_phases(x, rate, FRAME_SECONDS, 2, high) for x in stretches]
    power = np.array([power for _, power in parts])
    noise = NOISE_MARGIN * np.percentile(power, NOISE_PERCENTILE, axis=(0, 1))
    before, now = RISE * np.maximum(power[:, :-2], noise), power[:, 2:]
    weights = np.concatenate((now - before).clip(0) / now.clip(np.finfo(float).tiny))
    weights[:, : round(low * FRAME_SECONDS)] = 0
    best = np.argsort(-weights.sum(1))[: min(MAX_FRAMES, weights.any(1).sum())]
    phases = np.concatenate([phases[2:] for phases, _ in parts])
    return phases[best], weights[best], best * FRAME_SECONDS / 2


def _fits(phases: Phases, weights: Array) -> tuple[Array, Array]:
    """Return each frame's fit to each frame's place (T, T), and those places (T, pairs)."""
    pairs = list(combinations(range(phases.shape[1]), 2))
    fits, delays, heights = np.zeros((len(phases), len(phases))), [], []
    for m, n in pairs:
        gcc = np.fft.irfft(weights * phases[:, m] * phases[:, n].conj(), DELAYS) * (DELAYS / 2)
        peaks = abs(gcc).argmax(1)  # an inverted microphone turns them over
        at_peaks = gcc[:, peaks]
        fits += at_peaks * np.sign(at_peaks.diagonal()) / len(pairs)
        delays.append((peaks + DELAYS // 2) % DELAYS - DELAYS // 2)
        heights.append(abs(at_peaks.diagonal()))
    return fits, np.where(heights > CLEAR_PEAK * np.max(heights, axis=0), delays, 0.0).T


def _is_one_seat(first: Array, second: Array) -> bool:
    shorter, longer = sorted(float(np.linalg.norm(delays)) for delays in (first, second))
    is_aligned = first @ second >= SAME_DIRECTION * shorter * longer
    return bool(is_aligned and shorter >= SAME_LENGTH * longer)
