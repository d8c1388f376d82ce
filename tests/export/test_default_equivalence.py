"""The default cell in C, PyTorch and ONNX, beyond the fixed updates of test_single_steps.py."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from backends import engines, run_chunks
from block_situations import EDITS, MOMENTS, cell_of, update
from single_steps import mismatches
from suresep._engine.contract import Settings
from suresep_export.verify import FRESH, disagreement, mixture


@settings(max_examples=150)
@given(
    st.sampled_from(MOMENTS[:-1]),
    st.dictionaries(st.sampled_from(list(EDITS)), st.floats(0, 1), min_size=1, max_size=4),
    st.integers(0, 99),
)
def test_an_update_matches_from_any_state(moment, edits, seed):
    # Such a stream's B is of size 1/δ. When a channel dies it cancels exactly, but not if products
    # and sums are fused, and no nudge shows that.
    assume(not (moment[0] == "short of rank" and moment[1] > 32 and {"patchy", "stuck"} & {*edits}))
    assert not mismatches(update(*moment, edits, seed))


@pytest.mark.parametrize("rows", [5, 32])
@pytest.mark.parametrize("repeats", [1, 8])  # an oversampled signal gets a stride
def test_short_calls_take_other_paths_through_the_default_graph_to_the_same_end(rows, repeats):
    stream, exclude = Settings(5, 4), np.float32([0, 1, 0, 0])
    x, engine = mixture(1600, stream), engines("default", stream)["onnx"]
    x = np.float32([np.convolve(column, np.ones(repeats**2), "same") for column in x.T]).T.copy()
    x[:, 3], x[900, 0] = 2, np.nan
    parts = run_chunks(engine, np.split(x, len(x) // rows), exclude)
    whole = engine.run(x, FRESH, exclude)
    assert (cell_of(whole.next_state, stream)[0].stride > 1) == (repeats > 1)
    np.testing.assert_array_equal(parts.next_state, whole.next_state)
    assert disagreement(parts, whole) < 1e-6
