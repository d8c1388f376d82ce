"""An EEG study's way through the commands and MNE: events, states, reports and pictures."""

import csv
from datetime import UTC, datetime
from pathlib import Path

import matplotlib
import mne
import numpy as np
import pytest
from scipy.io import savemat

import suresep
from command_line import refusal, save_recording, succeed
from simulated_eeg import Head
from suresep._apps.separate.labels import source_kind

HEAD = Head(seconds=20)
BLINKS = HEAD.blinks()
X = HEAD.brain + BLINKS
SAMPLES, TEXTS = [0, 300, 301, 1777, 2559], ["go", "stop", "go", "go", "stop"]
QUICK = ("--model", "easi", "--backend", "c")


@pytest.fixture(autouse=True)
def quietly_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        yield


def save_eeglab():
    events = [(text, sample + 1.0) for text, sample in zip(TEXTS, SAMPLES, strict=True)]
    fields = {"nbchan": 8, "pnts": len(X), "trials": 1, "srate": 128.0, "xmin": 0.0, "data": X.T}
    fields["chanlocs"] = np.array([(name,) for name in HEAD.names], [("labels", object)])
    fields["event"] = np.array(events, [("type", object), ("latency", object)])
    savemat("in.set", {"EEG": fields})


def raw_of(x):
    info = mne.create_info([*HEAD.names, "STI"], HEAD.rate, ["eeg"] * 8 + ["stim"])
    trigger = 7.0 * np.isin(np.arange(len(x)), [50, 900])
    raw = mne.io.RawArray(np.vstack([1e-6 * x.T, trigger]), info, first_samp=640)
    raw.set_montage("standard_1005").set_meas_date(datetime(2021, 3, 4, 5, 6, 7, 250000, UTC))
    return raw.set_annotations(mne.Annotations([1.5], [0.25], ["Augen zu ✓"]))


@pytest.mark.parametrize("suffix", [".fif", ".edf", ".bdf"])
def test_from_eeglab_through_clean_to_epochs_every_event_is_at_its_sample(suffix):
    save_eeglab()
    succeed("clean", "in.set", "-o", f"out{suffix}", "--exclude", "blinks", "--highpass", 1, *QUICK)
    raw = mne.io.read_raw(f"out{suffix}")
    events, codes = mne.events_from_annotations(raw, regexp="^(?!removed)")
    epochs = mne.Epochs(raw, events, codes, tmin=0, tmax=0, baseline=None, preload=True)
    assert epochs.events[:, [0, 2]].tolist() == [
        [s, codes[t]] for s, t in zip(SAMPLES, TEXTS, strict=True)
    ]
    assert (raw.info["highpass"], raw.get_channel_types()) == (1, ["eeg"] * 8)
    brain = HEAD.high_passed(HEAD.high_passed(HEAD.brain[::-1])[::-1])
    assert (1e6 * raw.get_data().T - brain).std() < 0.3 * BLINKS.std()


def test_the_154_events_of_the_eeglab_tutorial_survive(data):
    path = data / "eeg/eeglab_data.set"
    succeed("clean", path, "-o", "out.fif", "--exclude", "none", "--sources", 2, *QUICK)
    before, after = (mne.events_from_annotations(mne.io.read_raw(p)) for p in (path, "out.fif"))
    assert len(after[0]) == 154
    np.testing.assert_equal(after, before)


@pytest.mark.parametrize("command", [["separate"], ["clean", "--exclude", "none"]])
@pytest.mark.parametrize("suffix", [".fif", ".edf"])
def test_the_start_annotations_and_triggers_go_along(command, suffix):
    raw_of(X).save("in_raw.fif")
    succeed(*command, "in_raw.fif", "-o", f"out{suffix}", *QUICK)
    before, after = suresep.read("in_raw.fif"), suresep.read(f"out{suffix}")
    assert after.start.replace(tzinfo=None) == before.start.replace(tzinfo=None)
    assert after.events == before.events and len(after.events) == 3
    triggers = suresep.read(f"out{suffix}", channels="STI").data[:, 0]
    np.testing.assert_array_equal(triggers, raw_of(X).get_data("STI")[0])


def test_fif_keeps_positions_and_bad_channels():
    raw = raw_of(X)
    raw.info["bads"] = ["O1"]
    raw.save("in_raw.fif")
    succeed("clean", "in_raw.fif", "-o", "out.fif", "--exclude", "none", *QUICK)
    out = mne.io.read_raw("out.fif")
    assert out.info["bads"] == ["O1"] and out.get_montage() is not None
    np.testing.assert_allclose(out.get_data(), raw.get_data(), rtol=1e-5)


