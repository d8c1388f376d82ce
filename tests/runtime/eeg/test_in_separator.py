"""The cleaner as `Separator.clean` offers it: chunks, saved states, freezing, recordings."""

from functools import partial

import numpy as np
import pytest
from scipy import signal

import suresep
from separator_cases import QUICK, assert_close, in_chunks
from simulated_eeg import Head
from suresep import Separator
from suresep._separator import cleaner_of
from suresep._support.errors import Notice

HEAD = Head(8, 250, seconds=20)
BLINKS = HEAD.blinks()
X = HEAD.brain + BLINKS + HEAD.muscle() + HEAD.heart() + HEAD.hum()
ALL = ["artefacts", "hum"]
new = partial(Separator, 8, sample_rate=250, highpass=1, **QUICK)


def test_chunks_a_save_and_the_future_change_nothing(tmp_path):
    whole, separator = new().clean(X, ALL), new()
    assert whole[-1000:].std() < 0.2 * X.std()
    early = in_chunks(partial(separator.clean, exclude=ALL), X[:3301], [1, 0, 50, 333])
    separator.save(tmp_path / "state.npz")
    late = Separator.load(tmp_path / "state.npz").clean(X[3301:], ALL)
    assert_close(np.vstack([early, late]), whole)


def test_both_spellings_and_the_list_of_kinds_are_the_same():
    x = (HEAD.brain + BLINKS)[:3000]
    outputs = [
        new().clean(x, exclude)
        for exclude in (
            "artefacts",
            "artifacts",
            np.array(["heart", "blinks", "saccades", "muscle"]),
        )
    ]
    np.testing.assert_array_equal(outputs[1:], outputs[:1] * 2)


def test_kinds_mix_with_source_numbers():
    tone = np.outer(40 * np.sin(2 * np.pi * 17 * HEAD.time), HEAD.bump(0, -1, 1))
    x, separator = HEAD.brain + BLINKS + tone, new(model="default")
    separator.clean(x, "blinks")
    number = abs(separator.process(x).T @ tone[:, 7]).argmax()
    cleaned = separator.clean(x, ["blinks", number])[500:]
    for part in (tone, HEAD.high_passed(BLINKS)):
        assert abs(np.vdot(cleaned, part[500:])) < 0.2 * np.vdot(part[500:], part[500:])


def learned_by(separator):
    """The maps, the filters and the covariances, with which the state ends."""
    cleaner = cleaner_of(separator)
    return cleaner.state()["state"][cleaner._places()["maps"].start :]


def test_the_status_names_what_is_being_removed_now():
    separator, x = new(), HEAD.brain + HEAD.blinks([3, 7, 11, 18])
    seen = {}
    for second, chunk in enumerate(np.split(x, 20), 1):
        separator.clean(chunk, "artefacts")
        seen[second] = separator.status.artefacts
    assert (seen[11], seen[15], seen[18]) == (("blinks",), (), ("blinks",))


def test_names_are_used_and_saved(tmp_path):
    new(channel_names=[*HEAD.names[:7], "ECG"]).save(tmp_path / "state.npz")
    out, filtered = Separator.load(tmp_path / "state.npz").clean(X, ALL), new().clean(X, [])
    assert (out == filtered).all(0).tolist() == [False] * 7 + [True]
    with pytest.raises(ValueError, match="list of 8 names"):
        new(channel_names=HEAD.names[:7])


def test_a_saved_state_holds_under_two_seconds_of_signal():
    separator = new()
    separator.clean(X, ALL)
    cleaner = cleaner_of(separator)
    places = cleaner._places()
    assert (places["ticks"].stop - places["window"].start) / 8 < 2 * 128
    assert len(cleaner.state()["state"]) == places["covariance"].stop < 8 * 4 * 128


def test_frozen_it_applies_what_it_learned_and_learns_no_more():
    separator, other = new(), Head(8, 250, seconds=20, seed=1)
    separator.clean(HEAD.brain + BLINKS, "artefacts")
    separator.freeze()
    learned = learned_by(separator)
    blinks, kept = HEAD.blinks([1, 5]), HEAD.brain + other.muscle() * (HEAD.time > 8)[:, None]
    error = separator.clean(kept + blinks, "artefacts") - HEAD.high_passed(kept)
    assert error[100:2000].std() < 0.25 * blinks[100:2000].std()
    assert "muscle" not in {removal.kind for removal in cleaner_of(separator).removals}
    np.testing.assert_array_equal(learned_by(separator), learned)


