"""`suresep stream` between a real outlet and a real inlet, confined to this machine."""

import re
import signal
import threading
import uuid
from contextlib import closing

import numpy as np
import pytest

from command_line import DOCS, EEG_CHANNELS, EEG_RATE, blinking_eeg, documented_commands, refusal
from live_process import PATIENCE_SECONDS, streaming, wait_for_message, wait_until
from separator_cases import assert_close
from suresep import Separator
from suresep._apps.separation import Separation
from suresep._run.application import Options
from suresep._run.live.stop import Stop, StopRequested
from suresep._separator import cleaner_of, stream_of

EEG = sum(blinking_eeg(20)).astype(np.float32)
X = np.column_stack([np.arange(len(EEG)) // 50, EEG])
TIMES = 1000 + np.cumsum(np.random.default_rng(0).uniform(0.9, 1.1, len(X))) / EEG_RATE
CLEAN, SOURCES = (command for command in documented_commands("lsl.md") if "--lsl" in command)


@pytest.fixture(scope="module")
def pylsl(tmp_path_factory):
    """liblsl reads its configuration once, so this comes before any other use of it."""
    (confined,) = re.findall(r"```ini\n(.*?)```", (DOCS / "lsl.md").read_text("utf-8"), re.DOTALL)
    assert "ResolveScope = machine" in confined
    path = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    path.write_text(f"{confined}SessionID = {uuid.uuid4()}\n\n[log]\nlevel = -3\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(path))
        import pylsl

        yield pylsl


@pytest.fixture
def stop():
    """It comes by itself in the end, so that a lost sample fails a test and cannot hang it."""
    stop = Stop()
    timer = threading.Timer(PATIENCE_SECONDS, setattr, (stop, "requested", True))
    timer.start()
    yield stop
    timer.cancel()


def amplifier(pylsl, labels=("Trig1", *EEG_CHANNELS), source_id="serial 1", name="Bob's amp"):
    info = pylsl.StreamInfo(name, "EEG", len(labels), EEG_RATE, "float32", source_id)
    info.set_channel_labels(list(labels))
    info.set_channel_units("microvolts")
    info.desc().append_child("acquisition").append_child_value("maker", "A & B <ltd>")
    return pylsl.StreamOutlet(info)


def reader(pylsl, folder, name):
    wait_for_message(folder, "Publishing")
    (found,) = (s for s in pylsl.resolve_byprop("source_id", f"suresep:{name}", timeout=30))
    inlet = pylsl.StreamInlet(found)
    inlet.open_stream(PATIENCE_SECONDS)
    return inlet


def sent(rows):
    """pylsl up to 1.18.4 sends an array's bytes as they are."""
    return np.ascontiguousarray(rows, np.float32)


def exchange(outlet, inlet, part):
    outlet.push_chunk(sent(X[part]), TIMES[part].tolist())
    rows, times = inlet.pull_chunk(PATIENCE_SECONDS, len(X[part]))
    np.testing.assert_array_equal(times, TIMES[part])
    return np.array(rows)


def test_cleans_through_a_restart_of_the_sender_and_of_itself(pylsl, tmp_path):
    expected = Separator(8, sample_rate=EEG_RATE, highpass=1, channel_names=EEG_CHANNELS)

    def check(part):
        cleaned = exchange(outlet, inlet, part)
        stream_of(expected).cascade.rewind()
        cleaner_of(expected).rewind()
        assert_close(cleaned[:, 1:], expected.clean(EEG[part], "blinks"), 0.01)
        np.testing.assert_array_equal(cleaned[:, 0], X[part, 0])

    with streaming(CLEAN, tmp_path) as process:
        wait_for_message(tmp_path, "Waiting for the LSL stream 'EEG'")
        outlet = amplifier(pylsl, name="amp", source_id="")
        inlet = reader(pylsl, tmp_path, "amp-clean:")
        info = inlet.info(PATIENCE_SECONDS)
        assert (info.name(), info.type(), info.nominal_srate()) == ("amp-clean", "EEG", EEG_RATE)
        assert info.get_channel_labels() == ["Trig1", *EEG_CHANNELS]
        assert info.desc().child("acquisition").child_value("maker") == "A & B <ltd>"
        check(slice(1500))

        outlet = None
        wait_for_message(tmp_path, "The sender has stopped")
        outlet = amplifier(pylsl, name="amp", source_id="")
        wait_for_message(tmp_path, "Reading 'amp'", count=2)
        check(slice(1500, 2000))
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_SECONDS) == 0

    with streaming(CLEAN, tmp_path) as process:
        inlet = reader(pylsl, tmp_path, "amp-clean:")
        check(slice(2000, None))
        process.terminate()
        assert process.wait(PATIENCE_SECONDS) == 0
    assert_close(Separator.load(tmp_path / "eeg.npz").unmixing, expected.unmixing, 0.01)


def test_publishes_sources_and_stops_when_the_layout_changes(pylsl, tmp_path):
    outlet = amplifier(pylsl)
    with streaming([*SOURCES, "--state", "state.npz"], tmp_path) as process:
        inlet = reader(pylsl, tmp_path, "components:serial 1")
        info = inlet.info(PATIENCE_SECONDS)
        assert info.get_channel_labels() == ["source 0", "source 1", "source 2"]
        assert info.get_channel_units() == ["microvolts"] * 3
        expected = Separator(4, 3, sample_rate=EEG_RATE, notch=50)
        y = exchange(outlet, inlet, slice(500))
        assert_close(y, expected.process(EEG[:500, [0, 1, 6, 7]]), 0.01)
        outlet = None
        outlet = amplifier(pylsl, EEG_CHANNELS)
        assert process.wait(PATIENCE_SECONDS) == 2
    wait_for_message(tmp_path, "came back with 8 channels")
    assert_close(Separator.load(tmp_path / "state.npz").unmixing, expected.unmixing, 0.01)


def test_streams_that_cannot_be_meant_are_refused(pylsl):
    outlets = [amplifier(pylsl, source_id=serial) for serial in ("one", "two")]
    outlets.append(pylsl.StreamOutlet(pylsl.StreamInfo("cues", "Markers", 1, 0, "string", "c")))
    assert "matches 2 streams" in refusal("stream", "--lsl", "Bob's amp")
    assert "text markers" in refusal("stream", "--lsl", "cues")


def test_another_machines_clock_is_moved_to_ours(pylsl, monkeypatch):
    from suresep._run.live.lsl_inlet import Sender

    monkeypatch.setattr(pylsl.StreamInlet, "time_correction", lambda *_: 3600.0)
    outlet = amplifier(pylsl)
    with closing(Sender("serial 1", Stop())) as sender:
        outlet.push_sample(X[0], TIMES[0])
        assert sender.pull().times.tolist() == [TIMES[0] + 3600]


def test_a_connection_that_goes_silent_without_closing_is_replaced(pylsl, monkeypatch):
    from suresep._run.live import lsl_inlet

    monkeypatch.setattr(lsl_inlet, "SILENCE_SECONDS", 0.1)
    outlet = amplifier(pylsl)
    sender = lsl_inlet.Sender("serial 1", Stop())
    sender._connection.close()  # it now neither gives rows nor fails
    pulled = []
    thread = threading.Thread(target=lambda: pulled.extend(sender.pull()), daemon=True)
    thread.start()
    for _ in range(10 * PATIENCE_SECONDS):
        outlet.push_sample(X[0], TIMES[0])
        thread.join(0.1)
        if pulled:
            break
    sender.close()
    rows, _, after_break = pulled
    np.testing.assert_array_equal(rows[0], X[0])
    assert after_break


def test_a_sender_that_vanishes_without_closing_is_reported_once(pylsl, monkeypatch, capsys):
    from suresep._run.live.lsl_inlet import Sender

    outlet = amplifier(pylsl)
    with closing(Sender("serial 1", Stop())) as sender:
        with monkeypatch.context() as patch:
            patch.setattr(sender, "_search", list)
            assert not any(sender._replace_silent_connection() for _ in range(3))
        assert capsys.readouterr().err.count("The sender has stopped") == 1
        wait_until(sender._replace_silent_connection)
        assert "Reading" in capsys.readouterr().err
    del outlet


def test_a_backlog_is_reported_and_outlives_its_sender(pylsl, capsys):
    from suresep._run.live.lsl_inlet import Sender

    x = np.tile(X, (10, 1)).astype(np.float32)
    outlet = amplifier(pylsl)
    with closing(Sender("serial 1", Stop())) as sender:
        connection = sender._connection
        outlet.push_chunk(sent(x), (1000 + np.arange(len(x)) / EEG_RATE).tolist())
        wait_until(lambda: connection.backlog.n_rows == len(x))
        outlet = None
        connection._thread.join(PATIENCE_SECONDS)
        chunks = []
        while sum(map(len, chunks)) < len(x):
            chunks.append(sender.pull().rows)
    np.testing.assert_array_equal(np.vstack(chunks), x)
    assert re.search(r"Running 1\d\d\.\d s behind(.|\n)*Caught up", capsys.readouterr().err)


def test_housekeeping_passes_untouched_in_the_outlets_own_type(pylsl, tmp_path, monkeypatch, stop):
    from suresep._run.live import lsl

    labels = ["TRG", "DIG DTRIG", "Packet Counter", "AccX", "Battery", *EEG_CHANNELS]
    codes = np.tile(7 * (np.arange(400)[:, None] % 50 == 0), 5)
    x, pushed = np.column_stack([codes, EEG[:400]]).astype(np.float32), []
    outlet = amplifier(pylsl, labels)

    class Outlet:
        def __init__(self, _):
            outlet.push_chunk(sent(x), TIMES[:400].tolist())

        def push_chunk(self, rows, _):
            pushed.append(rows)
            stop.requested = sum(map(len, pushed)) == len(x)

    monkeypatch.setattr(pylsl, "StreamOutlet", Outlet)
    application = Separation(Options([], model="easi", highpass=1))
    with pytest.raises(StopRequested):
        lsl.run_lsl(application, "serial 1", None, None, stop)
    assert {rows.dtype for rows in pushed} == {np.dtype(np.float32)}
    np.testing.assert_array_equal(np.vstack(pushed)[:, :5], codes)
    assert not np.allclose(np.vstack(pushed)[:, 5:], EEG[:400], atol=1)


def test_a_lagging_output_is_stamped_with_the_time_of_its_capture(pylsl, monkeypatch, stop):
    from suresep._run.live import lsl

    x = (np.random.default_rng(0).laplace(size=(8000, 2)) @ [[1, 0.6], [0.4, 1]]).astype("f4")
    times, pushed = 1000 + np.arange(len(x)) / 8000, []
    microphones = pylsl.StreamOutlet(pylsl.StreamInfo("mics", "Audio", 2, 8000, "float32", "mics"))

    class Outlet:
        def __init__(self, _):
            microphones.push_chunk(x, times.tolist())

        def push_chunk(self, rows, stamps):
            pushed.extend(zip(stamps, rows.sum(1), strict=True))
            stop.requested = len(pushed) == len(x) - 2048

    monkeypatch.setattr(pylsl, "StreamOutlet", Outlet)
    with pytest.raises(StopRequested):
        lsl.run_lsl(Separation(Options(model="room")), "mics", None, None, stop)
    stamps, y = np.transpose(pushed)
    np.testing.assert_array_equal(stamps, times[:-2048])
    assert np.corrcoef(y, x[: len(y), 0])[0, 1] > 0.7