def rows_of(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def test_a_csv_keeps_the_other_columns_unless_asked_for_the_bare_table():
    lines = [
        f"{1.7e9 + row / 128:.6f},{a:.3f},{b:.3f},{'=cmd' * (row == 9)},{5 * (row == 30)}"
        for row, (a, b) in enumerate(X[:400, :2])
    ]
    Path("in.csv").write_text("\n".join(["timestamp,Fp1,Fp2,note,marker", *lines]))
    succeed("clean", "in.csv", "-o", "plain.csv", "--exclude", "none", "--no-keep-columns", *QUICK)
    assert rows_of("plain.csv")[0] == ["Fp1", "Fp2"]
    succeed("clean", "in.csv", "-o", "all.csv", "--exclude", "none", *QUICK)
    before, after = np.array(rows_of("in.csv")), np.array(rows_of("all.csv"))
    assert after[0].tolist() == before[0].tolist()
    assert after[10, 3] == "'=cmd"
    numbers = np.s_[1:, [0, 1, 2, 4]]
    np.testing.assert_array_equal(after[numbers].astype(float), before[numbers].astype(float))


def test_annotations_become_a_column_and_other_formats_name_what_they_lose():
    save_eeglab()
    succeed("separate", "in.set", "-o", "out.csv", "--keep-columns", *QUICK)
    cells = [row[-2] for row in rows_of("out.csv")[1:]]
    assert {at: text for at, text in enumerate(cells) if text} == dict(
        zip(SAMPLES, TEXTS, strict=True)
    )
    for name in ("out.npy", "out.wav"):
        said = succeed("separate", "in.set", "-o", name, *QUICK).err
        assert "cannot hold the input's" in said and "units, events" in said


def test_edf_states_the_filters_ahead_of_earlier_ones():
    save_recording(Path("in.edf"), X, 128, HEAD.names)
    succeed("clean", "in.edf", "-o", "a.edf", "--exclude", "none", "--highpass", 0.5, *QUICK)
    succeed(
        "clean", "a.edf", "-o", "b.edf", "--exclude", "none", "--highpass", 2, "--notch", 50, *QUICK
    )
    assert Path("b.edf").read_bytes().count(b"HP:2Hz N:50Hz".ljust(80)) == 8


def test_long_names_stay_distinct_in_edf():
    save_recording(Path("a.edf"), X[:128, :2], 128, ["Digital Channel 10", "Digital Channel 11"])
    assert suresep.read("a.edf", channels="0,1").channel_names == [
        "Digital~annel 10",
        "Digital~annel 11",
    ]


def test_one_second_far_off_scale_is_refused_for_edf_and_not_for_bdf():
    x = X.copy()
    x[1000:1128, 2] = 2e6
    np.save("in.npy", x)
    arguments = ("clean", "in.npy", "--exclude", "none", "--rate", 128, *QUICK, "-o")
    assert "16 bits would flatten the rest. Write BDF" in refusal(*arguments, "a.edf")
    assert "off scale" not in succeed(*arguments, "a.bdf").err


def test_the_report_says_what_went_and_for_how_long_and_warns_of_hum():
    save_recording(Path("in.bdf"), X + HEAD.hum(size=50), 128, HEAD.names)
    reply = succeed("clean", "in.bdf", "-o", "out.bdf", "--exclude", "blinks,heart", *QUICK)
    seconds = float(reply.out.split("Removed blinks for ")[1].split()[0])
    assert 0.5 < seconds / ((BLINKS[:, 0] > 20).sum() / 128) < 3
    assert "Found no heart." in reply.out and "Strong 50 Hz hum" in reply.err
    reply = succeed("clean", "in.bdf", "-o", "out.bdf", "--exclude", "hum", *QUICK)
    assert "Removed hum" in reply.out and "Strong" not in reply.err
    assert Path("out.bdf").read_bytes().count(b"N:50Hz") == 8


def test_frozen_alone_writes_with_the_one_matrix_that_is_saved():
    np.save("in.npy", X)
    succeed("separate", "in.npy", "-o", "out.npy", "--frozen", "--save-state", "s.npz", *QUICK)
    saved = suresep.Separator.load("s.npz")
    np.testing.assert_allclose(np.load("out.npy"), (X - saved.offset) @ saved.unmixing.T, atol=1e-6)
    succeed("separate", "in.npy", "-o", "again.npy", "--state", "s.npz", "--frozen")
    np.testing.assert_allclose(np.load("again.npy"), np.load("out.npy"), atol=1e-6)
    succeed("separate", "in.npy", "-o", "adapting.npy", "--state", "s.npz")
    assert not np.allclose(np.load("adapting.npy"), np.load("out.npy"), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.bdf --state s.npz --channels 0-6", "lacks O2"),
        ("in.bdf --state s.npz --rate 256", "sample rate 128, and this run has 256"),
        ("in.bdf --state s.npz --model default", "--model easi"),
        ("in.bdf --state gone.npz", "no such file"),
        ("in.bdf --state s.npz --save-state s.npz", "would overwrite"),
        ("in.bdf --save-state nowhere/s.npz", "folder that exists"),
        ("in.bdf --frozen --causal", "learn nothing"),
        (". --save-state t.npz", "is a folder"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(arguments, message):
    save_recording(Path("in.bdf"), X[:256], 128, HEAD.names)
    succeed("separate", "in.bdf", "-o", "first.npy", "--save-state", "s.npz", *QUICK)
    assert message in refusal("separate", *arguments.split(), "-o", "out.npy")
    assert not Path("out.npy").exists()


def test_the_picture_has_a_scale_and_the_blinks_as_the_first_scalp_map():
    save_recording(Path("in.bdf"), X, 128, HEAD.names)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        succeed(
            "clean",
            "in.bdf",
            "-o",
            "o.bdf",
            "--exclude",
            "blinks",
            "--highpass",
            1,
            "--plot",
            "o.svg",
        )
    drawn = Path("o.svg").read_text(encoding="utf-8")
    titles = [line for line in drawn.splitlines() if "of power" in line]
    assert len(titles) == 8 and ": blinks," in titles[0]
    assert "0 µV" in drawn and drawn.count("<image") == 8


@pytest.mark.parametrize("kind", ["blinks", "saccades", "muscle", "heart", "hum"])
def test_a_source_is_named_by_its_kind(kind):
    head = Head(rate=250)
    part = getattr(head, kind)()
    trace = head.high_passed(part[:, part.var(0).argmax()] + 0.2 * head.brain[:, 0])
    assert source_kind(trace, np.ones(8), 250) == kind
    assert source_kind(head.brain[:, 0], np.ones(8), 250) == ""


def test_mne_clean_keeps_all_but_the_blinks():
    brain, blinks = HEAD.high_passed(HEAD.brain), HEAD.high_passed(BLINKS)
    raw = raw_of(brain + blinks)
    raw.info["bads"] = ["F8"]
    before = raw.get_data()
    cleaned = suresep.mne.clean(raw)
    assert (1e6 * cleaned.get_data()[:3].T - brain[:, :3]).std() < 0.25 * blinks[:, :3].std()
    np.testing.assert_array_equal(cleaned.get_data(["F8", "STI"]), before[[3, 8]])
    np.testing.assert_array_equal(raw.get_data(), before)
    assert cleaned.annotations == raw.annotations
    with pytest.raises(ValueError, match="before cutting into epochs"):
        suresep.mne.clean(before)


def test_mne_applies_draws_and_saves_our_ica():
    raw = raw_of(HEAD.high_passed(X)).set_eeg_reference("average")
    ica, blink = suresep.mne.fit_ica(raw), HEAD.high_passed(BLINKS)[:, 0]
    assert ica.n_components_ == 7
    # No mixture of these channels passes 0.94.
    assert abs(np.corrcoef(ica.get_sources(raw).get_data()[0], blink)[0, 1]) > 0.92
    np.testing.assert_allclose(ica.apply(raw.copy()).get_data(), raw.get_data(), atol=1e-12)
    ica.save("our-ica.fif")
    without = mne.preprocessing.read_ica("our-ica.fif").apply(raw.copy(), exclude=[0]).get_data()
    assert abs(np.corrcoef(without[0], blink)[0, 1]) < 0.3
    np.testing.assert_allclose(suresep.mne.clean(raw, [0]).get_data(), without, atol=1e-10)
    matplotlib.use("agg")
    assert len(ica.plot_components([0, 1], show=False).axes) == 2
