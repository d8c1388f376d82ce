"""A source that is exactly zero between its events gets an output, and can be removed."""

import numpy as np
import pytest

from separator_cases import mixture, separation_db
from suresep import Separator

RATE, SAMPLES, LATE = 250, 12_000, slice(8000, None)


def with_blinks(seed, start):
    """Five channels of four sources, the blinks in them, and all five sources."""
    _, sources, weights = mixture(SAMPLES, 5, seed, kinds=["laplace"])
    seconds, period = np.arange(SAMPLES) / RATE, np.random.default_rng(seed).uniform(2, 3)
    sources[:, 0] = 30 * np.exp(-(((seconds % period - 1) / 0.075) ** 2)) * (seconds > start)
    return sources[:, 1:] @ weights[1:], sources[:, :1] @ weights[:1], sources


@pytest.mark.parametrize(("backend", "seeds"), [("onnx", 2), ("c", 16)])
@pytest.mark.parametrize("start", [0, 15], ids=["from the start", "after convergence"])
def test_it_is_separated_and_removed(start, backend, seeds):
    for seed in range(seeds):
        brain, blinks, sources = with_blinks(seed, start)
        separator = Separator(5, backend=backend)
        y = separator.process(brain + blinks)
        assert separation_db(y[LATE], sources[LATE]) > 20
        left = separator.clean(brain + blinks, [y[LATE].std(0).argmax()]) - brain
        assert np.linalg.norm(left.std(0)) < 0.1 * np.linalg.norm(blinks.std(0))


def test_a_huge_burst_on_one_channel_takes_no_output_from_a_source():
    rows = np.r_[4000:6000, 8000:10_000]
    for seed in range(16):
        x, sources, _ = mixture(SAMPLES, seed=seed)
        x[6000:6400, 1] += 1000 * np.hanning(400)
        assert separation_db(Separator(4, backend="c").process(x)[rows], sources[rows]) > 30
