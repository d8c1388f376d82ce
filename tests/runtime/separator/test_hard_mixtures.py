"""Mixtures on which gradient steps alone stall, or settle in the wrong place."""

import numpy as np
import pytest
from sklearn.decomposition import FastICA

from separator_cases import crowded, mixture, separation_db
from suresep import Separator

HALF = slice(20_000, None)


def batch_db(x, wanted):
    outputs = FastICA(random_state=0, max_iter=1000).fit_transform(x)
    return separation_db(outputs[HALF], wanted[HALF])


@pytest.mark.parametrize("seed", range(12))
def test_no_pair_of_sparse_sources_stays_half_mixed(seed):
    rng, size = np.random.default_rng(seed), (8192, 4)
    sources = rng.normal(size=size) * np.where(rng.random(size) < 0.01, 1, 0.01)
    y = Separator(4, backend="c").process(sources @ rng.normal(size=(4, 4)))
    assert separation_db(y[6144:], sources[6144:]) > 40


def test_finds_64_sources_in_32_thousand_samples():
    x, sources, _ = mixture(32_000, 64, kinds=["laplace"])
    assert separation_db(Separator(64, backend="c").process(x)[-4000:], sources[-4000:]) > 18


@pytest.mark.parametrize("seed", [0, 4, 5])  # mixings from which the heart can be had
def test_a_faint_heart_among_too_many_sources_is_found_as_by_batch_ica(seed):
    x, heart = crowded(40_000, seed)
    y = Separator(4, backend="c").process(x)
    assert separation_db(y[HALF], heart[HALF]) > batch_db(x, heart) - 1 > 5


@pytest.mark.parametrize("backend", ["onnx", "c"])
def test_a_signal_that_never_fitted_the_model_is_followed_through_a_change(backend):
    separator, (x, heart) = Separator(4, backend=backend), crowded(40_000, 4)
    separator.process(crowded(60_000)[0])
    assert separator.status.converged
    parts, changed = [], False
    for chunk in np.split(x, 400):
        parts.append(separator.process(chunk))
        changed |= separator.status.changed
    assert changed
    assert separation_db(np.vstack(parts)[HALF], heart[HALF]) > batch_db(x, heart) - 1 > 5


def test_a_faint_source_keeps_a_steady_gain_beside_strong_ones():
    for seed in range(8):
        _, sources, weights = mixture(40_000, seed=seed)
        y = Separator(4, backend="c").process(sources * [1, 1, 1, 0.01] @ weights)
        assert separation_db(y[20_000:], sources[20_000:, 3:]) > 30
