"""The examples in docs/api.md run, and do what the page says."""

import contextlib
import re

import mne
import numpy as np
import pytest

from command_line import DOCS, EEG_CHANNELS, EEG_RATE, blinking_eeg


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    page, names = (DOCS / "api.md").read_text(encoding="utf-8"), {}
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
            exec(block, names)
    return names


def test_the_scikit_learn_example_removes_one_source(examples):
    assert np.linalg.matrix_rank(examples["x"] - examples["without_first"], tol=1e-3) == 1


def test_the_mne_recipe_removes_blinks_and_keeps_the_rest(examples):
    brain, blinks = (1e-6 * part.T for part in blinking_eeg())
    trigger = np.arange(brain.shape[1]) // 100 % 2
    info = mne.create_info([*EEG_CHANNELS, "STI"], EEG_RATE, ["eeg"] * 8 + ["stim"])
    info["bads"] = ["C4"]
    raw = mne.io.RawArray(np.vstack([brain + blinks, trigger]), info)
    raw.set_annotations(mne.Annotations([3.0], [1.0], ["cue"]))
    before = raw.get_data()

    cleaned = examples["remove_blinks"](raw)

    good = [0, 1, 2, 3, 4, 6, 7]
    wanted, unwanted = (mne.filter.filter_data(v[good], EEG_RATE, 1, None) for v in (brain, blinks))
    assert (cleaned.get_data(good) - wanted).var() < 0.05 * unwanted.var()
    np.testing.assert_array_equal(cleaned.get_data()[[5, 8]], before[[5, 8]])
    np.testing.assert_array_equal(raw.get_data(), before)
    assert list(cleaned.annotations.description) == ["cue"]
