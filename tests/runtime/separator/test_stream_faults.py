"""The default model still separates through what real amplifiers do to a signal."""

from functools import partial

import numpy as np
import pytest

from separator_cases import mixture, separation_db
from suresep import Separator

X, SOURCES, WEIGHTS = mixture(12288, seed=1)
LATE = slice(8192, None)
GOOD_DB = 20


@pytest.fixture(params=["onnx", "c"])
def new(request):
    return partial(Separator, backend=request.param)


def overwritten(where, value, x=X):
    x = x.copy()
    x[where] = value
    return x


FIVE = np.column_stack([X, np.zeros(len(X))])
FAULTS = {
    "tesla": X * 1e-13,
    "large counts": X * 1e9,
    "mixed units": X * [1e-6, 1, 1e3, 1],
    "offsets past float32": X + np.array([1e9, -6000, 20, 0]),
    "int16 at full scale": (X * 32767 / abs(X).max()).astype(np.int16),
    "average reference": FIVE - FIVE.mean(1, keepdims=True),
    "railed channel": np.insert(X, 2, 187500.0, axis=1),
    "absent channel": np.insert(X, 0, np.nan, axis=1),
    "duplicate channel": X[:, [0, 1, 1, 2, 3]],
    "spike": overwritten((8000, 1), 1e6),
    "spike in the first sample": overwritten((0, 1), 1e12),
    "zero row before large offsets": overwritten(0, 0, X + 1e8),
    "electrode pop": overwritten((slice(4000, None), 2), X[4000:, 2] + 300),
    "gain drop": overwritten(slice(2000), X[:2000] * 1000),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_separates_despite(new, fault):
    x = FAULTS[fault]
    assert separation_db(new(x.shape[1]).process(x)[LATE], SOURCES[LATE]) > GOOD_DB


def test_outputs_beyond_the_rank_are_near_zero(new):
    sizes = np.sort(new(5).process(FAULTS["average reference"])[LATE].std(0))
    assert sizes[0] < 0.02 * sizes[1]


def test_separates_between_missing_samples(new):
    lost = np.random.default_rng(0).random(len(X)) < 0.02
    separator = new(4)
    y = separator.process(overwritten((lost, 2), np.nan))
    assert separation_db(y[~lost][LATE], SOURCES[~lost][LATE]) > GOOD_DB
    assert separator.status.skipped == lost.sum()


def test_separates_while_a_channel_is_dead_and_after_it_returns(new):
    x = np.column_stack([X, SOURCES @ [0.3, -0.4, 0.2, 0.5]])
    x[3000:8000, 4] = np.nan
    y = new(5).process(x)
    for window in (slice(6000, 8000), slice(-2000, None)):
        assert separation_db(y[window], SOURCES[window]) > GOOD_DB


def test_an_output_that_stays_empty_never_restarts_the_stream(new):
    x = np.tile(np.column_stack([X, np.full(len(X), np.nan)]), (4, 1))
    assert np.isfinite(new(5).process(x)[1000:]).all()


def test_a_long_silence_neither_slows_the_start_nor_loses_the_solution(new):
    separator, silence = new(4), np.zeros((20_000, 4))
    separator.process(silence)
    before = separator.process(X[:8192] + 50)[-1024:]
    separator.process(silence)
    after = separator.process(X[8192:9216] + 50)
    assert separation_db(np.vstack([before, after]), SOURCES[7168:9216]) > GOOD_DB


def test_separates_under_hum_and_drift_with_the_filters(new):
    seconds = np.arange(len(X))[:, None] / 250
    x = X + np.sin(2 * np.pi * 50 * seconds) * [90, 30, -60, 10] + seconds * [5, -3, 0, 1]
    make = partial(new, 4, sample_rate=250, highpass=1, notch=50)
    assert separation_db(make().process(x)[LATE], make().clean(SOURCES, [])[LATE]) > GOOD_DB


def test_status_follows_convergence_and_a_change_of_mixing(new):
    separator = new(4)
    separator.process(X[:40])
    assert not separator.status.converged
    separator.process(X[40:8192])
    assert separator.status.converged and not separator.status.changed
    moved, changed = X[8192:] @ mixture(10, seed=2)[2], []
    for chunk in np.split(moved[:512], 16):
        separator.process(chunk)
        changed.append(separator.status.changed)
    assert any(changed)
    assert separation_db(separator.process(moved[512:])[-1000:], SOURCES[-1000:]) > GOOD_DB
    assert not separator.status.changed


def test_separates_the_most_sources_that_it_takes():
    rng, separator = np.random.default_rng(0), Separator(128, backend="c")
    mixing = rng.normal(size=(128, 128))
    for _ in range(12):
        separator.process(rng.laplace(size=(10_000, 128)) @ mixing.T)
    power = np.sort((separator.unmixing @ mixing) ** 2)
    assert np.median(power[:, -1] / power[:, :-1].sum(1)) > 100
