"""No output of a per-sample model is far larger than its input has been."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from suresep import Separator

MODELS = ["rls", "easi", "deep-rls", "deep-easi"]
HEADROOM = 4  # over the largest centred row, which is at most twice the largest row
SIZES = [0, 1e-20, 1e-6, 1, 1e4, 1e12, 1e30]


def smooth_head(seed, channels=48, samples=480):
    """Badly conditioned, and correlated from sample to sample, as EEG is."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(channels, 2))
    spread = np.exp(-((places[:, None] - places) ** 2).sum(-1) / 0.1)
    sources = rng.laplace(size=(samples, channels)).cumsum(0)
    return sources @ spread + 0.3 * rng.normal(size=(samples, channels))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("backend", ["onnx", "c"])
@settings(max_examples=10)
@given(
    stretches=st.lists(
        st.tuples(st.integers(1, 150), st.sampled_from(SIZES), st.integers(1, 4)),
        min_size=2,
        max_size=5,
    ),
    sources=st.integers(2, 4),
)
def test_any_finite_input_gives_bounded_outputs(model, backend, stretches, sources):
    rng = np.random.default_rng(0)
    x = np.vstack(
        [
            size * rng.laplace(size=(n, rank)) @ rng.normal(size=(rank, 4))
            for n, size, rank in stretches
        ]
    )
    y = Separator(4, sources, model=model, backend=backend).process(x)
    so_far = np.maximum.accumulate(np.linalg.norm(x, axis=1))
    assert (np.abs(y).max(1) <= 2.001 * HEADROOM * so_far).all()


@pytest.mark.parametrize(("backend", "seeds"), [("c", 12), ("onnx", 2)])
def test_the_whitener_holds_with_nearly_as_many_sources_as_channels(backend, seeds):
    """The frozen map has no limit on its outputs, so it shows what the limit would hide."""
    for seed in range(seeds):
        x = smooth_head(seed)
        separator = Separator(48, 47 - seed % 2, model=MODELS[seed % 4], backend=backend)
        separator.process(x)
        separator.freeze()
        largest = np.linalg.norm(x - x.mean(0), axis=1).max()
        assert 0.01 * largest < np.abs(separator.process(x)).max() < 20 * largest
