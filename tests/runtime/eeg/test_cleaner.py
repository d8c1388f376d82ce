"""The cleaner alone, on a simulated head that has nothing in common with the training's."""

import numpy as np
import pytest
from scipy import signal

from simulated_eeg import Head
from suresep._eeg.cleaner import Cleaner
from suresep._eeg.kinds import ARTEFACTS, split_exclusion
from suresep._eeg.montage import channel_info, electrode, is_cap, position
from suresep._eeg.removals import RemovalLog

pytestmark = pytest.mark.filterwarnings("error")
norm = np.linalg.norm


def cleaner_for(head, x, names=None):
    cleaner = Cleaner(x.shape[1], head.rate, "c")
    if names:
        cleaner.describe(channel_info(names))
    return cleaner


def cleaned(head, x, exclude, passes=1, names=None):
    cleaner = cleaner_for(head, x, names)
    for _ in range(passes):
        cleaner.rewind()
        out = cleaner.clean(x, split_exclusion(exclude)[1])
    return out


def left(head, artefact, exclude, other=0, passes=1, since=15):
    """The error after cleaning, as a share of the artefact, behind a causal high-pass."""
    kept, artefact = head.high_passed(head.brain) + other, head.high_passed(artefact)
    error = cleaned(head, kept + artefact, exclude, passes) - kept
    late = head.time >= since
    return norm(error[late]) / norm(artefact[late])


def share_kept(out, part):
    return np.vdot(out, part) / np.vdot(part, part)


@pytest.mark.parametrize(
    ("channels", "rate"), [(2, 250), (4, 256), (8, 50), (19, 487.5), (64, 128), (8, 2048)]
)
def test_blinks_go_at_any_size_and_rate(channels, rate):
    head = Head(channels, rate, seconds=30)
    assert left(head, head.blinks(), "blinks") < 0.25


@pytest.mark.slow
def test_blinks_go_from_512_channels():
    head = Head(512, seconds=25)
    assert left(head, head.blinks(), "blinks") < 0.35


@pytest.mark.parametrize("width", [0.03, 0.1])
def test_quick_and_slow_blinks_go_from_the_third_one(width):
    head = Head(seconds=20)
    assert left(head, head.blinks([3, 6.5, 10, 14, 17.2], width), "blinks", since=9) < 0.3


def test_a_second_pass_removes_the_first_blink():
    head = Head(seconds=20)
    blinks = head.blinks([0.5, 6, 9, 14])
    once, twice = (left(head, blinks, "blinks", passes=n, since=0) for n in (1, 2))
    assert once > 0.5 > 0.25 > twice


def test_a_huge_first_blink_goes_with_all_the_artefacts():
    head = Head(seconds=12)
    blink = 3 * head.blinks([10])
    assert left(head, blink, "artefacts", since=0) < 0.4 < left(head, blink, "blinks", since=0)


def test_blinks_in_trains_go():
    head = Head()
    trains = (head.moments(4, 6)[:, None] + [0, 0.35, 0.7, 1.1]).ravel()
    assert left(head, head.blinks(trains), "blinks") < 0.25


def test_blinks_with_two_scalp_maps_go():
    head = Head(19)
    assert left(head, head.blinks(right=-0.6) + head.blinks(right=0.6), "blinks") < 0.3


def test_blinks_go_under_hum_and_the_hum_stays():
    head = Head(4, 250)
    assert left(head, head.blinks(), "blinks", other=head.hum()) < 0.3


def test_blinks_go_beside_a_counter_a_flat_channel_and_a_marker():
    head, rows = Head(), np.arange(40 * 128)
    brain, blinks = head.high_passed(head.brain), head.high_passed(head.blinks())
    stray = np.column_stack([rows % 256, rows, 0 * rows + 7, 5 * (rows % 300 == 0)])
    out = cleaned(head, np.hstack([brain + blinks, stray]), "blinks")[15 * 128 :]
    assert norm(out[:, :8] - brain[15 * 128 :]) < 0.25 * norm(blinks[15 * 128 :])
    np.testing.assert_array_equal(out[:, 10:], stray[15 * 128 :, 2:])


@pytest.mark.parametrize("drift", ["slight", "steep"])
def test_blinks_go_through_units_offsets_drift_gaps_and_glitches(drift):
    head, units = Head(rate=250), np.array([-1e-6, 1e-6, 1e-6, 1e-6, 1e-3, 1e-6, 1e-9, 1e-6])
    blinks = head.blinks()
    slopes = head.rng.normal(0, 50, 8) if drift == "steep" else 2
    kept = head.brain + 50_000 + head.time[:, None] * slopes
    x = (kept + blinks) * units
    x[::97, 1], x[2500:2600], x[2800, 2], x[3000, 0] = np.nan, np.inf, 1e300, 1.0
    out = cleaned(head, x, "blinks")
    np.testing.assert_array_equal(np.isfinite(out), np.isfinite(x))
    error = np.nan_to_num(out[3100:] / units - kept[3100:])
    assert head.high_passed(error)[900:].std() < 0.35 * head.high_passed(blinks)[4000:].std()
    # The slowest part of a blink stays with a steep drift.
    assert drift == "steep" or error[900:].std() < 0.3 * blinks[4000:].std()


