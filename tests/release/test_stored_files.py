"""What users stored with version 0.1.0 still opens, and goes on as it would have.

That release wrote everything in kept/. Never write those files again: add new ones.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from separator_cases import assert_close, mixture, separation_db
from suresep import Separator
from suresep._engine.contract import Settings
from suresep_export.form import Form
from suresep_export.models import load_stage
from suresep_export.reference import TorchEngine
from suresep_export.verify import FRESH

KEPT = Path(__file__).with_name("kept")
NEXT = dict(np.load(KEPT / "next.npz"))  # x, and what each stored stream made of it

# A state from the C backend moves to onnxruntime once its kernel has changed.
pytestmark = pytest.mark.filterwarnings("ignore:.*onnxruntime")


def unpickled(name):
    return pickle.loads(gzip.decompress((KEPT / f"{name}.pickle.gz").read_bytes()))


STREAMS = {
    "default-onnx": lambda: Separator.load(KEPT / "default-onnx.npz"),
    "default-c": lambda: Separator.load(KEPT / "default-c.npz"),
    "default-pickle": lambda: unpickled("default-onnx"),
    "rls-c": lambda: unpickled("rls-c"),
}


@pytest.fixture
def exported(tmp_path):
    """The release's default.onnx, which each of its saved states holds whole."""
    with np.load(KEPT / "default-onnx.npz") as state:
        (tmp_path / "default.onnx").write_bytes(state["model"].tobytes())
    return tmp_path / "default.onnx"


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_resumes_and_can_be_stored_again(name, tmp_path):
    separator = STREAMS[name]()
    assert_close(separator.process(NEXT["x"][:150]), NEXT[name][:150], 2e-3)
    separator.save(tmp_path / "again.npz")
    again = Separator.load(tmp_path / "again.npz")
    assert_close(again.process(NEXT["x"][150:]), NEXT[name][150:], 2e-3)


def test_a_pickled_recording_gains_the_later_fields():
    recording = unpickled("recording")
    assert (recording.data.shape, recording.channel_names) == ((4, 2), ["left", "right"])
    assert (recording.events, recording.start) == ([], None)


def test_an_exported_file_runs_in_a_separator(exported):
    y = Separator(3, model=exported).process(NEXT["x"])
    assert_close(y[:160], NEXT["default-file"][:160], 2e-3)


def test_an_exported_file_separates_on_bare_onnxruntime(exported):
    x, sources, _ = mixture(3000, 3)
    feed = {"x": x.astype(np.float32), "state": FRESH}
    (y,) = onnxruntime.InferenceSession(exported).run(["y"], feed)
    assert separation_db(y[2000:], sources[2000:]) > 25


@pytest.mark.parametrize(
    ("name", "samples", "released_db"),
    [("default", 4000, 43.7), ("deep-rls", 800, 27.1), ("deep-easi", 800, 27.8)],
)
def test_a_checkpoint_separates_about_as_well(name, samples, released_db):
    stage, _ = load_stage(str(KEPT / f"{name}.safetensors"), Form())
    engine, scores = TorchEngine(stage, Settings(3, 3)), []
    for seed in range(3):
        x, sources, _ = mixture(samples, 3, seed, kinds=["uniform"])
        y = engine.run(x.astype(np.float32), FRESH, np.zeros(3, np.float32)).y
        scores.append(separation_db(y[-samples // 4 :], sources[-samples // 4 :]))
    assert np.mean(scores) > released_db - 4
