import inspect

import numpy as np
import pytest
import torch

from suresep_train.cells.block import risk
from suresep_train.simulation.bodies import abdomen, head
from suresep_train.simulation.episodes import simulated
from suresep_train.simulation.scene import Scene, staged


@pytest.mark.parametrize(("channels", "sources"), [(3, 3), (6, 3)])
def test_sure_has_the_mean_of_the_true_risk_in_correlated_noise(channels, sources):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(channels, sources)))[0] * [1, 0.7, 0.5]
    colour = 0.2 * rng.normal(size=(channels, channels))
    b = np.linalg.pinv(mixing) + 0.2 * rng.normal(size=(sources, channels))
    s = rng.laplace(size=(400_000, sources))
    x = s @ mixing.T + rng.normal(size=(len(s), channels)) @ colour.T
    given = b, x.T @ x / len(x), mixing, colour @ colour.T
    estimate = risk.sure(*map(torch.from_numpy, given)).numpy()
    np.testing.assert_allclose(estimate, ((x @ b.T - s) ** 2).mean(0), rtol=0.02)


def test_sure_takes_no_sources():
    assert list(inspect.signature(risk.sure).parameters) == ["b", "covariance", "mixing", "noise"]


@pytest.mark.parametrize("loss", ["sure", "mse"])
def test_the_loss_ignores_order_sign_and_gain_and_measures_the_leak(loss):
    rng = np.random.default_rng(1)
    mixing = rng.normal(size=(2, 2))
    scene = Scene(rng.normal(size=(8192, 2)), mixing, 1e-5 * rng.normal(size=(8192, 2)), np.ones(2))
    episode = staged(rng, scene)
    unmixing = np.array([[0.1 * -7, -7], [3, 0.01 * 3]]) @ np.linalg.inv(mixing)
    given = map(torch.from_numpy, (unmixing, mixing, episode.noise, episode.probe))
    decibels = 10 * risk.log_risk(loss, *given).numpy() / np.log(10)
    np.testing.assert_allclose(decibels, [-40, -20], atol=0.3)


@pytest.mark.parametrize("draw", [abdomen, head])
def test_a_body_is_its_sources_plus_noise_that_is_unrelated_to_the_scored_ones(draw):
    scene = draw(np.random.default_rng(2), 32768, 6, 6)
    together = np.corrcoef(scene.sources[:, scene.weights > 0].T, scene.noise.T)
    assert np.abs(together[:-6, -6:]).max() < 0.15
    np.testing.assert_allclose(scene.sources.std(0), scene.weights > 0, rtol=1e-6)


def test_every_kind_of_episode_is_finite_and_repeatable():
    for seed in range(60):
        one, other = (simulated(np.random.default_rng(seed), 2048, 5, 5) for _ in range(2))
        assert np.isfinite(one.x).all() and np.isfinite(one.probe).all()
        np.testing.assert_array_equal(one.x, other.x)
