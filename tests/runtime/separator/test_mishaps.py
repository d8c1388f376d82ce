"""The default model keeps its place, and its outputs their size, whatever happens."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import resample_poly

from separator_cases import in_chunks, mixture, separation_db
from suresep import Separator

X, SOURCES, WEIGHTS = mixture(16_000, seed=3)
NOISE = np.random.default_rng(0).normal(size=X.shape)
BEFORE, AFTER = np.r_[6000:8000], np.r_[12_000:14_000]
GOOD_DB = 25


@pytest.fixture(params=["onnx", "c"])
def new(request):
    return partial(Separator, backend=request.param)


def during(start, end):
    return ((np.arange(len(X)) >= start) & (np.arange(len(X)) < end))[:, None]


def every(rows):
    return (np.arange(len(X)) % rows == 100)[:, None]


DISTURBANCES = {
    "pause": np.where(during(8000, 8600), 0.01 * NOISE, X),
    "mild burst on one channel": X + during(8000, 8600) * NOISE * [0, 2, 0, 0],
    "burst on one channel": X + during(8000, 8600) * NOISE * [0, 20, 0, 0],
    "long noisy break": X + during(8000, 11_000) * 50 * NOISE,
    "channels swapped for a while": np.where(during(8000, 10_000), X[:, ::-1], X),
    "loud passage": X * (1 + 30 * during(8000, 10_000)),
    "dead channel": np.where(during(8000, 10_000) * [0, 0, 1, 0], 7.0, X),
    "one source silent": SOURCES * (1 - during(8000, 11_000) * [1, 0, 0, 0]) @ WEIGHTS,
}
GLITCHES = {
    "wild rows": X + every(250) * 60 * NOISE,
    "lost packets as zeros": np.where(every(250), 0, X + 2000 * NOISE[0]),
    "an invalid code": np.where(every(250) * [0, 1, 0, 0], -32768, np.round(300 * X)),
    "offsets that step": X + during(8000, len(X)) * 200 * NOISE[0],
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_one_order_sign_and_gain_serve_before_and_after(new, name):
    rows = np.r_[BEFORE, AFTER]
    assert separation_db(new(4).process(DISTURBANCES[name])[rows], SOURCES[rows]) > GOOD_DB


@pytest.mark.parametrize("name", GLITCHES)
def test_the_rows_between_glitches_are_separated(new, name):
    rows = AFTER[~every(250)[AFTER, 0]]
    assert separation_db(new(4).process(GLITCHES[name])[rows], SOURCES[rows]) > GOOD_DB


def test_sources_that_take_turns_are_separated(new):
    sources = SOURCES * np.eye(4)[np.arange(len(X)) // 1000 % 4]
    y = new(4).process(sources @ WEIGHTS + 1e-3 * NOISE)
    assert separation_db(y[-4000:], sources[-4000:]) > GOOD_DB


@pytest.mark.parametrize("times", [4, 128])
def test_the_sample_rate_does_not_matter(new, times):
    sources = resample_poly(SOURCES[:6000], times, 1)
    last = slice(5000 * times, None)
    assert separation_db(new(4).process(sources @ WEIGHTS)[last], sources[last]) > GOOD_DB


def test_after_a_change_the_sources_that_stayed_keep_their_number_and_sign(new):
    moved = WEIGHTS.copy()
    moved[0] = [0.1, 0.5, -0.4, 0.3]
    separator = new(4)
    before = separator.process(X[:8000])[-2000:].T @ SOURCES[BEFORE]
    after = separator.process(SOURCES[8000:] @ moved)[-2000:].T @ SOURCES[-2000:]
    outputs = np.abs(before).argmax(0)
    assert (np.abs(after).argmax(0) == outputs).all()
    assert (after[outputs, range(4)] / before[outputs, range(4)])[1:] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("gain", [0.01, 0.3, 3, 100])
def test_a_change_of_loudness_is_no_change(new, gain):
    separator, changed = new(4), []
    separator.process(X[:8000])

    def step(chunk):
        y = separator.process(chunk)
        changed.append(separator.status.changed)
        return y

    y = in_chunks(step, gain * X[8000:], [64])
    assert not any(changed)
    assert separation_db(y[-2000:], SOURCES[-2000:]) > GOOD_DB


@pytest.mark.parametrize("channels", [4, 24])
def test_converged_means_separated(channels):
    x, sources, _ = mixture(32_768, channels, kinds=["laplace"])
    separator = Separator(channels, backend="c")
    for chunk in np.split(x, 512):
        separator.process(chunk)
        if separator.status.converged:
            break
    assert separator.status.converged
    assert separation_db(x @ separator.unmixing.T, sources) > 15


def test_gaussian_noise_cannot_be_separated_and_never_converges():
    separator = Separator(4, backend="c")
    for chunk in np.split(NOISE @ WEIGHTS, 50):
        separator.process(chunk)
        assert not separator.status.converged
