"""Freezing beyond the conformance suite: old files, fixed depths, the ONNX input, bad channels."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest

from backends import INSTANTANEOUS
from separator_cases import QUICK, assert_close, in_chunks, mixture, separation_db
from suresep import Separator
from suresep._engine.model import FOLDER

RELEASE = Path(__file__).parents[2] / "release" / "kept"
X = mixture(900, 3)[0] + [900, 0, -3]


@pytest.mark.filterwarnings("ignore:.*onnxruntime")
@pytest.mark.parametrize("state", ["default-onnx.npz", "default-c.npz"])
def test_a_state_of_the_first_release_freezes_where_it_stood(state):
    with np.load(RELEASE / "next.npz") as after:
        x, adapting = after["x"], after[state.removesuffix(".npz")]
    separator = Separator.load(RELEASE / state)
    separator.freeze()
    y = in_chunks(separator.process, x, [1, 50])
    assert_close(y[:1], adapting[:1], 1e-3)
    assert_close(y, adapting, 0.2)


def test_a_per_sample_file_of_the_first_release_gives_its_offset():
    separator = Separator(3, model=Path(__file__).parents[2] / "export" / "format1.onnx")
    separator.process(X[:800] + 2)
    expected = (X[800] + 2 - separator.offset) @ separator.unmixing.T
    assert_close(separator.process(X[800:801] + 2)[0], expected, 1e-3)


def test_a_calibration_separates_another_recording_until_it_is_unfrozen():
    x, sources, _ = mixture(9000, 3)
    separator = Separator(3, backend="c")
    separator.process(x[:4000])
    separator.freeze()
    changed = x[:, ::-1]
    assert separation_db(separator.process(changed), sources) < 10
    assert not separator.status.changed
    assert separation_db(separator.process(x[4000:]), sources[4000:]) > 25
    separator.unfreeze()
    assert separation_db(separator.process(changed)[-2000:], sources[-2000:]) > 20


def test_a_channel_that_was_bad_at_freezing_stays_out_and_passes_through():
    x = X.copy()
    x[100:, 1] = np.nan
    separator = Separator(3, backend="c")
    separator.process(x[:800])
    separator.freeze()
    assert separator.status.bad_channels == (1,)
    assert not separator.unmixing[:, 1].any()
    np.testing.assert_array_equal(separator.process(x[800:]), separator.process(X[800:]))
    np.testing.assert_array_equal(separator.clean(X[800:], [0])[:, 1], X[800:, 1])


@pytest.mark.parametrize("seen", [0, 3])
def test_freezing_before_the_offset_has_settled(seen):
    separator, unbroken = Separator(3, **QUICK), Separator(3, **QUICK)
    separator.process(X[:seen])
    separator.freeze()
    offset, unmixing = separator.offset, separator.unmixing
    np.testing.assert_allclose(separator.process(X), (X - offset) @ unmixing.T)
    separator.unfreeze()
    assert_close(separator.process(X[seen:]), unbroken.process(X)[seen:])


def test_reset_unfreezes():
    separator = Separator(3, **QUICK)
    separator.freeze()
    separator.reset()
    assert not separator.frozen


def bare(model, x, state, **inputs):
    """Every output of a shipped file on onnxruntime alone, by name."""
    session = session_of(model)
    feed = {name: np.float32(value) for name, value in {"x": x, "state": state, **inputs}.items()}
    names = [output.name for output in session.get_outputs()]
    return SimpleNamespace(**dict(zip(names, session.run(names, feed), strict=True)))


@cache
def session_of(model):
    return onnxruntime.InferenceSession(FOLDER / f"{model}.onnx")


@pytest.mark.parametrize("model", INSTANTANEOUS)
def test_the_frozen_input_of_a_file_applies_its_matrices_and_keeps_its_state(model):
    x, other = X - [890, 0, 0], 3 * X[:300, ::-1] - [0, 0, 2700]
    other[7, 1] = np.inf
    learned = bare(model, x, [])
    still = bare(model, other, learned.next_state, frozen=[1], exclude=[0, 1])
    y = np.where(np.isinf(other), np.nan, other - learned.offset) @ learned.unmixing.T
    assert_close(still.y, y)
    assert_close(still.cleaned, other - np.outer(y[:, 1], learned.mixing[:, 1]))
    for name in ("next_state", "unmixing", "mixing", "offset"):
        np.testing.assert_array_equal(getattr(still, name), getattr(learned, name), name)


@pytest.mark.parametrize("model", INSTANTANEOUS)
def test_a_file_frozen_from_its_first_call_can_adapt_later(model):
    still = bare(model, X[:40], [], frozen=[1])
    assert np.isfinite(still.y).all()
    np.testing.assert_array_equal(bare(model, X, still.next_state).y, bare(model, X, []).y)