@pytest.mark.parametrize("fault", ["dead", "loose"])
def test_a_faulty_channel_is_named_and_done_without(fault):
    head = Head(19)
    brain, blinks = head.high_passed(head.brain), head.high_passed(head.blinks())
    x, late = brain + blinks, head.time > (21 if fault == "dead" else 24)
    x[head.time > 20, 0] = np.nan if fault == "dead" else head.rng.normal(0, 900, 20 * 128 - 1)
    cleaner = cleaner_for(head, x)
    error = (cleaner.clean(x, ARTEFACTS) - brain)[late, 1:]
    assert norm(error) < 0.3 * norm(blinks[late, 1:]) and cleaner.bad_channels == (0,)


def test_blinks_are_remembered_through_minutes_without_any():
    head = Head(4, 64, seconds=200)
    assert left(head, head.blinks([3, 7, 12, 195]), "blinks", since=190) < 0.35


MOST_LEFT = {"blinks": 0.25, "saccades": 0.55, "muscle": 0.25, "heart": 0.55}


@pytest.mark.parametrize("kind", ARTEFACTS)
def test_each_kind_goes_when_asked_and_stays_when_not(kind):
    head = Head(19, 250)
    artefact = getattr(head, kind)()
    assert left(head, artefact, kind) < MOST_LEFT[kind]
    assert left(head, artefact, [other for other in ARTEFACTS if other != kind]) > 0.97


def test_all_kinds_go_together():
    head = Head(19, 250)
    assert left(head, sum(getattr(head, kind)() for kind in ARTEFACTS), "artefacts") < 0.35


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("channels", [8, 32])
def test_alpha_bursts_and_evoked_responses_come_through_untouched(channels, seed):
    head = Head(channels, seed=seed)
    x = head.high_passed(head.brain + head.evoked(np.arange(1, 39, 1 + seed / 2)))
    np.testing.assert_array_equal(cleaned(head, x, [*ARTEFACTS, "hum"]), x)


def test_evoked_responses_keep_their_size_among_blinks():
    head = Head(8)
    rest, evoked = head.brain + head.blinks(), head.evoked(head.moments(0.9, 1.3))
    rest, evoked = head.high_passed(rest), head.high_passed(evoked)
    kept = cleaned(head, rest + evoked, "artefacts") - cleaned(head, rest, "artefacts")
    assert share_kept(kept, evoked) > 0.95


@pytest.mark.parametrize(("named", "least"), [(True, 0.9), (False, 0.6)])
def test_k_complexes_stay_while_blinks_go(named, least):
    head = Head(19)
    moments = np.arange(5, 38, 6.0)
    waves = 0.7 * head.pulses(moments + 0.35, 0.15) - head.pulses(moments, 0.1)
    k_complexes = head.high_passed(np.outer(120 * waves.sum(1), head.bump(0, 0.2, 0.7)))
    blinks = head.high_passed(head.blinks(moments - 3))
    x = head.high_passed(head.brain) + k_complexes + blinks
    out = cleaned(head, x, "artefacts", 2, head.names if named else None)
    assert 1 - share_kept(x - out, k_complexes) > least and share_kept(out, blinks) < 0.2


def test_a_seizure_keeps_its_rhythm():
    head = Head(19)
    phase = 2 * np.pi * (5 * head.time + np.sin(head.time / 2))
    rhythm = (np.sin(phase) + 0.4 * np.sin(2 * phase)) * (head.time > 20)
    seizure = np.outer(90 * rhythm, head.bump(-0.8, 0, 0.7))
    assert share_kept(cleaned(head, head.brain + seizure, "artefacts", 2), seizure) > 0.95


def test_an_electrodes_pop_stays_in_its_channel_and_is_never_made_a_spike():
    head = Head(19)
    pop = 400 * np.exp(-abs(head.time - 20.7) / 0.15) * (head.time > 20.7)
    x = head.high_passed(
        head.brain + head.blinks(np.arange(2, 39, 4.0)) + np.outer(pop, np.eye(19)[6])
    )
    span = slice(round(20.6 * 128), round(21.2 * 128))
    before, after = x[span], cleaned(head, x, "artefacts")[span]
    assert norm(np.delete(after - before, 6, 1)) < 0.1 * norm(before)
    assert (after[:, 6] > after[:, 6].max() / 2).sum() >= (
        before[:, 6] > before[:, 6].max() / 2
    ).sum()


def test_channels_that_are_no_eeg_pass_through_and_sway_nothing():
    head = Head(8, 250)
    x, others = (
        head.brain + head.blinks() + head.hum(),
        head.heart(2000)[:, 2:4] + head.hum()[:, :2],
    )
    exclude = ["artefacts", "hum"]
    out = cleaned(head, np.hstack([x, others]), exclude, names=[*head.names, "ECG II", "EMG1"])
    np.testing.assert_array_equal(out[:, 8:], others)
    np.testing.assert_allclose(out[:, :8], cleaned(head, x, exclude, names=head.names), atol=0.5)


