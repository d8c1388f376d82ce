"""SURE's mean is the true risk, by Monte Carlo, and the printed formula's is not."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from suresep_train import losses, registry
from suresep_train.alignment import aligned, best_order
from suresep_train.cells.sample.algebra import apply
from suresep_train.cells.sample.nonlinearities import Dense, with_jacobian
from suresep_train.cells.sample.unroll import unroll
from suresep_train.paper.whitener import run_front
from suresep_train.simulation import mixtures

SOURCES, SIGMA = 3, torch.tensor([0.5])


def mixture(channels, streams, samples):
    """Many streams through one well-conditioned mixing."""
    rng = np.random.default_rng(channels)
    left, _, right = torch.linalg.svd(mixtures.normal(rng, channels, SOURCES), full_matrices=False)
    mixing = left * torch.tensor([2.0, 1.2, 0.7]) @ right
    s = torch.tensor(mixtures.KINDS["uniform"](rng, streams * samples * SOURCES)).float()
    s = s.view(streams, samples, SOURCES)
    return s, mixtures.observe(rng, s, SIGMA, mixing).x, mixing


def standard_errors_apart(estimated, true):
    """Streams are independent, so their spread gives the standard error."""
    miss = (estimated - true).sum(-1).mean(-1)
    error = miss.std() / len(miss) ** 0.5
    assert error < 0.01 * true.sum(-1).mean(), "too few samples to see a bias"
    return abs(miss.mean()) / error


@pytest.mark.parametrize("channels", [3, 6])
@torch.no_grad()
def test_sure_is_unbiased_for_deep_easi_as_it_adapts(channels):
    s, x, mixing = mixture(channels, 2000, 40)
    front, s, x = run_front(x, SOURCES, 2048.0), s[:, 1:], x[:, 1:]
    unmixing = unroll(registry.load("deep-easi").layer, front.z) @ front.whitener
    jacobian, inverse = aligned(unmixing, mixing, SIGMA), torch.linalg.pinv(mixing)
    y = apply(jacobian, x - front.mean)
    true = losses.squared_error(y, s)
    assert standard_errors_apart(losses.sure(y, jacobian, x, inverse, SIGMA), true) < 3.5
    if channels == SOURCES:
        assert standard_errors_apart(losses.printed_sure(y, jacobian, x, inverse, SIGMA), true) > 20


@pytest.mark.parametrize("channels", [3, 6])
@torch.no_grad()
def test_sure_is_unbiased_for_the_nonlinear_output_of_deep_rls(channels):
    s, x, mixing = mixture(channels, 2000, 40)
    torch.manual_seed(0)
    layer = registry.classical("rls").layer
    layer.g = Dense(SOURCES, 8, None, layer.g)
    layer.g.outer.normal_(std=0.2)
    front, s, x = run_front(x, SOURCES, 2048.0), s[:, 3:], x[:, 3:]
    unmixing = (unroll(layer, front.z) @ front.whitener)[:, 2:]
    unmixing = aligned(unmixing, mixing, SIGMA)
    y, slope = with_jacobian(layer.g, apply(unmixing, x), {"age": torch.zeros(1)})
    true, inverse = losses.squared_error(y, s), torch.linalg.pinv(mixing)
    assert standard_errors_apart(losses.sure(y, slope @ unmixing, x, inverse, SIGMA), true) < 3.5
    assert standard_errors_apart(losses.sure(y, unmixing, x, inverse, SIGMA), true) > 10


def test_the_exact_linear_risk_is_the_mean_squared_error():
    s, x, mixing = mixture(5, 1, 100_000)
    jacobian = mixtures.normal(np.random.default_rng(1), SOURCES, 5)
    measured = losses.squared_error(x[0] @ jacobian.T, s[0]).mean(0)
    assert torch.allclose(losses.linear_risk(jacobian, mixing, SIGMA), measured, rtol=0.02)


@given(st.integers(2, 7), st.integers(0, 2**32))
def test_alignment_undoes_any_order_sign_and_gain(sources, seed):
    rng = np.random.default_rng(seed)
    mixing = mixtures.conditioned(rng, 2, sources, 10.0).double()
    gains = torch.tensor(rng.choice([-1, 1], (sources, 1)) * rng.uniform(0.1, 10, (sources, 1)))
    scrambled = gains * mixing.inverse()[:, rng.permutation(sources)]
    assert torch.allclose(aligned(scrambled, mixing, torch.zeros(1)), mixing.inverse(), atol=1e-6)


@pytest.mark.parametrize("sources", [3, 6])
def test_one_output_cannot_stand_for_two_sources(sources):
    score = 0.1 * torch.eye(sources).roll(1, 0)
    score[0] += 1
    assert best_order(score).tolist() == [*range(1, sources), 0]


@pytest.mark.parametrize("kind", mixtures.KINDS)
def test_sources_have_zero_mean_and_unit_variance(kind):
    s = mixtures.KINDS[kind](np.random.default_rng(0), 200_000)
    assert abs(s.mean()) < 0.01
    assert abs(s.var() - 1) < 0.03
