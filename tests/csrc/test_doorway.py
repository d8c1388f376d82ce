"""Nothing of the wrong size reaches C."""

import numpy as np
import pytest

from suresep._engine.c_backend import CEngine
from suresep._engine.contract import Settings
from suresep._engine.model import find_model

EMPTY, KEEP, X = np.zeros(0, "f"), np.zeros(3, "f"), np.random.default_rng(0).normal(size=(50, 3))


@pytest.mark.parametrize("name", ["default", "rls", "deep-easi"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"version": 99}, "another version"),
        (lambda p: {"name": ["block"]}, "another version"),
        (lambda p: {"parameters": p[:-1]}, "damaged"),
        (lambda p: {"parameters": [p]}, "damaged"),
        (lambda p: {"parameters": [1e99, *p[1:]]}, "damaged"),
        (lambda p: {"parameters": "weights"}, "damaged"),
    ],
)
def test_damaged_metadata_is_refused(name, change, message):
    kernel = find_model(name).metadata["kernel"]
    with pytest.raises(ValueError, match=message):
        CEngine({"kernel": kernel | change(kernel["parameters"])}, Settings(3, 3))


def test_a_model_without_a_kernel_is_refused():
    with pytest.raises(ValueError, match="no C kernel"):
        CEngine({"model": "dense", "kernel": None}, Settings(3, 3))


@pytest.mark.parametrize(
    "arguments", [(X[:, :2], EMPTY, KEEP), (X[0], EMPTY, KEEP), (X, KEEP, KEEP), (X, EMPTY, EMPTY)]
)
def test_wrong_shapes_are_refused(arguments):
    with pytest.raises(ValueError, match=r"channels|state"):
        CEngine(find_model("easi").metadata, Settings(3, 3)).run(*arguments)


def test_any_layout_is_read_rightly_and_left_alone():
    engine = CEngine(find_model("easi").metadata, Settings(3, 3))
    state = engine.run(X.astype("f"), EMPTY, KEEP).next_state
    before = state.copy()
    wanted = engine.run(X.astype("f"), state, KEEP).y
    np.testing.assert_array_equal(engine.run(np.asfortranarray(X), state, KEEP).y, wanted)
    np.testing.assert_array_equal(state, before)
