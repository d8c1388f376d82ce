"""The default cell's state, field by field, in C, PyTorch and ONNX."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from backends import engines, run_chunks
from separator_cases import crowded
from suresep._engine.contract import Settings
from suresep_export.verify import FRESH, difference, disagreement, mixture
from suresep_train.cells.block.caution import caution
from suresep_train.cells.block.state import State, state_size, unpack


def warmed(found, x, exclude):
    return found["vector C"].run(x, FRESH, exclude).next_state


def cell_state(flat, stream):
    sizes = stream.n_channels, stream.n_sources
    return unpack(torch.tensor(flat[-state_size(*sizes) :]), *sizes)


def assert_same_fields(stream, x, state):
    """Returns the cell's state after `x`."""
    exclude, size = (
        np.zeros(stream.n_sources, np.float32),
        state_size(stream.n_channels, stream.n_sources),
    )
    after = {
        name: e.run(x, state, exclude).next_state for name, e in engines("default", stream).items()
    }
    wanted = after.pop("torch")
    for label, got in after.items():
        np.testing.assert_array_equal(got[:-size], wanted[:-size], label)
        fields = (cell_state(flat, stream) for flat in (got, wanted))
        for field, ours, theirs in zip(State._fields, *fields, strict=True):
            assert difference(ours.numpy(), theirs.numpy()) < 1e-3, (label, field)
    return cell_state(wanted, stream)


@pytest.mark.parametrize("smoothing", [0, 0.9])  # smooth signals wake parts that white ones do not
def test_the_default_state_matches_field_by_field(smoothing):
    stream = Settings(6, 5)
    x = mixture(1500, stream)
    x = lfilter([1], [1, -smoothing], x - x.mean(0), axis=0).astype(np.float32)
    state = warmed(engines("default", stream), x[:1244], np.zeros(5, np.float32))
    assert_same_fields(stream, x[1244:], state)


def test_the_default_state_matches_under_caution_and_as_it_starts_over():
    stream, exclude = Settings(4, 4), np.zeros(4, np.float32)
    found = engines("default", stream)
    state = warmed(found, np.float32(crowded(60_000)[0]), exclude)
    for chunk in np.split(np.float32(crowded(8192, 1)[0]), 32):
        assert caution(cell_state(state, stream)) == 1
        if assert_same_fields(stream, chunk, state).memory < 1000:
            return
        state = found["onnx"].run(chunk, state, exclude).next_state
    pytest.fail("It never started over.")


@pytest.mark.parametrize("rows", [5, 32])
def test_short_calls_take_other_paths_through_the_default_graph_to_the_same_end(rows):
    stream, exclude = Settings(5, 4), np.float32([0, 1, 0, 0])
    x, engine = mixture(1600, stream), engines("default", stream)["onnx"]
    x[:, 3], x[900, 0] = 2, np.nan
    parts = run_chunks(engine, np.split(x, len(x) // rows), exclude)
    whole = engine.run(x, FRESH, exclude)
    np.testing.assert_array_equal(parts.next_state, whole.next_state)
    assert disagreement(parts, whole) < 1e-6
