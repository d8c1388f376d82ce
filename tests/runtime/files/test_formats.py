"""Each format reads as its own library wrote it."""

import json
import subprocess
import sys

import edfio
import numpy as np
import pytest
import scipy.io
import soundfile

from sample_files import NAMES, RATE, SAMPLES, WRITERS, sample_file, write_edf
from suresep import read
from suresep.files import _contents, find_recordings, open_recording


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.ogg"])
def test_each_format_streams_again_and_again(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_contents, "BLOCK_VALUES", 100)
    source = open_recording(sample_file(tmp_path, name), channels="2,0")
    assert source.n_samples == len(SAMPLES)
    assert source.sample_rate == (None if name == "a.npy" else RATE)
    assert source.channel_names in (["Cz", "Fp1"], ["ch2", "ch0"])
    assert sorted(source.files) == sorted(tmp_path.iterdir())
    first, second = zip(*zip(source.chunks(), source.chunks(), strict=True), strict=True)
    for blocks in (first, second):
        assert blocks[0].dtype == np.float64
        np.testing.assert_allclose(np.vstack(blocks), SAMPLES[:, [2, 0]], atol=2e-5)


def test_ogg(tmp_path):
    path = sample_file(tmp_path, "a.ogg")
    np.testing.assert_array_equal(read(path).data, soundfile.read(path)[0])


@pytest.mark.parametrize("name", WRITERS)
def test_capital_extensions_in_an_odd_folder(tmp_path, name):
    expected = read(sample_file(tmp_path, name))
    files, folder = list(tmp_path.iterdir()), tmp_path / "données [1] a::b *"
    folder.mkdir()
    for file in files:
        file.rename(folder / file.name)
    np.testing.assert_array_equal(read(folder / name).data, expected.data)
    for file in files:
        (folder / file.name).rename(folder / file.name.upper())
    np.testing.assert_array_equal(read(folder / name.upper()).data, expected.data)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.hea", "a.set", "epochs.set"])
def test_names_and_units(tmp_path, name):
    recording = read(sample_file(tmp_path, name))
    assert (recording.channel_names, recording.units) == (NAMES, ["uV"] * 3)


def test_public_recordings(data):
    for name, expected in json.loads((data / "expected.json").read_text()).items():
        recording = read(data / name)
        assert list(recording.data.shape) == expected["shape"], name
        assert expected["rate"] in (None, recording.sample_rate), name
        assert np.allclose(recording.data[1, :3], expected["second_sample"], 1e-4, 1e-6), name


@pytest.mark.parametrize(
    "array",
    [
        np.asfortranarray(SAMPLES),
        SAMPLES.T,
        np.ascontiguousarray(SAMPLES.T),
        SAMPLES.astype(">f4"),
        SAMPLES[None],
    ],
)
def test_array_layouts(tmp_path, monkeypatch, array):
    monkeypatch.setattr(_contents, "BLOCK_VALUES", 100)
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", array)
    for name in ("a.npy", "a.npz"):
        recording = read(tmp_path / name)
        np.testing.assert_array_equal(recording.data, SAMPLES)
        assert bool(recording.notes) == (array.shape[0] == 3)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_finding_the_recording_among_variables(tmp_path, name):
    path = tmp_path / name

    def load(**variables):
        np.savez(path, **variables) if name == "a.npz" else scipy.io.savemat(path, variables)
        return read(path)

    recording = load(S=2 * SAMPLES, X=SAMPLES, A=np.eye(3), labels=NAMES, units="mV", Fs=RATE)
    np.testing.assert_array_equal(recording.data, SAMPLES)
    assert (recording.channel_names, recording.units) == (NAMES, ["mV"] * 3)
    assert all(left_out in " ".join(recording.notes) for left_out in ("S[0]", " A "))
    np.testing.assert_array_equal(read(path, channels="S[1]").data, 2 * SAMPLES[:, [1]])

    vectors = dict(zip(NAMES, SAMPLES.T, strict=True))
    recording = load(time=np.arange(600) / RATE, trigger=np.zeros(600), **vectors)
    np.testing.assert_array_equal(recording.data, SAMPLES)
    assert (recording.channel_names, recording.sample_rate) == (NAMES, RATE)


def test_wfdb_frames_are_averaged_and_invalid_samples_missing(tmp_path):
    (tmp_path / "r.hea").write_text("r 2 50 3\nr.dat 16x2 1/µV 16 0 0 0 0 A\nr.dat 16 2/mV\n")
    np.array([1, 2, 10, 3, 6, -32768, -1, -2, 30], "<i2").tofile(tmp_path / "r.dat")
    for name in ("r.hea", "r.dat"):
        recording = read(tmp_path / name)
        np.testing.assert_array_equal(recording.data, [[1.5, 5], [4.5, np.nan], [-1.5, 15]])
        assert (recording.sample_rate, recording.units) == (50, ["µV", "mV"])
        assert "Averaged" in recording.notes[0]


def test_wfdb_segments_and_unstated_length(tmp_path):
    header = sample_file(tmp_path, "a.hea")
    (tmp_path / "both.hea").write_text("both/2 3 100 1200\na 600\na 600\n")
    np.testing.assert_array_equal(read(tmp_path / "both.hea").data, np.vstack([SAMPLES] * 2))
    assert find_recordings(tmp_path) == [tmp_path / "both.hea"]
    header.write_text(header.read_text().replace(" 600\n", "\n"))
    np.testing.assert_array_equal(read(header).data, SAMPLES)


def test_edf_as_recorders_leave_it(tmp_path):
    path = tmp_path / "a.edf"
    write_edf(path, annotations=[edfio.EdfAnnotation(1, None, "go")])
    expected, raw = read(path).data, path.read_bytes()
    unclosed = raw[:236] + b"-1      " + raw[244:] + b"half a record"
    path.write_bytes(unclosed.replace(b"-1      " * 3, b"-1,0    " * 3).replace(b"uV", b"\xb5V", 3))
    recording = read(path)
    np.testing.assert_array_equal(recording.data, expected)
    assert recording.units == ["µV"] * 3
    assert "13 bytes" in recording.notes[0]


def test_a_folder_lists_each_recording_once(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / ".git").mkdir()
    wanted = [sample_file(tmp_path / "sub", name) for name in ("a.hea", "a.set")]
    for name in ("sub/a.fqrs.txt", "README.txt", "x_events.tsv", "._b.wav", ".git/c.csv", "d.png"):
        (tmp_path / name).touch()
    (tmp_path / "table.DAT").touch()
    assert find_recordings(tmp_path) == [*wanted, tmp_path / "table.DAT"]


def test_tables_and_npy_need_no_extra(tmp_path):
    for name in ("a.csv", "a.npy", "a.npz", "a.wav"):
        sample_file(tmp_path, name)
    script = """
import sys
sys.modules.update(dict.fromkeys(["scipy", "soundfile", "edfio", "wfdb", "pandas"]))
import suresep
print([suresep.read(name).data.shape for name in ("a.csv", "a.npy", "a.npz")])
suresep.read("a.wav")
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout.strip() == str([SAMPLES.shape] * 3)
    assert "'files' extra" in run.stderr
