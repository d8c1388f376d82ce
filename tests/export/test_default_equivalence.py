"""The default cell's state, field by field, in C, PyTorch and ONNX."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backends import engines, run_chunks
from block_situations import EDITS, MOMENTS, cell_of, situation, sizes_of
from suresep._engine.contract import Settings
from suresep_export.verify import FRESH, TOLERANCE, difference, disagreement, mixture, nudged
from suresep_train.cells.block.state import cell_size, unpack

SETTLED = "plain", 30_000
AMOUNTS = np.linspace(0, 1, 9)


def fields(step, stream):
    """Everything that a call gives, by name."""
    s, fallback = cell_of(step.next_state, stream)
    snapshot = unpack(fallback.snapshot, *sizes_of(stream))
    named = s._asdict() | fallback._asdict() | {"snapshot": snapshot.unmixing}
    named = {name: field.numpy() for name, field in named.items()}
    # An offset is as good as exact once its error is small beside the signal.
    named |= {name: named[name] / named["scale"].clip(1e-30) + 10 for name in ("centre", "offset")}
    return named | {"y": step.y, "window": step.next_state[: -cell_size(*sizes_of(stream))]}


def assert_same_update(now):
    """To a few roundings, or to ten times what those do to PyTorch itself."""
    nothing, found = np.zeros(now.settings.n_sources, np.float32), engines("default", now.settings)
    reference = found.pop("torch")
    wanted = fields(reference.run(now.rows, now.state, nothing), now.settings)
    for label, engine in found.items():
        got = fields(engine.run(now.rows, now.state, nothing), now.settings)
        errors = {name: difference(got[name], wanted[name]) for name in wanted}
        if max(errors.values()) < TOLERANCE:
            continue
        shaken = [
            fields(reference.run(nudged(now.rows, seed), now.state, nothing), now.settings)
            for seed in range(3)
        ]
        for name, error in errors.items():
            rounding = max(difference(other[name], wanted[name]) for other in shaken)
            assert error < max(TOLERANCE, 10 * rounding), (label, name)


@pytest.mark.parametrize(("name", "at"), MOMENTS)
def test_an_update_matches_in_each_stream(name, at):
    assert_same_update(situation(name, at, {}))


@pytest.mark.parametrize("edit", EDITS)
def test_an_update_matches_on_both_sides_of_each_threshold(edit):
    for amount in AMOUNTS:
        assert_same_update(situation(*SETTLED, {edit: amount}))


@settings(max_examples=150)
@given(
    st.sampled_from(MOMENTS[:-1]),
    st.dictionaries(st.sampled_from(list(EDITS)), st.floats(0, 1), min_size=1, max_size=4),
    st.integers(0, 99),
)
def test_an_update_matches_from_any_state(moment, edits, seed):
    assert_same_update(situation(*moment, edits, seed))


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
