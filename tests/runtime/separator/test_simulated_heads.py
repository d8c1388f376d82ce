"""benchmarks/worst_case.py on simulated heads: no reference, size or filter makes outputs grow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backends import INSTANTANEOUS
from simulated_eeg import Head
from suresep import Separator

RATE = 128
LARGEST_GAIN = 10

REFERENCES = {
    "average": lambda x: x - x.mean(1, keepdims=True),
    "first channel": lambda x: x - x[:, :1],
    "bipolar ring": lambda x: x - np.roll(x, 1, 1),
    "one channel interpolated": lambda x: np.column_stack([x[:, 1:], x[:, 1:4].mean(1)]),
    "as recorded": lambda x: x,
}


@pytest.mark.parametrize("backend", ["c", "onnx"])
@pytest.mark.parametrize("model", INSTANTANEOUS)
def test_outputs_stay_finite_and_near_the_size_of_the_input(model, backend):
    @settings(max_examples=12 if model == "default" else 4)
    @given(
        channels=st.sampled_from([32, 64, 19, 8, 4]),
        spare=st.sampled_from([1, 0, 4, 20]),
        reference=st.sampled_from(list(REFERENCES)),
        filters=st.sampled_from([{"highpass": 1}, {"highpass": 1, "notch": 50}, {}]),
        seed=st.integers(0, 999),
    )
    def check(channels, spare, reference, filters, seed):
        head = Head(channels, RATE, seconds=30, seed=seed)
        x = REFERENCES[reference](head.brain + head.blinks() + head.muscle() + head.hum(size=5))
        sources = max(channels - spare, 2)
        separator = Separator(
            channels, sources, model=model, backend=backend, sample_rate=RATE, **filters
        )
        peak = np.linalg.norm(x - x.mean(0), axis=1).max()
        assert np.abs(separator.process(x)).max() < LARGEST_GAIN * peak
        assert np.isfinite(separator.unmixing).all()
        assert separator.status.skipped == 0

    check()
