"""The monitor as a stream: chunks, saved states, memory and refusals."""

import copy
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from abdomens import abdomen, f1
from suresep import FetalMonitor, FetalStatus, Separator
from suresep._support.errors import InputError

KEPT = Path(__file__).parent / "kept"


@pytest.fixture(scope="module")
def case():
    case = abdomen(seconds=14, rate=360)
    case.x[2000:2100, 1] = case.x[::97, 2] = np.nan
    return case


def beats_of(monitor, chunks):
    results = [monitor.process(chunk) for chunk in chunks]
    fetal, maternal = zip(*((beats.fetal, beats.maternal) for beats in results), strict=True)
    return np.concatenate(fetal).tolist(), np.concatenate(maternal).tolist(), monitor.status


@pytest.fixture(scope="module")
def whole(case):
    fetal, maternal, status = beats_of(FetalMonitor(4, case.rate), [case.x])
    assert len(fetal) > 15 and len(maternal) > 10 and status.fetal_rate
    return fetal, maternal, status


@pytest.mark.parametrize("cuts", [5040, 9])
def test_chunking_changes_nothing(case, whole, cuts):
    places = np.sort(np.random.default_rng(0).integers(0, len(case.x), cuts))
    assert beats_of(FetalMonitor(4, case.rate), np.split(case.x, places)) == whole


def test_each_beat_comes_within_a_second_of_the_newest_sample(case):
    monitor = FetalMonitor(4, case.rate)
    for at, row in enumerate(case.x):
        beats = monitor.process([row])
        assert all(0 <= at - beat < case.rate for beat in (*beats.fetal, *beats.maternal))


@pytest.mark.parametrize("at", [500, 3001])
def test_a_saved_or_copied_monitor_resumes_exactly(case, whole, at, tmp_path):
    monitor = FetalMonitor(4, case.rate)
    before = monitor.process(case.x[:at])
    monitor.save(tmp_path / "state.npz")
    loaded = FetalMonitor.load(tmp_path / "state.npz")
    for twin in (loaded, pickle.loads(pickle.dumps(monitor)), copy.copy(monitor), monitor):
        fetal, maternal, status = beats_of(twin, [case.x[at:]])
        assert ([*before.fetal, *fetal], [*before.maternal, *maternal], status) == whole


def test_a_state_of_version_1_resumes():
    """It was saved at 2.9 s, and its beats keep their numbers."""
    case, monitor = abdomen(channels=2, seconds=12), FetalMonitor.load(KEPT / "monitor-1.npz")
    beats = monitor.process(case.x[725:])
    assert f1(beats.maternal / 250, case.maternal, start=2.5) == 1
    assert f1(beats.fetal / 250, case.fetal, start=5) == 1


def test_reset_forgets_the_stream(case, whole):
    monitor = FetalMonitor(4, case.rate)
    monitor.process(case.x[::-1])
    monitor.reset()
    assert monitor.status == FetalStatus(None, None, 0, "still learning")
    assert beats_of(monitor, [case.x]) == whole


def test_memory_is_constant():
    x, monitor = abdomen(seconds=22, channels=2).x, FetalMonitor(2, 250)
    tracemalloc.start()
    held = []
    for _ in range(2):
        monitor.process(x)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 20_000  # the samples in between take 88,000 bytes


def test_onnxruntime_gives_the_beats_that_c_gives(case, whole):
    monitor = FetalMonitor(4, case.rate, model="default", backend="onnx")
    fetal, maternal, _ = beats_of(monitor, np.array_split(case.x, 17))
    np.testing.assert_allclose(fetal + maternal, whole[0] + whole[1], atol=1)


def test_a_separator_is_no_fetal_model():
    with pytest.raises(InputError, match="finds fetal heartbeats"):
        FetalMonitor(4, 250, model="deep-rls")


def test_it_needs_no_extra():
    program = (
        "import sys, numpy, suresep\n"
        "suresep.FetalMonitor(2, 250).process(numpy.random.default_rng(0).normal(size=(1500, 2)))\n"
        "assert not {'scipy', 'torch', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("channels", "rate", "message"),
    [
        (1, 1000, "2 to 32 channels, not 1"),
        (33, 1000, "2 to 32 channels, not 33"),
        (4.0, 1000, "channels, not 4.0"),
        (4, 128, "128 Hz is too low.*250 Hz or more"),
        (4, None, "sample rate must be"),
        (4, float("nan"), "sample rate must be"),
        (4, 1e9, "sample rate must be"),
    ],
)
def test_bad_settings_are_refused(channels, rate, message):
    with pytest.raises(InputError, match=message):
        FetalMonitor(channels, rate)


def test_a_refused_call_leaves_the_state(case, whole):
    monitor = FetalMonitor(4, case.rate)
    with pytest.raises(InputError, match="transposed"):
        monitor.process(case.x.T)
    with pytest.raises(InputError, match="FetalMonitor"):
        monitor.process(case.x[:, :3])
    assert beats_of(monitor, [[], case.x]) == whole


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"suresep_state_version": np.array(99)}, "version 99.*Upgrade"),
        ({"stream/state": np.zeros(9, np.float32)}, "'state' is missing or damaged"),
        ({"position": np.array(np.nan)}, "'position' is missing or damaged"),
    ],
)
def test_a_damaged_or_newer_state_is_refused(change, message, tmp_path):
    FetalMonitor(2, 250).save(tmp_path / "state.npz")
    with np.load(tmp_path / "state.npz") as saved:
        np.savez(tmp_path / "changed.npz", **{**saved, **change})
    with pytest.raises(InputError, match=message):
        FetalMonitor.load(tmp_path / "changed.npz")


def test_a_separators_state_is_not_a_monitors(tmp_path):
    Separator(2).save(tmp_path / "state.npz")
    with pytest.raises(InputError, match="the state of a Separator"):
        FetalMonitor.load(tmp_path / "state.npz")
