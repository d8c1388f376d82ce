"""The fetal cell computes the same in PyTorch, on onnxruntime and in C."""

import numpy as np
import pytest

from abdomens import abdomen
from backends import run_chunks, stage_of
from suresep._engine.c_backend import CEngine
from suresep._engine.contract import FILTER_ROWS, Settings
from suresep._engine.model import find_model
from suresep._engine.onnx_backend import OnnxEngine
from suresep._fetal import monitor
from suresep_export.reference import TorchEngine
from suresep_export.verify import FRESH, difference
from suresep_train.cells.fetal import constants
from suresep_train.cells.fetal.state import layout

MODEL = find_model("fetal")


def troubled(channels, rate):
    x = np.float32(abdomen(seconds=12, rate=rate, channels=channels).x)
    x += np.float32(200 * np.sin(2 * np.pi * 51 * np.arange(len(x)) / rate))[:, None]
    x[round(9.2 * rate) : round(9.5 * rate), 1] = x[::97, 0] = np.nan
    return x


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "rate"), [(2, 250), (4, 1000), (9, 2345.6)])
def test_every_part_of_the_state_agrees_after_single_hops(channels, rate):
    settings, x = Settings(channels, channels, sample_rate=rate), troubled(channels, rate)
    mask, rows = np.zeros(channels, np.float32), round(0.13 * rate)
    kernels = [CEngine(MODEL.metadata, settings, level) for level in range(3)]
    ends = np.cumsum([FILTER_ROWS * channels, *map(np.prod, layout(channels).values())])
    state = kernels[0].run(x[: round(9 * rate)], FRESH, mask).next_state
    beats = 0
    for hop in x[round(9 * rate) :][: 10 * rows].reshape(10, rows, channels):
        wanted = TorchEngine(stage_of("fetal"), settings).run(hop, state, mask)
        for engine in (OnnxEngine(MODEL, settings), *kernels):
            got = engine.run(hop, state, mask)
            np.testing.assert_allclose(got.y, wanted.y, atol=0.05)
            np.testing.assert_allclose(got.status, wanted.status, atol=0.5, rtol=1e-5)
            parts = (np.split(step.next_state, ends)[1:] for step in (got, wanted))
            for name, ours, theirs in zip(layout(channels), *parts, strict=False):
                assert difference(ours, theirs) < 1e-2, name
        state, beats = wanted.next_state, beats + np.count_nonzero(wanted.y[:, :2])
    assert beats >= 2


@pytest.mark.parametrize(
    "engine", [lambda s: OnnxEngine(MODEL, s), lambda s: CEngine(MODEL.metadata, s)]
)
def test_chunking_changes_nothing_and_the_state_stays_finite(engine):
    engine, mask = engine(Settings(3, 3, sample_rate=3000)), np.zeros(3, np.float32)
    x = troubled(3, 3000)[:12_000] * np.float32(1e-15)
    x[9000:] *= np.float32(1e28)
    whole, parts = engine.run(x, FRESH, mask), run_chunks(engine, np.array_split(x, 23), mask)
    np.testing.assert_array_equal(parts.y, whole.y)
    np.testing.assert_array_equal(parts.next_state, whole.next_state)
    assert np.isfinite(whole.next_state).all() and np.isfinite(whole.y).all()


def test_the_runtime_knows_the_cell():
    assert (monitor.REASONS, monitor.ECG_RATE) == (constants.REASONS, constants.RATE)
    assert list(layout(2).items())[-2:] == [("shown", (1, 3)), ("ecg", (1, monitor.ECG_HOP))]
