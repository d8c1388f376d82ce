"""The shipped room model in whole jobs: faults of wiring, seats, babble and a short delay."""

import pickle

import numpy as np
import pytest
from scipy.signal import resample_poly

from room_scenes import RATE, aligned, best_order, images, mixed, room, sdr
from suresep import Separator
from suresep._separator import stream_of
from suresep_train.cells.room.state import shapes
from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import heard
from suresep_train.simulation.room_sounds import babble

pytestmark = pytest.mark.slow

PARTS = images(5)
X, TALKERS = mixed(PARTS), PARTS[..., 0].T
LAST = slice(-2 * RATE, None)


def quality(separator, x, talkers=TALKERS):
    y, talkers = aligned(separator, x)[LAST], talkers[LAST]
    return sdr(y[:, best_order(y, talkers)], talkers).min()


def test_an_inverted_microphone_costs_little():
    assert quality(room(), X * [1, -1]) > quality(room(), X) - 2


def test_an_input_of_hiss_is_named_and_passed_over():
    separator, hiss = room(3), 5e-4 * np.random.default_rng(0).normal(size=len(X))
    assert quality(separator, np.c_[hiss, X]) > 11
    separator.process(np.c_[hiss, X][:RATE])
    assert separator.status.bad_channels == (0,)


def test_a_copy_at_another_gain_is_named():
    separator = room()
    separator.process(np.round(32768 * X[:RATE, :1] * [1, 0.7]) / 32768)
    assert separator.status.bad_channels == (1,)


def test_a_spare_output_is_silent_until_someone_new_speaks():
    parts = images(7)
    parts[1, : 4 * RATE] = 0
    y = aligned(room(), mixed(parts))
    assert y[RATE : 3 * RATE, 1].std() < 0.01 * y[RATE : 3 * RATE, 0].std()
    assert sdr(y[LAST], parts[:, LAST, 0].T).min() > 8


def test_talkers_keep_their_outputs_when_the_filters_trade_places():
    separator = room()
    order = best_order(aligned(separator, X), TALKERS)
    saved = separator.__getstate__()
    flat = saved["state"] = saved["state"].copy()
    end = len(flat)
    for name, shape in reversed(shapes(2, 2, 2).items()):
        field, end = flat[end - np.prod(shape) : end].reshape(shape), end - np.prod(shape)
        if name.startswith(("unmixing", "covariances", "mixing", "averages")):
            field[:] = np.flip(field, int(name.startswith(("mixing", "averages")))).copy()
    stream_of(separator).cascade.restore(saved, False)
    assert sdr(aligned(separator, X[-3 * RATE :])[LAST, order], TALKERS[LAST]).min() > 10


def test_leaning_talkers_keep_their_outputs():
    """The seats are 60° apart, and each turn is 10° to the other side of its talker's."""
    angles = np.radians([50, 110, 70, 130])
    places = 1.3 * np.c_[np.cos(angles), np.sin(angles), 0.1 * np.ones(4)]
    pair = np.array([[0.09, 0, 0], [-0.09, 0, 0]])
    hall = rooms.shoebox(np.array([5, 4.3, 2.7]), 0.25, np.array([2.4, 2, 1.2]), pair, places)
    voices = [babble(np.random.default_rng(k), 16 * RATE).reshape(4, -1) for k in range(2)]
    turns = [heard(voices[n % 2][n // 2], hall.responses[n % 4]).T for n in range(8)]
    y = aligned(room(), mixed(np.concatenate([0.03 * turn / turn.std() for turn in turns])[None]))
    levels = 20 * np.log10(y.reshape(8, -1, 2).std(1))
    leads = (levels[:, 0] - levels[:, 1]) * np.resize([1, -1], 8)
    assert leads[2:].min() > 6


def test_a_talker_is_given_at_a_far_louder_microphone():
    parts = PARTS * np.array([[1, 0.2], [0.2, 1]])[:, None]
    assert quality(room(), mixed(parts), np.c_[parts[0, :, 0], parts[1, :, 1]]) > 17


def test_close_microphones_are_not_taken_for_panning():
    dry = np.transpose([babble(np.random.default_rng(k), len(X)) for k in range(2)])
    dry *= 0.03 / dry.std(0)
    assert quality(room(), dry + 0.15 * TALKERS[:, ::-1], dry) > 10  # at one microphone, under 0


def test_panned_talkers_do_not_share_an_output():
    assert quality(room(), TALKERS @ [[1, 0.6], [1, 1.1]]) > 4  # one shared output would give 0


def test_one_talker_is_drawn_out_of_loud_noise():
    (talker,) = images(7, 4, (0,))
    rng = np.random.default_rng(1)
    crowd = np.transpose([sum(babble(rng, len(talker)) for _ in range(6)) for _ in range(4)])
    assert quality(room(4, 1), talker + 0.03 * crowd / crowd.std(), talker[:, :1]) > 5


@pytest.mark.parametrize(
    ("rate", "latency", "samples"),
    [(16000, 0.008, 128), (44100, 0.032, 1411), (8000, 0.12, 960), (8000, 0.2, 1600)],
)
def test_a_short_delay_separates_in_calls_of_any_length(rate, latency, samples):
    x, talkers = (resample_poly(v, rate, RATE) for v in (X, TALKERS))
    separator = Separator(2, model="room", sample_rate=rate, latency=latency)
    assert separator.latency == samples
    separator.process(x[:-rate])
    copy, y = pickle.loads(pickle.dumps(separator)), separator.process(x[-rate:])
    talkers = talkers[-rate - samples : -samples]
    assert sdr(y[:, best_order(y, talkers)], talkers).min() > 6
    # Had it used rows of the future, short calls would give another result.
    in_calls = np.vstack([copy.process(rows) for rows in np.array_split(x[-rate:], 47)])
    assert sdr(in_calls, y).min() > 60


@pytest.mark.parametrize("latency", [0, 0.004, 32, np.nan, "short"])
def test_a_latency_out_of_range_is_refused(latency):
    with pytest.raises(ValueError, match=r"0\.008 to 0\.256 seconds"):
        Separator(2, model="room", sample_rate=RATE, latency=latency)


def test_only_room_takes_a_latency():
    with pytest.raises(ValueError, match="for the room model"):
        Separator(2, latency=0.032)
