from functools import partial
from types import MappingProxyType

import numpy as np
import pytest
from scipy import signal
from sklearn.decomposition import FastICA

import suresep
from separator_cases import QUICK, assert_close, in_chunks
from suresep import Separator
from suresep._eeg.blinks import BlinkPicker
from suresep._engine.contract import Settings, Step

SECONDS = 40
BLINKS = [3.4, 7.0, 8.1, 12.3, 17.9, 21.0, 26.2, 29.1, 33.7, 37.0]
BEATS = np.arange(0.3, SECONDS, 0.85)
EYES = np.array([1, 0.9, 0.4, 0.3, 0.1, 0.05])
# Each source's channel weights: the one under test, then five of the brain's.
WEIGHTS = np.vstack([EYES, np.random.default_rng(0).normal(size=(5, 6))])
EEGLAB_BLINKS = [73.1, 92.1, 135.5, 162.5, 165.9, 168.2, 171.2, 179.5, 183.4, 208.2, 224.0]


def clock(rate):
    return np.arange(round(SECONDS * rate)) / rate


def pulses(moments, width=0.06, rate=128):
    return 200 * np.exp(-0.5 * ((clock(rate)[:, None] - moments) / width) ** 2).sum(1)


def eeg(artefact, rate=128, weights=WEIGHTS):
    rng = np.random.default_rng(1)
    noise = rng.laplace(size=(len(artefact), 6))
    sources = signal.lfilter([1], [1, -np.exp(-30 / rate)], noise, axis=0)
    sources *= [1, 3, 3, 3, 3, 3] / sources.std(0)
    sources[:, 0] += artefact
    return sources @ weights


def picks(x, rate=128, weights=WEIGHTS):
    return watch(x, rate, weights)[0]


def watch(x, rate, weights, bad=()):
    """Each choice of a picker that is told the mixing, and its last removal from the channels."""
    picker, chosen = BlinkPicker(Settings(x.shape[1], len(weights)), rate), []
    status = np.isin(np.arange(-3, x.shape[1]), bad)
    step = Step(None, None, None, np.linalg.pinv(weights.T), weights.T, status)
    hop = picker.rows_until_choice
    for at in range(0, len(x), hop):
        picker.observe(x[at : at + hop], step)
        chosen.append(picker.picked)
    return chosen, step.unmixing.T @ picker.removal


@pytest.mark.parametrize("width", [0.04, 0.12])
@pytest.mark.parametrize("rate", [50, 128, 250, 487.5, 2048])
def test_picks_the_blinks_from_the_second_one_on(rate, width):
    chosen = picks(eeg(pulses(BLINKS, width, rate), rate), rate)
    seconds = np.linspace(0, SECONDS, len(chosen))
    assert {pick for pick, at in zip(chosen, seconds, strict=True) if at < 7} == {()}
    assert {pick for pick, at in zip(chosen, seconds, strict=True) if at > 8} == {(0,)}


@pytest.mark.filterwarnings("error")
def test_picks_through_units_offsets_hum_gaps_and_spikes():
    units, seconds = np.array([-1e-6, 1e-3, 1, 1, 1e3, 1]), clock(250)[:, None]
    x = eeg(pulses(BLINKS, rate=250), 250) + 100 * np.sin(2 * np.pi * 50 * seconds)
    x = (x + 50_000 + 20 * seconds) * units
    x[::97, 1], x[2500:2600], x[4000, 2] = np.nan, np.inf, 1e300
    assert picks(x, 250, WEIGHTS * units)[-1] == (0,)


def test_keeps_its_pick_through_a_long_train_of_blinks():
    assert set(picks(eeg(pulses([*BLINKS[:2], *np.arange(10, 20, 0.3)])))[32:]) == {(0,)}


def test_spares_a_source_that_has_a_little_blink_and_much_else():
    x = eeg(pulses(BLINKS))
    x += np.outer(0.1 * pulses(BLINKS) + 15 * np.sin(2 * np.pi * 10 * clock(128)), WEIGHTS[1])
    assert set(picks(x)[32:]) == {(0,)}


def test_a_source_with_wrong_weights_still_removes_just_the_blink():
    wrong = np.vstack([EYES + 0.3 * WEIGHTS[1], WEIGHTS[1:]])
    _, removal = watch(eeg(pulses(BLINKS)), 128, wrong)
    np.testing.assert_allclose(EYES @ removal, EYES, atol=0.04)


def test_takes_nothing_from_a_bad_channel():
    _, removal = watch(eeg(pulses(BLINKS)), 128, WEIGHTS, bad=[1])
    assert removal.any(0).tolist() == [True, False, True, True, True, True]


NOT_BLINKS = {
    "nothing": 0 * clock(128),
    "heartbeats": pulses(BEATS, 0.012) + 0.3 * pulses(BEATS + 0.25, 0.05),
    "T waves alone": pulses(BEATS),
    "slow heart": pulses(np.arange(0.5, SECONDS, 1.7)),
    "spikes": 5 * pulses(BLINKS, 0.008),
    "alpha bursts": pulses(BLINKS, 0.3) * np.sin(2 * np.pi * 10 * clock(128)),
    "muscle": pulses(BLINKS, 0.2) * np.random.default_rng(2).normal(size=SECONDS * 128),
    "breathing": 200 * np.sin(2 * np.pi * 0.25 * clock(128)),
    "steps": 200.0 * np.searchsorted(BLINKS, clock(128)),
    "one movement": pulses([20, 20.5]),
}


@pytest.mark.parametrize("kind", NOT_BLINKS)
def test_picks_none_among(kind):
    assert set(picks(eeg(NOT_BLINKS[kind]))) == {()}


