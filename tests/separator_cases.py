"""Mixtures with known sources, and the measures that the Separator tests share."""

import itertools
import json

import numpy as np
import onnx
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

# The quickest separator, for tests of what lies around a model.
QUICK = {"model": "easi", "backend": "c"}


def mixture(samples, channels=4, seed=0, kinds=("uniform", "laplace")):
    """The channels, the unit-variance sources, and the (sources, channels) weights."""
    rng = np.random.default_rng(seed)
    draws = itertools.islice(itertools.cycle(kinds), channels)
    sources = np.column_stack([getattr(rng, kind)(size=samples) for kind in draws])
    sources = (sources - sources.mean(0)) / sources.std(0)
    left, _, right = np.linalg.svd(rng.normal(size=(channels, channels)))
    weights = left * np.geomspace(1, 0.25, channels) @ right
    return sources @ weights, sources, weights


def separation_db(outputs, sources):
    """Mean scale-invariant signal to distortion ratio, under the best output order."""
    assert np.isfinite(outputs).all()
    outputs, sources = outputs - outputs.mean(0), sources - sources.mean(0)
    powers = np.outer((outputs**2).sum(0), (sources**2).sum(0))
    shared = (outputs.T @ sources) ** 2 / (powers + 1e-300)
    matched = shared[linear_sum_assignment(-shared)].clip(1e-9, 1 - 1e-9)
    return np.mean(10 * np.log10(matched / (1 - matched)))


def in_chunks(step, x, lengths):
    """`step` applied to chunks of these lengths, over and over, to the end of `x`."""
    ends = itertools.takewhile(
        lambda end: end < len(x), itertools.accumulate(itertools.cycle(lengths))
    )
    return np.vstack([step(chunk) for chunk in np.split(x, list(ends))])


def assert_close(actual, expected, tolerance=1e-4):
    """Equal, NaN for NaN, to a share of the expected signal's size."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanstd(expected))


def with_metadata(content, **changes):
    """An ONNX file's model, with entries of its suresep metadata replaced."""
    model = onnx.load_from_string(content)
    (entry,) = (entry for entry in model.metadata_props if entry.key == "suresep")
    entry.value = json.dumps({**json.loads(entry.value), **changes})
    return model


def crowded(samples, seed=0):
    """Four channels of seven sources: a faint heart, three leads of a strong one, and muscle.

    Returns the channels and the faint heart.
    """
    rng, time = np.random.default_rng(seed), np.arange(samples)
    slow, fast = ((time % period - period / 2) / width for period, width in ((731, 12), (419, 6)))
    leads = [slow**power * np.exp(-(slow**2) / 2) for power in range(3)]
    muscle = lfilter([1], [1, -0.9], rng.normal(size=(3, samples)))
    sources = np.column_stack([np.exp(-(fast**2) / 2), *leads, *muscle])
    sources = (sources - sources.mean(0)) / sources.std(0)
    return sources * [1, 6, 2, 0.5, 0.4, 0.2, 0.2] @ rng.normal(size=(7, 4)), sources[:, :1]
