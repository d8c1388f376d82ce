"""`suresep separate` on sound from a room."""

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

from command_line import documented_commands, refusal, succeed
from room_scenes import RATE, best_order, images, mixed, sdr
from suresep import Separator
from suresep._apps.room.counting import count_talkers
from suresep._apps.room.detection import is_room
from suresep._apps.room.turns import Turns
from suresep._apps.separation import Separation
from suresep._run.application import Options
from suresep.files import open_recording
from suresep.files._contents import Channel
from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import heard
from suresep_train.simulation.room_sounds import babble

PARTS = images(4.1)
X, TALKERS = mixed(PARTS), PARTS[..., 0].T


def saved(path, x, rate=RATE):
    soundfile.write(path, x, rate, "FLOAT")
    return path


def test_the_manuals_command_writes_aligned_talkers_from_the_first_word(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved("meeting.wav", 40 * X)
    (command,) = documented_commands("room.md")
    reply = succeed(*command)
    y, rate = soundfile.read("talkers.wav")
    assert (y.shape, rate) == (X.shape, RATE)
    for part in (slice(RATE), slice(-RATE, None)):
        assert sdr(y[part, best_order(y, TALKERS)], 40 * TALKERS[part]).min() > 10
    assert (tmp_path / "talkers.png").stat().st_size > 10000

    assert "so as not to clip" in reply.err
    singles = np.transpose([soundfile.read(f"talkers-{k}.wav")[0] for k in range(2)])
    assert soundfile.info("talkers-0.wav").subtype == "PCM_16"
    np.testing.assert_allclose(singles, y * 0.98 / abs(y).max(), atol=1e-4)


@pytest.mark.parametrize("length", [1, 3000])
def test_a_recording_shorter_than_the_latency(length, tmp_path):
    short, output = saved(tmp_path / "in.wav", X[:length]), tmp_path / "out.npy"
    reply = succeed("separate", short, "-o", output, "--model", "room", "--causal")
    assert np.load(output).shape == (length, 2)
    assert "Note" in reply.err


def test_refusals_write_nothing(tmp_path):
    path = saved(tmp_path / "out-1.wav", X[:RATE])
    common = [path, "-o", tmp_path / "out.wav"]
    assert "overwrite" in refusal("separate", *common, "--model", "room", "--split")
    assert "--model room" in refusal("separate", *common, "--split", "--model", "default")
    assert "room" in refusal("clean", *common, "--model", "room", "--exclude", "0")
    assert list(tmp_path.iterdir()) == [path]


def test_split_replaces_its_own_files_and_no_others(tmp_path):
    command = "separate", saved(tmp_path / "in.wav", X[:3000]), "--model", "room", "--split"
    for _ in range(2):
        succeed(*command, "-o", tmp_path / "own.wav")
    mine = saved(tmp_path / "take-1.wav", X[:100]).read_bytes()
    assert "did not write" in refusal(*command, "-o", tmp_path / "take.wav")
    assert [path.read_bytes() for path in tmp_path.glob("take*")] == [mine]


def test_a_resumed_stream_plays_nothing_of_the_run_before(tmp_path):
    separator = Separator(2, model="room", sample_rate=RATE)
    separator.process(X[:RATE])
    separator.save(tmp_path / "state.npz")
    application = Separation(Options(state=tmp_path / "state.npz"))
    y = application.start([Channel("0"), Channel("1")], RATE).process(np.zeros((RATE, 2)))
    assert y.std() < 0.01 * X[:RATE].std()


@pytest.mark.slow
@pytest.mark.parametrize("talkers", [1, 2])
def test_a_file_a_microphone_needs_no_options(talkers, tmp_path):
    parts = images(5, 3)[:talkers]
    paths = [saved(tmp_path / f"mic{m}.wav", track) for m, track in enumerate(mixed(parts).T)]
    reply = succeed("separate", *paths, "-o", tmp_path / "out.wav")
    assert "the room model separated it" in reply.err
    assert f"Counted {talkers} talker" in reply.err
    y, wanted = soundfile.read(tmp_path / "out.wav", always_2d=True)[0], parts[..., 0].T
    assert y.shape == wanted.shape
    assert sdr(y[:, best_order(y, wanted)], wanted).min() > 10


def counted(tmp_path, x, rate=RATE):
    return count_talkers(open_recording(saved(tmp_path / "count.wav", x, rate)))


@pytest.mark.parametrize("talkers", [1, 2, 3])
def test_talkers_are_counted_at_any_rate_and_through_faults_of_wiring(talkers, tmp_path):
    x = mixed(images(6, 4, range(talkers)))
    faulty = np.c_[1e-3 * np.random.default_rng(0).normal(size=len(x)), x * [1, -1, 1, 1]]
    faulty[::5000, 1] = np.nan
    assert counted(tmp_path, faulty) == talkers
    assert counted(tmp_path, resample_poly(x, 441, 160), 44100) == talkers


def test_the_count_finds_a_late_talker_in_a_long_recording(tmp_path):
    parts = np.tile(images(6, 3), (1, 12, 1))
    parts[1, : 62 * RATE] = 0
    assert counted(tmp_path, resample_poly(mixed(parts), 1, 2), RATE // 2) == 2


def test_a_talker_who_leans_is_counted_once(tmp_path):
    around, angles = np.arange(4) * np.pi / 2, np.radians([20, 38, 150])
    ring, places = (np.c_[np.cos(a), np.sin(a), 0 * a] for a in (around, angles))
    size, centre = np.array([5, 4.3, 2.7]), np.array([2.4, 2, 1.2])
    responses = rooms.shoebox(size, 0.2, centre, 0.15 * ring, places, 8).responses
    turns = [heard(babble(np.random.default_rng(k), 3 * RATE), responses[k]).T for k in range(3)]
    assert counted(tmp_path, mixed(0.1 * np.vstack(turns)[None])) == 2


@pytest.mark.parametrize("x", [X[:RATE], 0 * X, TALKERS @ [[1, 0.6], [1, 1.5]]])
def test_talkers_who_cannot_be_counted_get_an_output_a_microphone(x, tmp_path):
    output = tmp_path / "out.npy"
    reply = succeed("separate", saved(tmp_path / "in.wav", x), "-o", output, "--model", "room")
    assert "could not be counted" in reply.err
    assert np.load(output).shape == x.shape


def test_tracks_lie_side_by_side_and_must_match(tmp_path):
    long, short = saved(tmp_path / "a.wav", X[:, 0]), saved(tmp_path / "b.wav", X[:99])
    source = open_recording(long, tracks=[short])
    assert source.channel_names == ["a", "b ch0", "b ch1"]
    assert "b.wav ends early" in source.notes[0]
    wanted = np.c_[X[:, 0], np.r_[X[:99], np.nan * X[99:]]]
    np.testing.assert_allclose(np.vstack([*source.chunks()]), wanted, atol=1e-7)
    slow, output = saved(tmp_path / "c.wav", X[:99], 8000), tmp_path / "out.wav"
    assert "another sample rate" in refusal("separate", long, slow, "-o", output)
    assert "only sound files" in refusal("separate", long, tmp_path, "-o", output)
    assert "overwrite" in refusal("separate", long, short, "-o", short)


def test_turns_bridge_pauses_and_ignore_leaks_and_clicks():
    y = 1e-3 * np.random.default_rng(0).normal(size=(10000, 3))
    for talker, start, end in [(0, 0, 10), (0, 15, 30), (1, 25, 60), (0, 80, 100), (1, 90, 91)]:
        y[100 * start : 100 * end, talker] *= 100
    turns = Turns(3, 1000)
    for block in np.array_split(y, 7):
        turns.add(block)
    found = [np.round(own, 1).tolist() for own in turns.found()]
    assert found == [[[0, 3], [8, 10]], [[2.5, 6]], []]


def test_only_a_room_looks_like_one():
    assert is_room([np.zeros((20 * RATE, 2)), X], 2, RATE)
    assert not is_room([TALKERS @ [[1, 0.6], [-0.5, 1]]], 2, RATE)
    assert not is_room([np.random.default_rng(0).normal(size=X.shape)], 2, RATE)
    assert not is_room([0 * X], 2, RATE)
    assert not is_room([X], 2, 500)


def test_a_room_is_recognised_through_loud_diffuse_noise():
    (talker,) = images(12, 2, (0,))
    ring = 0.05 * np.array([[1, 0, 0], [-1, 0, 0]])
    noise = 0.05 * rooms.diffuse_noise(np.random.default_rng(0), ring, len(talker), 1000).T
    assert is_room([talker + noise], 2, RATE)
    assert not is_room([noise], 2, RATE)


def test_a_talker_straight_ahead_is_counted(tmp_path):
    pair, ahead = 0.05 * np.array([[1, 0, 0], [-1, 0, 0]]), np.array([[0, 1.0, 0.2]])
    size, centre = np.array([5, 4.3, 2.7]), np.array([1.9, 2, 1.2])
    (response,) = rooms.shoebox(size, 0.2, centre, pair, ahead, 8).responses
    x = mixed(0.1 * heard(babble(np.random.default_rng(0), 5 * RATE), response).T[None])
    assert counted(tmp_path, x) is None  # by its delay alone, it may be panned
    reply = succeed("separate", saved(tmp_path / "in.wav", x), "-o", tmp_path / "out.wav")
    assert "Counted 1 talker" in reply.err


@pytest.mark.parametrize(("channels", "rate", "cause"), [(2, 100, "Hz"), (9, RATE, "8")])
def test_what_is_no_array_of_microphones_is_refused_uncounted(channels, rate, cause, tmp_path):
    path = saved(tmp_path / "in.wav", np.resize(X, (3 * rate, channels)), rate)
    assert cause in refusal("separate", path, "-o", tmp_path / "out.wav", "--model", "room")