def test_frozen_before_any_artefact_it_says_so_and_learns():
    separator = new()
    separator.process(X[:1000])
    separator.freeze()
    with pytest.warns(Notice, match="not calibrated"):
        separator.clean(HEAD.brain + BLINKS, "blinks")
    assert "blinks" in {removal.kind for removal in cleaner_of(separator).removals}


def test_frozen_it_still_finds_hum_and_names_what_it_leaves():
    separator, x = new(), (HEAD.brain + HEAD.hum())[:2000]
    separator.clean(HEAD.brain[:500], ALL)
    separator.freeze()
    assert separator.clean(x, ALL)[-250:].std() < 0.1 * x.std()
    assert not cleaner_of(separator).leaves_strong_hum
    separator.reset()
    separator.clean(x, "blinks")
    assert cleaner_of(separator).leaves_strong_hum and cleaner_of(separator).mains == 50


def test_reset_forgets_the_artefacts():
    separator = new()
    first = separator.clean(X, ALL)
    separator.reset()
    np.testing.assert_array_equal(separator.clean(X, ALL), first)


@pytest.mark.parametrize(
    ("rate", "exclude", "message"),
    [
        (10, "blinks", "from 30 to"),
        (50, "muscle", "from 80 to"),
        (250, ["blinks", "eyes"], "'eyes'"),
    ],
)
def test_what_cannot_be_found_is_refused(rate, exclude, message):
    with pytest.raises(ValueError, match=message):
        Separator(3, sample_rate=rate, **QUICK).clean([], exclude)


def band(x, low, high, rate):
    return signal.sosfiltfilt(signal.butter(4, [low, high], "band", fs=rate, output="sos"), x, 0)


# The file, its frontal and back channels, and the moments of its later blinks.
RECORDED = [
    ("eeglab_data.set", 0, 30, [73.1, 92.1, 135.5, 162.5, 165.9, 168.2, 171.2, 179.5, 183.4]),
    ("S002R01.edf", 22, 61, [19.7, 22.9, 31.9, 41.3, 42.0, 58.3]),
    ("OpenBCI_GUI-v6-blinks-jawClench-alpha.txt", 0, 7, [15.6, 16, 16.4, 80.1, 80.5]),
]


@pytest.mark.parametrize(("name", "front", "back", "moments"), RECORDED)
def test_recorded_blinks_go_live_and_alpha_stays(data, name, front, back, moments):
    recording = suresep.read(data / "eeg" / name)
    x, rate = recording.data[:, : 8 if "OpenBCI" in name else None], recording.sample_rate
    make = partial(Separator, x.shape[1], 2, sample_rate=rate, highpass=1, **QUICK)
    both = np.stack([make().clean(x, "blinks"), make().clean(x, [])], axis=-1)
    around = rate * (np.array(moments)[:, None] + np.linspace(-0.125, 0.125, 65))
    left, whole = np.ptp(band(both[:, front], 1, 20, rate)[around.round().astype(int)], 1).mean(0)
    assert left < 0.35 * whole
    alpha, original = band(both[:, back], 8, 12, rate)[round(20 * rate) :].var(0)
    assert alpha == pytest.approx(original, rel=0.1)


LIKE_A_HEADBAND = pytest.mark.xfail(reason="its movements go one way, as a headband's blinks do")


@pytest.mark.parametrize(
    "name",
    [
        "foetal_ecg.dat",
        "a08.hea",
        "a17.hea",
        "a32.hea",
        pytest.param("a33.hea", marks=LIKE_A_HEADBAND),
    ],
)
def test_recorded_heartbeats_and_movement_are_no_blinks(data, name):
    recording = suresep.read(data / "ecg" / name)
    x = np.nan_to_num(recording.data)
    separator = Separator(x.shape[1], sample_rate=recording.sample_rate, **QUICK)
    np.testing.assert_array_equal(separator.clean(x, "blinks"), x)
