"""`suresep fetal`, and its page in the manual."""

import re
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import wfdb

import suresep
from abdomens import abdomen, f1
from command_line import DOCS, documented_commands, refusal, save_recording, save_wfdb, succeed
from command_line import suresep_command as run
from suresep._apps.fetal import figure as picture
from suresep._apps.fetal.application import Monitoring
from suresep._apps.fetal.findings import BEFORE_R
from suresep._run.application import Options
from suresep._run.file import run_passes
from suresep._run.lock import locked
from suresep.files import open_recording

CASE = abdomen(seconds=20, rate=500)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_beats(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def findings_of(case):
    np.save("case.npy", case.x)
    source = open_recording("case.npy", rate=case.rate)
    processor = Monitoring(Options()).start(source.channels, case.rate)
    with ExitStack() as files:
        report = processor.report(source, {"output": Path("case.csv")}, files)
        run_passes(processor, report, source, frozen=False)
    return report.findings


def test_the_page_can_be_followed():
    save_wfdb(Path("abdomen.hea"), CASE.x, CASE.rate)
    save_recording(Path("recordings/ward/one.edf"), CASE.x, CASE.rate)
    first, *_ = [succeed(*command).out for command in documented_commands("fetal-ecg.md")]
    assert re.search(r"Fetal heart rate: +1(39|40|41) ", first)
    assert re.search(r"Maternal heart rate: +(79|80|81) ", first)
    assert 70 < int(re.search(r"Usable signal: +(\d+)%", first)[1]) < 90
    assert Path("beats.png").read_bytes().startswith(b"\x89PNG")

    beats = read_beats("beats.csv")
    assert f1(beats["time"], CASE.fetal, start=6, end=19.9) == 1
    np.testing.assert_allclose(beats["sample"], beats["time"] * CASE.rate)
    np.testing.assert_allclose(beats["fetal_rate"][4:], 60 / np.diff(beats["time"])[3:], atol=1)
    rates = np.loadtxt("rates.csv", delimiter=",", skiprows=1)
    assert rates[:, 0].tolist() == (np.arange(80) / 4).tolist() and not rates[:4, 1:].any()
    for trace, true in zip(rates[40:76, 1:].T, (CASE.fetal, CASE.maternal), strict=True):
        wanted = 60 / np.diff(true)[np.searchsorted(true, np.arange(40, 76) / 4) - 1]
        assert np.mean(np.abs(trace - wanted) < 1) > 0.7
    annotations = wfdb.rdann("abdomen", "fetal")
    assert annotations.sample.tolist() == beats["sample"].tolist() and annotations.fs == CASE.rate
    assert f1(read_beats("results/ward/one.beats.csv")["time"], CASE.fetal) == 1

    ecg = suresep.read("fetal.edf")
    assert (ecg.data.shape, ecg.sample_rate, ecg.units) == ((5000, 1), 250, ["uV"])
    peaks = np.abs(ecg.data[np.round(CASE.fetal[20:] * 250).astype(int), 0])
    assert 5 < np.median(peaks) < 30 and np.median(peaks) > 4 * ecg.data[2500:].std()

    (program,) = re.findall(
        r"```python\n(.*?)```", (DOCS / "fetal-ecg.md").read_text("utf-8"), re.S
    )
    exec(program, names := {})
    assert names["monitor"].status.fetal_rate == pytest.approx(140, abs=5)


def test_the_picture_has_gaps_where_it_is_unsure():
    case = abdomen(seconds=40)
    case.x[15 * 250 : 22 * 250] = np.nan
    figure = picture.compose(findings_of(case), picture.Labels("$a^", list("abcd"), "uV"))
    time, rate = figure.axes[0].lines[0].get_data()
    drawn = np.isfinite(rate[:-1] + rate[1:])
    assert np.diff(time)[drawn].max() < 0.5 and time[:-1][drawn].max() > 35
    np.testing.assert_allclose(rate[np.isfinite(rate)], 140, rtol=0.1)


def test_the_strip_is_where_the_beats_are_and_has_no_drift():
    case = abdomen(seconds=60)
    case.x[22 * 250 : 40 * 250] = np.nan
    findings = findings_of(case)
    strip = picture.compose(findings, picture.Labels("", list("abcd"), "uV")).axes[1]
    assert len(strip.lines[-1].get_xdata()) >= 10
    lead = strip.lines[0].get_ydata()
    assert np.ptp(np.median(lead.reshape(5, -1), axis=1)) < 0.05


def test_a_few_clear_seconds_give_no_headline_rate():
    case = abdomen(seconds=100, stop=15)
    np.save("in.npy", case.x)
    printed = succeed("fetal", "in.npy", "--rate", 250, "-o", "b.csv").out
    assert "none found (no fetus found, and too few clear beats)" in printed
    assert len(read_beats("b.csv")) > 10


def test_the_beats_and_the_ecg_keep_their_times_across_a_join():
    case = abdomen(seconds=40, rate=360)
    times = np.arange(len(case.x)) / 360
    times[5555:] += 3600
    np.savetxt("in.csv", np.c_[times, case.x], "%.6f", ",", header="time (s),a,b,c,d", comments="")
    assert suresep.read("in.csv").joins == [5555]
    succeed("fetal", "in.csv", "-o", "b.csv", "--ecg", "e.npy")
    assert f1(read_beats("b.csv")["time"], case.fetal, start=22) == 1
    for beats in (case.fetal[20:33], case.fetal[55:-2]):
        rows = np.rint(beats * 250).astype(int)[:, None] + np.arange(-10, 11)
        assert abs(np.abs(np.load("e.npy")[rows, 0].mean(0)).argmax() - 10) <= 1


def test_the_ecg_keeps_its_sign_and_has_no_delay():
    case = abdomen(2, seconds=20, rate=500)
    np.save("in.npy", case.x)
    succeed("fetal", "in.npy", "--rate", 500, "-o", "b.csv", "--ecg", "e.npy")
    beats = case.fetal[20:-2]
    beats = beats[np.abs(beats[:, None] - case.maternal).min(1) > 0.08]
    waves = np.load("e.npy")[np.rint(250 * beats).astype(int)[:, None] + np.arange(-5, 6), 0]
    assert len(set(np.sign(waves[:, 5]))) == 1 and np.abs(waves.mean(0)).argmax() == 5


def test_the_average_beat_peaks_at_the_r_wave():
    assert abs(np.abs(findings_of(CASE).average_beat).argmax() - BEFORE_R) <= 1


@pytest.mark.parametrize(
    ("x", "note", "reason"),
    [
        (abdomen(fetus=None, seconds=12).x, "", "no fetus found"),
        (np.zeros((3000, 4)), "no maternal heartbeat", "no signal"),
        (abdomen(seconds=1).x, "too short", "still learning"),
    ],
    ids=["no fetus", "flat", "short"],
)
def test_finding_nothing_is_a_result(x, note, reason):
    np.save("in.npy", x)
    outputs = "-o", "b.csv", "--annotations", "in.fetal", "--ecg", "e.npy"
    if note:
        outputs += "--plot", "p.svg"
    reply = succeed("fetal", "in.npy", "--rate", 250, *outputs)
    assert (
        re.search(rf"Fetal heart rate: +none found \({reason}\)", reply.out) and " 0% " in reply.out
    )
    assert note in reply.err
    assert Path("b.csv").read_text().count("\n") == 1
    assert not len(wfdb.rdann("in", "fetal").sample)
    assert np.load("e.npy").shape == (len(x), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.npy -o b.csv", "Give it with --rate"),
        ("in.npy -o b.csv --rate 100", "too low"),
        ("in.edf -o b.csv --channels 0", "1 channel"),
        ("wide.npy -o b.csv --rate 500", "--channels"),
        ("table.csv -o table.csv", "overwrite the input"),
        ("in.edf -o b.csv --ecg b.csv", "overwrite the other output"),
        ("in.edf -o b.edf", ".csv"),
        ("in.edf -o b.csv --ecg e.xyz", "extension"),
        ("in.edf -o b.csv --plot p.xyz", ".png"),
        ("in.edf -o b.csv --annotations in.fqrs", "reference beats"),
        ("in.edf -o b.csv --annotations in.dat", "RECORD.ANNOTATOR"),
        ("in.edf -o b.csv --annotations nowhere/in.fetal", "does not exist"),
        (". -o b.csv", "must name one"),
        (". -o out --backend gpu", "backend"),
    ],
)
def test_a_refusal_writes_nothing(arguments, message):
    save_recording(Path("in.edf"), CASE.x[:500], CASE.rate)
    save_recording(Path("table.csv"), CASE.x[:500])
    np.save("in.npy", CASE.x[:500])
    np.save("wide.npy", np.tile(CASE.x[:500], 10))
    Path("in.fqrs").write_bytes(b"reference")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in refusal("fetal", *arguments.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_folder_goes_on_past_a_bad_file_and_leaves_out_its_own_outputs():
    for name in ("a.bdf", "a.edf"):
        save_recording(Path("study", name), CASE.x[:5000], CASE.rate)
    Path("study/bad.edf").write_bytes(b"not a recording")
    for counts in ("2 done, 0 skipped", "0 done, 2 skipped"):
        reply = run("fetal", "study", "-o", "study", "--ecg", "study")
        assert reply.status == 2 and f"{counts}, 1 failed" in reply.out
        assert re.search(r"a\.edf .*fetus 1(39|40|41)/min, mother (79|80|81)/min", reply.out)
        assert "bad.edf" in reply.err
    assert len(read_beats("study/a.bdf.beats.csv")) == len(read_beats("study/a.edf.beats.csv")) > 10


def test_a_folder_is_locked_and_spares_beats_marked_by_hand():
    save_recording(Path("ward/a.edf"), CASE.x[:500], CASE.rate)
    with locked(Path("results")):
        assert "Another study is writing" in refusal("fetal", "ward", "-o", "results")
    Path("results/a.beats.csv").write_text("time\n0.41\n")
    assert "did not write" in refusal("fetal", "ward", "-o", "results")
    assert Path("results/a.beats.csv").read_text() == "time\n0.41\n"


def test_the_demo_gives_both_heart_rates(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed = succeed("demo", "--seed", 1, "--backend", "c").out
    assert re.search(r"Fetal heart rate: +1(39|40|41) .*\nMaternal heart rate: +7[789] ", printed)