NOT_BLINKS = {
    "T waves": lambda head: 200 * head.pulses(np.arange(0.3, 40, 0.85), 0.06).sum(1),
    "spikes": lambda head: 1000 * head.pulses(head.moments(2, 5), 0.008).sum(1),
    "breathing": lambda head: 200 * np.sin(2 * np.pi * 0.25 * head.time),
    "steps": lambda head: 200.0 * np.searchsorted(head.moments(2, 5), head.time),
    "one movement": lambda head: 200 * head.pulses([20, 20.5], 0.06).sum(1),
    "bursts at 10 Hz": lambda head: (
        200 * head.pulses(head.moments(2, 5), 0.3).sum(1) * np.sin(2 * np.pi * 10 * head.time)
    ),
}


@pytest.mark.parametrize("name", NOT_BLINKS)
def test_no_blinks_are_found_in(name):
    head = Head()
    x = head.brain + np.outer(NOT_BLINKS[name](head), head.bump(0, 1.2, 0.8))
    np.testing.assert_array_equal(cleaned(head, x, "blinks"), x)


def test_the_pops_of_one_electrode_are_no_blinks():
    head = Head(19)
    x = head.brain + head.blinks() * np.eye(19)[0]
    np.testing.assert_array_equal(cleaned(head, x, "blinks"), x)


def test_in_a_sparse_cap_one_channel_may_have_all_the_blinks():
    head = Head(4, seconds=30)
    blinks = head.blinks() * np.eye(4)[0]
    assert left(head, blinks, "blinks") < 0.3
    either_way = head.blinks([3, 11, 19, 27]) - head.blinks([7, 15, 23])
    either_way *= np.eye(4)[0]
    assert left(head, either_way, "blinks") > 0.99


def test_no_second_comes_out_much_larger_than_it_went_in():
    head = Head(19)
    x = head.high_passed(head.brain + head.blinks() + head.muscle())
    x[30 * 128 :] = x[30 * 128 :, ::-1]  # every learned map is now wrong
    out = cleaned(head, x, "artefacts")
    assert (norm(out.reshape(40, -1), axis=1) / norm(x.reshape(40, -1), axis=1)).max() < 1.06


@pytest.mark.parametrize(
    ("rate", "hertz", "since"),
    [(250, 50.03, 8), (500, 59.9, 8), (160, 60.02, 8), (256, 61.3, 12), (1000, 49.0, 12)],
)
def test_hum_and_its_harmonics_go_even_if_the_rate_is_misstated(rate, hertz, since):
    head = Head(4, rate, seconds=22)
    out = cleaned(head, head.brain + head.hum(hertz) + 30_000, "hum")[since * rate :]
    after = signal.welch(out, rate, nperseg=rate, axis=0)[1]
    clean = signal.welch(head.brain[since * rate :], rate, nperseg=rate, axis=0)[1]
    assert (after / clean).max() < 2
    np.testing.assert_allclose(after[2:30], clean[2:30], rtol=0.05)


@pytest.mark.parametrize("size", [37, 10_000])
def test_every_changed_row_is_annotated_and_little_else(size):
    head = Head(8, 250)
    x = head.high_passed(head.brain + head.blinks([4, 9, 15, 22, 30]))
    cleaner, log, outputs = cleaner_for(head, x), RemovalLog(250, keeps_spans=True), []
    for chunk in np.split(x, range(size, len(x), size)):
        outputs.append(cleaner.clean(chunk, ("blinks",)))
        log.add(cleaner.removals, len(chunk))
    marked = np.zeros(len(x), bool)
    for onset, duration, text in log.annotations():
        assert text == "removed blinks"
        marked[round(250 * onset) : round(250 * (onset + duration))] = True
    assert marked[[9 * 250, 15 * 250, 22 * 250, 30 * 250]].all() and marked.mean() < 0.3
    assert marked[(np.vstack(outputs) != x).any(1)].all()
    assert log.seconds == {"blinks": marked.sum() / 250}


def test_electrodes_are_known_under_their_makers_names():
    assert set(map(electrode, ["Fp1.", "EEG.FP1", "EEG Fp1-REF", "RAW_Fp1"])) == {"fp1"}
    assert not any(map(electrode, ["Fp1-F7", "ch1", "EOG1", "O"]))
    assert is_cap(Head().names) and not is_cap([f"P{k}" for k in range(1, 9)])
    places = [position(name) for name in ("cz", "fpz", "t7", "t4", "oz")]
    np.testing.assert_allclose(
        places, [[0, 0, 1], [0, 1, 0], [-1, 0, 0], [1, 0, 0], [0, -1, 0]], atol=1e-9
    )


def test_types_names_and_bads_say_what_is_left_alone():
    names = ["Fp1", "Cz", "O1", "VEOG", "EKG", "Pz", "X1", "Accel X", "Temporal"]
    info = channel_info(names, ["", "eeg", "", "", "eeg", "emg", "eog", "", ""], bads=[2])
    assert np.flatnonzero(info[:, 0]).tolist() == [2, 4, 5, 7]
    assert info[3, 2] == info[6, 2] > info[0, 2] > 0.5 > info[1, 2]
