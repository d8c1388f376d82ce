"""Freezing beyond the conformance suite: old files, fixed depths, the ONNX input, bad channels."""

from pathlib import Path

import numpy as np
import pytest

from separator_cases import QUICK, assert_close, in_chunks, mixture, separation_db
from suresep import Separator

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
