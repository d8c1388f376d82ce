"""A file that is a little off its standard gives what it holds."""

import struct

import numpy as np
import pytest
import soundfile

from sample_files import RATE, SAMPLES, sample_file
from suresep import read


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
@pytest.mark.parametrize(
    ("change", "records", "note"),
    [
        (lambda raw: raw[:-9], 5, "cut short. Read the 5 whole records"),
        (lambda raw: raw[:236] + b"99999999" + raw[244:], 6, "lists 99999999"),
        (lambda raw: raw[:236] + b"2       " + raw[244:], 6, "lists 2"),
        (lambda raw: raw[:236] + b"0       " + raw[244:], 6, "lists 0"),
        (lambda raw: raw[:184] + b"256     " + raw[192:], 6, "though it lists '256'"),
        (lambda raw: b"20150101" + raw[8:], 6, "version is '20150101'"),
        (lambda raw: bytes(8) + raw[8:-9], 5, "version is ''"),
    ],
)
def test_edf_gives_its_whole_records(tmp_path, name, change, records, note):
    path = sample_file(tmp_path, name)
    whole = read(path).data
    path.write_bytes(change(path.read_bytes()))
    recording = read(path)
    np.testing.assert_array_equal(recording.data, whole[: records * RATE])
    assert note in recording.notes[0]


def test_edf_without_one_whole_record_is_refused(tmp_path):
    path = sample_file(tmp_path, "a.edf")
    raw = path.read_bytes()
    for length in (3, 300, 1100):
        path.write_bytes(raw[:length])
        with pytest.raises(ValueError, match="cut short"):
            read(path)


@pytest.mark.parametrize("length", [0, 0x7FFFEFFC, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_wav_from_a_pipe(tmp_path, length, subtype):
    path = tmp_path / "a.wav"
    soundfile.write(path, SAMPLES, RATE, subtype, format="WAVEX" if subtype == "PCM_24" else "WAV")
    raw = bytearray(path.read_bytes() + b"\1")  # and it stopped inside a frame
    struct.pack_into("<I", raw, 4, min(length + 36, 0xFFFFFFFF))
    struct.pack_into("<I", raw, raw.index(b"data") + 4, length)
    path.write_bytes(raw)
    recording = read(path)
    np.testing.assert_array_equal(recording.data, SAMPLES)
    assert "gives no length" in recording.notes[0]


@pytest.fixture
def record(tmp_path):
    np.array([300, 700, 500, 100, 900, 300], "<i2").tofile(tmp_path / "r.dat")

    def record(text, **options):
        (tmp_path / "r.hea").write_text(text, encoding="utf-8")
        return read(tmp_path / "r.hea", **options)

    return record


SIGNALS = "r.dat 16 200/mV 16 100 0 0 0 A\nr.dat 16 200/mV 16 100 0 0 0 lead II\n"
VALUES = [[1, 3], [2, 0], [4, 1]]


@pytest.mark.parametrize(
    "header",
    [
        "r 2 250 3 0:0:0 0/0/0\n" + SIGNALS,
        "r 2 250 3 10:00:00 2006\n" + SIGNALS,
        "r 2 250 0\n" + SIGNALS,
        "r 2 2.5E2/24(0)\n" + SIGNALS,
        "r 3 250 3\n~ 0 200 16 0 0 0 0 none\n" + SIGNALS,
        "r 2 250 3\n" + SIGNALS.replace("200", "2E2"),
        "r 2 250 3\n" + SIGNALS.replace("200/mV", "0"),
        "r 2 250 3\n" + SIGNALS.replace("/mV 16 100", "(100)/mV 16 0"),
        *(
            f"r 2 250 3\n{SIGNALS.replace('mV', unit)}"
            for unit in ("deg.C", "°C", "l/(s*m)", "cm H2O")
        ),
    ],
)
def test_wfdb_headers_as_they_are_found(record, header):
    recording = record(header)
    assert recording.data.tolist() == VALUES
    assert (recording.channel_names, recording.sample_rate) == (["A", "lead II"], 250)


def test_wfdb_segments_with_no_total_a_layout_and_a_gap(record, tmp_path):
    signals = SIGNALS.replace("mV", "µV")
    (tmp_path / "all.hea").write_text(f"all 2 250 3\n{signals}", encoding="utf-8")
    recording = record("r/2 2 250\nall 3\nall 3\n")
    assert (recording.data.tolist(), recording.units) == (VALUES * 2, ["µV"] * 2)

    layout = signals.replace("r.dat 16", "~ 0")
    (tmp_path / "layout.hea").write_text(f"layout 2 250 0\n{layout}", encoding="utf-8")
    (tmp_path / "one.hea").write_text(f"one 1 250 1\n{signals.splitlines()[1]}", encoding="utf-8")
    recording = record("r/4 2 250 0\nlayout 0\none 1\n~ 1\nall 3\n")
    np.testing.assert_array_equal(recording.data, [[np.nan, 1], [np.nan] * 2, *VALUES])
