"""Which channels are read, and at what rate."""

import numpy as np
import pytest

from sample_files import sample_file, write_edf
from suresep import read
from suresep._support.text import printable

RATES = {"EEG Fp1": 100, "Fp1-F7": 100, "Status": 200, "ECG": 200, "Cz.": 100, "Resp": 25}


@pytest.fixture
def mixed(tmp_path):
    signals = [
        (name, rate, np.full(rate, at / 10)) for at, (name, rate) in enumerate(RATES.items())
    ]
    write_edf(tmp_path / "mixed.edf", signals)
    return tmp_path / "mixed.edf"


@pytest.mark.parametrize(
    ("options", "positions"),
    [
        ({}, [0, 1, 4]),
        ({"rate": 200}, [3]),
        ({"channels": "Status,ECG"}, [2, 3]),
        ({"channels": "cz, fp1"}, [4, 0]),
        ({"channels": "Fp1-F7"}, [1]),
        ({"channels": "0-1,4"}, [0, 1, 4]),
        ({"channels": [4, "0-1"]}, [4, 0, 1]),
        ({"channels": np.array([3, 2])}, [3, 2]),
        ({"channels": range(2)}, [0, 1]),
        ({"channels": 5}, [5]),
        ({"channels": "all", "rate": 200}, [2, 3]),
    ],
)
def test_choice(mixed, options, positions):
    recording, names = read(mixed, **options), list(RATES)
    assert recording.channel_names == [names[at] for at in positions]
    assert recording.sample_rate == len(recording.data) == RATES[names[positions[0]]]
    np.testing.assert_allclose(recording.data[0], np.array(positions) / 10, atol=1e-4)
    for name in set(names) - set(recording.channel_names):
        assert name in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": "Oz"}, "no channel 'Oz'.*Resp"),
        ({"channels": "0-999999999"}, "from 0 to 5"),
        ({"channels": [-1]}, "from 0 to 5"),
        ({"channels": "4-1"}, "backwards"),
        ({"channels": "0,Fp1"}, "twice"),
        ({"channels": []}, "no channel was chosen"),
        ({"channels": [1.5]}, "not a channel"),
        ({"channels": "0,3"}, "differ in rate"),
        ({"rate": 50}, "200 Hz, 100 Hz, 25 Hz"),
        ({"rate": 0}, "positive"),
        ({"rate": float("nan")}, "positive"),
    ],
)
def test_bad_choice(mixed, options, message):
    with pytest.raises(ValueError, match=message):
        read(mixed, **options)


def test_a_tie_goes_to_the_higher_rate(tmp_path):
    write_edf(tmp_path / "a.edf", [("slow", 10, np.zeros(10)), ("fast", 20, np.zeros(20))])
    assert read(tmp_path / "a.edf").channel_names == ["fast"]


def test_rate_replaces_a_single_rate(tmp_path):
    assert read(sample_file(tmp_path, "a.npy"), rate=250).sample_rate == 250
    recording = read(sample_file(tmp_path, "a.wav"), rate=250)
    assert recording.sample_rate == 250
    assert "100 Hz" in recording.notes[0]


def test_numbers_skip_the_time_column_and_names_reach_it(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time,2,1\n0,5,7\n0.1,6,3\n")
    assert read(path, channels="0,time").data.tolist() == [[5, 0], [6, 0.1]]
    assert read(path, channels=["2"]).data.tolist() == [[5], [6]]


def test_the_channel_limit(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((100, 513)))
    with pytest.raises(ValueError, match=r"513 channels.*512"):
        read(tmp_path / "a.npy")
    assert read(tmp_path / "a.npy", channels="0-511").data.shape == (100, 512)


def test_names_cannot_drive_the_terminal(tmp_path):
    assert printable("µV 脳\x1b[2J\n\u202e\udcff") == r"µV 脳\x1b[2J\n\u202e\udcff"
    path = tmp_path / "a.csv"
    path.write_text("a,\x1b[31mb\n5,7\n")
    assert r"\x1b[31mb" in read(path, channels="a").notes[0]
    with pytest.raises(ValueError, match=r"\\x1b\[31mb"):
        read(path, channels="c")
