"""The default model follows even those changes of mixing that look like something else."""

import numpy as np
import pytest
from scipy.fft import dct

from separator_cases import mixture, separation_db
from suresep import Separator

CHANGE, SAMPLES, GOOD_DB = 4000, 12_000, 20


def after_change(channels, seed, change, kinds=("uniform", "laplace"), backend="c"):
    """The last quarter's separation, when the old outputs hear the sources through `change`."""
    _, sources, weights = mixture(SAMPLES, channels, seed, kinds)
    x = np.vstack([sources[:CHANGE], sources[CHANGE:] @ change]) @ weights
    late = slice(3 * SAMPLES // 4, None)
    return separation_db(Separator(channels, backend=backend).process(x)[late], sources[late])


def rotation(channels, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(channels, channels)))[0]


@pytest.mark.parametrize("backend", ["onnx", "c"])
@pytest.mark.parametrize("channels", [2, 3, 4, 8])
def test_a_change_to_a_mixing_almost_short_of_rank_is_not_taken_for_silence(channels, backend):
    # Spread over all the old outputs. One that alone falls empty cannot be told from silence.
    gains = dct(np.diag([1.5] * (channels - 1) + [0.01]), norm="ortho")
    for seed in range(6):
        change = rotation(channels, seed) @ gains
        assert after_change(channels, seed, change, backend=backend) > GOOD_DB


def test_two_electrodes_that_become_bridged_leave_the_sources_separated():
    scores = []
    for seed in range(20):
        _, sources, weights = mixture(8000, seed=seed)
        x = sources[:, :3] @ weights[:3] + 0.01 * np.random.default_rng(seed).normal(size=(8000, 4))
        x[6000:, 0] = x[6000:, 1]
        y = Separator(4, backend="c").process(x)
        scores.append(separation_db(y[7000:], sources[7000:, :3]))
    assert np.percentile(scores, 20) > 15


def test_a_change_that_leaves_the_outputs_uncorrelated_is_not_undone():
    change = np.array([[0.8, 0.6], [-0.4, 0.8]])
    assert min(after_change(2, seed, change, ["uniform"]) for seed in range(20)) > GOOD_DB


def test_the_worst_of_many_random_changes_is_followed():
    changes = np.random.default_rng(0).normal(size=(200, 4, 4))
    assert min(after_change(4, *each) for each in enumerate(changes)) > GOOD_DB


@pytest.mark.parametrize("channels", [2, 4])
def test_sources_keep_their_outputs_through_a_quarter_turn(channels):
    turn, scores = np.exp(1j * np.linspace(0, np.pi / 2, SAMPLES))[:, None], []
    for seed in range(12):
        sources = mixture(SAMPLES, channels, seed)[1]
        pairs = (sources[:, ::2] + 1j * sources[:, 1::2]) * turn
        x = np.hstack([pairs.real, pairs.imag]) @ rotation(channels, seed)
        y = Separator(channels, backend="c").process(x)
        scores.append(separation_db(y[SAMPLES // 4 :], sources[SAMPLES // 4 :]))
    assert min(scores) > 15


def test_a_source_may_still_fall_silent_long_after_a_change():
    _, sources, weights = mixture(30_000, 4)
    sources[20_000:26_000, 0] = 0
    x = np.vstack([sources[:CHANGE] @ rotation(4, 0), sources[CHANGE:]]) @ weights
    rows = np.r_[18_000:20_000, 26_000:28_000]
    assert separation_db(Separator(4, backend="c").process(x)[rows], sources[rows]) > GOOD_DB


def test_two_sources_keep_their_outputs_through_a_drift_that_outruns_the_memory():
    kept = []
    for seed in range(40):
        sources = mixture(8000, 2, seed)[1]
        turns = np.exp(1j * np.linspace(0, 0.75 * np.pi, len(sources)))[:, None] * [1, 1j]
        mixings = np.stack([turns.real, turns.imag], -1) @ (rotation(2, seed) * [1, 0.3])
        x = np.einsum("ts,tsc->tc", sources, mixings / np.linalg.norm(mixings, axis=-1)[..., None])
        y = Separator(2, backend="c").process(x)
        kept.append(separation_db(y[1000:], sources[1000:]) > 10)
    assert np.mean(kept) >= 0.95
