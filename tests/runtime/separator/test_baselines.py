"""The default model separates through baseline wander, with no high-pass filter."""

import numpy as np
import pytest
from scipy import signal

from separator_cases import mixture, separation_db
from suresep import Separator

RATE, SAMPLES, LATE, GOOD_DB = 250, 20_000, slice(12_000, None), 28
SECONDS = np.arange(SAMPLES)[:, None] / RATE


def waves(rng, low, high, count=4):
    return np.sin(2 * np.pi * (rng.uniform(low, high, count) * SECONDS + rng.random(count)))


WANDERS = {
    "as large as the signal": lambda rng: waves(rng, 0.03, 0.15),
    "ten times the signal": lambda rng: 10 * waves(rng, 0.03, 0.15),
    "as fast as breathing": lambda rng: 10 * waves(rng, 0.2, 0.4),
    "on one electrode": lambda rng: 10 * waves(rng, 0.03, 0.15, 1) * [0, 1, 0, 0],
    "an amplifier that settles": lambda rng: 1000 * np.exp(-4 * SECONDS) * rng.normal(size=4),
    "a steady slope": lambda rng: 0.3 * SECONDS * rng.normal(size=4),
}


def above_2_hz(x):
    return signal.sosfiltfilt(signal.butter(4, 2, "high", fs=RATE, output="sos"), x, axis=0)[LATE]


@pytest.mark.parametrize(("backend", "seeds"), [("onnx", 1), ("c", 8)])
@pytest.mark.parametrize("name", WANDERS)
def test_the_sources_are_separated_under_wander(name, backend, seeds):
    for seed in range(seeds):
        x, sources, _ = mixture(SAMPLES, seed=seed)
        y = Separator(4, backend=backend).process(x + WANDERS[name](np.random.default_rng(seed)))
        assert separation_db(above_2_hz(y), above_2_hz(sources)) > GOOD_DB


def test_wander_in_any_one_direction_takes_no_source_s_output():
    scores = []
    for seed in range(8):
        (x, sources, _), rng = mixture(SAMPLES, seed=seed), np.random.default_rng(seed)
        y = Separator(4, backend="c").process(
            x + 10 * waves(rng, 0.03, 0.15, 1) * rng.normal(size=4)
        )
        scores.append(separation_db(above_2_hz(y), above_2_hz(sources)))
    # Near one source's own direction it counts as part of that source, which costs a little.
    assert np.median(scores) > 35
    assert min(scores) > 20


def test_wander_that_the_right_unmixing_enlarges_is_not_clipped():
    _, sources, weights = mixture(SAMPLES)
    wander = 10 * waves(np.random.default_rng(0), 0.03, 0.15)
    weights[1] = weights[0] + 0.25 * weights[1]
    y = Separator(4, backend="c").process(sources @ weights + wander)
    assert np.abs(y).max() > 3 * np.linalg.norm(wander, axis=1).max()
    assert separation_db(above_2_hz(y), above_2_hz(sources)) > 20


@pytest.mark.parametrize("size", [1.4, 100])
def test_a_slow_source_is_no_wander_and_stays_in_its_own_output(size):
    for seed in range(8):
        _, sources, weights = mixture(SAMPLES, seed=seed)
        rng = np.random.default_rng(seed)
        sources[:, :1] = size * waves(rng, 0.2, 0.3, 1) + 0.03 * rng.normal(size=(SAMPLES, 1))
        y = Separator(4, backend="c").process(sources @ weights)
        assert separation_db(y[LATE], sources[LATE]) > GOOD_DB


def test_a_lull_in_the_wander_is_not_taken_for_a_step_in_the_offsets():
    slow = signal.butter(3, 0.05, fs=RATE, output="sos")
    for seed in range(16):
        x, _, _ = mixture(SAMPLES, seed=seed)
        walk = signal.sosfilt(slow, np.random.default_rng(seed).normal(size=2 * SAMPLES))[SAMPLES:]
        x[:, 0] += 10 * walk / walk.std()
        separator = Separator(4, backend="c")
        separator.process(x[: LATE.start])
        offset = separator.offset
        separator.process(x[LATE])
        assert np.abs(separator.offset - offset).max() < 1


def test_breathing_and_a_pulse_are_both_slow_sources():
    scores = []
    for seed in range(8):
        _, sources, weights = mixture(SAMPLES, 5, seed)
        rng = np.random.default_rng(seed)
        sources[:, :1] = 3 * waves(rng, 0.15, 0.35, 1)
        sources[:, 1:2] = signal.sawtooth(2 * np.pi * rng.uniform(1, 1.5) * SECONDS, 0.2)
        y = Separator(5, backend="c").process(
            sources @ weights + 0.01 * rng.normal(size=(SAMPLES, 5))
        )
        scores.append(separation_db(y[LATE], sources[LATE]))
    assert np.median(scores) > 22


@pytest.mark.parametrize(("backend", "seeds"), [("onnx", 1), ("c", 4)])
def test_sources_that_are_all_slow_beside_their_noise_are_no_wander(backend, seeds):
    for seed in range(seeds):
        _, sources, weights = mixture(3000, seed=seed)
        sources = signal.resample_poly(sources, 200, 1)
        x = sources @ weights + 0.01 * np.random.default_rng(seed).normal(size=sources.shape)
        y = Separator(4, backend=backend).process(x)
        assert separation_db(y[400_000::50], sources[400_000::50]) > 18