def test_picks_none_for_the_pops_of_one_electrode():
    weights = np.vstack([np.eye(6)[2], WEIGHTS[1:]])
    assert set(picks(eeg(pulses(BLINKS), weights=weights), weights=weights)) == {()}


def test_removes_blinks_and_keeps_a_heartbeat():
    heart = np.outer(0.3 * NOT_BLINKS["heartbeats"], WEIGHTS[1])
    blinks = np.outer(pulses(BLINKS), EYES)
    rest = eeg(NOT_BLINKS["nothing"]) + heart
    make = partial(Separator, 6, sample_rate=128, highpass=1)
    error = make().clean(rest + blinks, "blinks") - make().clean(rest, [])
    assert error[15 * 128 :].var() < 0.05 * blinks.var()


def test_chunks_a_save_and_the_future_change_nothing(tmp_path):
    x = eeg(pulses(BLINKS))
    make = partial(Separator, 6, sample_rate=128, **QUICK)
    whole = make().clean(x, "blinks")
    assert abs(whole - x).max() > 50
    separator = make()
    early = in_chunks(partial(separator.clean, exclude="blinks"), x[:2301], [1, 0, 50, 333])
    separator.save(tmp_path / "state.npz")
    late = Separator.load(tmp_path / "state.npz").clean(x[2301:], "blinks")
    assert_close(np.vstack([early, late]), whole)


def test_a_second_pass_removes_the_first_blink_and_reset_forgets_it():
    x, first = eeg(pulses(BLINKS)), round(BLINKS[0] * 128)
    separator = Separator(6, sample_rate=128, highpass=1)
    assert separator.clean(x, "blinks")[first, 0] > 80
    separator._rewind()
    assert abs(separator.clean(x[:640], "blinks")[first, 0]) < 30
    separator.reset()
    assert separator.clean(x[:640], "blinks")[first, 0] > 80


def test_a_rate_too_low_for_blinks_is_refused():
    with pytest.raises(ValueError, match="from 30 to"):
        Separator(3, sample_rate=10, **QUICK).clean([], "blinks")


def band(x, low, high, rate):
    return signal.sosfiltfilt(signal.butter(4, [low, high], "band", fs=rate, output="sos"), x, 0)


class Recorded:
    """A public recording: its frontal and back channels, and the moments of its later blinks."""

    FILES = MappingProxyType(
        {
            "eeglab": ("eeglab_data.set", 0, 30, EEGLAB_BLINKS),
            "physionet": ("S002R01.edf", 22, 61, [19.7, 22.9, 31.9, 41.3, 42.0, 58.3]),
            "openbci": (
                "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt",
                0,
                7,
                [15.6, 16, 16.4, 80.1, 80.5],
            ),
        }
    )

    def __init__(self, data, name):
        file, self.front, self.back, self.moments = self.FILES[name]
        recording, notch = suresep.read(data / "eeg" / file), 60 if name == "openbci" else None
        self.x, self.rate = recording.data[:, : 8 if notch else None], recording.sample_rate
        options = {"sample_rate": self.rate, "highpass": 1, "notch": notch, "backend": "c"}
        self.new = partial(Separator, self.x.shape[1], **options)
        self.filtered = self.new().clean(self.x, [])

    def assert_blinks_go_and_alpha_stays(self, cleaned):
        both, rate = np.stack([cleaned, self.filtered], axis=-1), self.rate
        around = rate * (np.array(self.moments)[:, None] + np.linspace(-0.125, 0.125, 65))
        front = band(both[:, self.front], 1, 20, rate)[around.round().astype(int)]
        left, whole = np.ptp(front, axis=1).mean(0)
        assert left < 0.35 * whole
        alpha, original = band(both[:, self.back], 8, 12, rate)[round(20 * rate) :].var(0)
        assert alpha == pytest.approx(original, rel=0.1)


@pytest.mark.parametrize("name", Recorded.FILES)
def test_picks_recorded_blinks_among_the_sources_of_batch_ica(data, name):
    recorded = Recorded(data, name)
    settled = recorded.filtered[round(3 * recorded.rate) :]
    ica = FastICA(min(20, settled.shape[1]), tol=1e-3, max_iter=1000, random_state=0).fit(settled)
    chosen, removal = watch(recorded.x, recorded.rate, ica.mixing_.T)
    assert chosen[-1]
    recorded.assert_blinks_go_and_alpha_stays(recorded.filtered - recorded.filtered @ removal)


@pytest.mark.parametrize("name", Recorded.FILES)
def test_recorded_blinks_go_and_alpha_stays_in_a_second_pass(data, name):
    recorded = Recorded(data, name)
    separator = recorded.new()
    separator.clean(recorded.x, "blinks")
    separator._rewind()
    recorded.assert_blinks_go_and_alpha_stays(separator.clean(recorded.x, "blinks"))


def test_recorded_blinks_go_and_alpha_stays_in_one_pass(data):
    recorded = Recorded(data, "eeglab")
    recorded.assert_blinks_go_and_alpha_stays(recorded.new().clean(recorded.x, "blinks"))


@pytest.mark.parametrize("name", ["foetal_ecg.dat", "a08.hea", "a17.hea", "a32.hea", "a33.hea"])
def test_recorded_heartbeats_and_movement_stay(data, name):
    recording = suresep.read(data / "ecg" / name)
    x = np.nan_to_num(recording.data)
    separator = Separator(x.shape[1], sample_rate=recording.sample_rate, backend="c")
    np.testing.assert_array_equal(separator.clean(x, "blinks"), x)
