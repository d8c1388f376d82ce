"""The monitor says when it does not know, and never gives the mother's heart as the fetal one."""

import numpy as np
import pytest

from abdomens import ADULT, FETAL, SETTLED, abdomen, beat_times, f1, heart, watch
from suresep import FetalMonitor
from suresep._fetal.monitor import FETAL_DELAY, FETAL_RATE, rows_of


def assert_no_rate(seen, start=0):
    late = seen.times >= start
    assert np.isnan(seen.fetal_rates[late]).all()
    assert not seen.qualities[late].any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mother": 65, "noise_size": 0.2},
        {"mother": 140, "noise_size": 0.2},
        {"channels": 2},
        {"channels": 16},
    ],
    ids=str,
)
def test_no_fetus_gives_no_beats(options):
    case = abdomen(fetus=None, seconds=30, **options)
    seen = watch(case)
    assert not len(seen.fetal)
    assert_no_rate(seen)
    assert f1(seen.maternal, case.maternal) == 1


@pytest.mark.parametrize("level", [0, 1, np.nan])
def test_no_heart_at_all_gives_nothing(level):
    case = abdomen(fetus=None, mother=None)
    seen = watch(case._replace(x=level * case.x))
    assert not len(seen.fetal) and not len(seen.maternal)
    assert_no_rate(seen)
    assert np.isnan(seen.maternal_rates).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_heart_that_stops(seed):
    case = abdomen(seed, seconds=40, stop=16)
    seen = watch(case)
    assert f1(seen.fetal, case.fetal) == 1
    assert (seen.fetal > 16).sum() <= 1
    assert_no_rate(seen, start=18.5)
    assert np.isfinite(seen.maternal_rates[seen.times > SETTLED]).all()


@pytest.mark.parametrize("size", [0, 20, 1000, np.nan])
def test_a_lost_signal(size):
    case = abdomen(seconds=30)
    case.x[15 * 250 :] = size * np.random.default_rng(0).normal(size=(15 * 250, 4))
    seen = watch(case)
    assert (seen.fetal > 15).sum() <= 3 and not (seen.fetal > 17).any()
    assert_no_rate(seen, start=18.5)
    assert np.isnan(seen.maternal_rates[seen.times > 18.5]).all()


@pytest.mark.parametrize(
    ("change", "seed"), [("moved", 0), ("moved", 1), ("moved", 2), ("halved", 0), ("dead", 0)]
)
def test_a_mother_whose_beats_change_shape_is_not_taken_for_a_fetus(change, seed):
    case = abdomen(seed, seconds=28, fetus=None, mother=125)
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    mixing = {"moved": turn, "halved": np.eye(4) / 2, "dead": np.diag([0, 1, 0, 1])}[change]
    case.x[14 * 250 :] = case.x[14 * 250 :] @ mixing
    seen = watch(case)
    assert len(seen.fetal) <= 2
    assert_no_rate(seen)


@pytest.mark.parametrize("size", [250, 70])  # she has 100
@pytest.mark.parametrize(("seed", "fetus", "mother"), [(0, 140, 80), (2, 140, 80), (5, 110, 130)])
def test_a_fetus_larger_than_the_mother_never_makes_her_the_fetus(seed, fetus, mother, size):
    for seconds in (35, 22):  # each has other leads
        case = abdomen(seed, seconds=seconds, fetus=fetus, mother=mother, fetus_size=size)
        seen = watch(case._replace(x=case.x[: 22 * 250]))
        rates = seen.fetal_rates[np.isfinite(seen.fetal_rates)]
        np.testing.assert_allclose(rates, fetus, rtol=0.05)
        assert f1(seen.fetal, case.fetal, 14, 20) == 1
        assert f1(seen.maternal, case.maternal, 14, 20) > 0.9  # one may hide under a fetal beat


@pytest.mark.parametrize(
    ("seed", "fetus", "mother", "size"),
    [
        (0, 140, 80, 100),
        (0, 140, 80, 250),
        (2, 140, 80, 250),
        (7, 110, 130, 250),
        (2, 90, 70, 250),
    ],
)
def test_a_large_fetus_is_not_shown_as_her(seed, fetus, mother, size):
    case = abdomen(seed, seconds=22, fetus=fetus, mother=mother, fetus_size=size)
    monitor = FetalMonitor(4, case.rate)
    seen = watch(case, monitor)
    assert not (abs(seen.maternal_rates / mother - 1) > 0.05).any()  # her rate, or none
    assert not (abs(seen.fetal_rates / fetus - 1) > 0.05).any()
    for beat in seen.maternal[seen.maternal > SETTLED]:
        assert abs(case.maternal - beat).min() < 0.05
    assert monitor.status.maternal_rate or monitor.status.reason == "no mother"


def test_a_large_slow_fetus_is_not_shown_as_her():
    seen = watch(abdomen(seconds=35, fetus=90, mother=70, fetus_size=250))
    assert not (abs(seen.maternal_rates / 70 - 1) > 0.05).any()


def test_a_fast_mother_with_a_narrow_qrs_is_shown_beside_a_faster_fetus():
    case = abdomen(seconds=20, fetus=150, mother=None)
    narrow = [(0.6 * delay, 0.6 * width, dipole) for delay, width, dipole in ADULT]
    seen = watch(with_waves(case, beat_times(np.random.default_rng(0), 110, 20), narrow, 100))
    assert seen.maternal_rates[-1] == pytest.approx(110, rel=0.05)
    assert seen.fetal_rates[-1] == pytest.approx(150, rel=0.05)


def test_a_fast_mother_with_a_narrow_qrs_is_shown_with_no_fetus():
    p_wave, *qrs, t_wave = ADULT
    narrow = [p_wave, *((0.6 * delay, 0.6 * width, dipole) for delay, width, dipole in qrs), t_wave]
    beats = beat_times(np.random.default_rng(0), 125, 15)
    seen = watch(with_waves(abdomen(seconds=15, fetus=None, mother=None), beats, narrow, 100))
    assert not len(seen.fetal) and f1(seen.maternal, beats) == 1
    assert seen.maternal_rates[-1] == pytest.approx(125, rel=0.05)


def with_waves(case, beats, waves, size):
    time = np.arange(len(case.x)) / case.rate
    return case._replace(x=case.x + size * heart(np.random.default_rng(2), time, beats, waves, 4))


@pytest.mark.parametrize("rival", ["ectopic beats", "footsteps"])
def test_larger_and_wider_waves_do_not_make_her_the_fetus(rival):
    case = abdomen(2, seconds=24, fetus=None, mother=125)
    if rival == "footsteps":
        steps = beat_times(np.random.default_rng(0), 108, 24)
        case = with_waves(case, steps, [(0, 0.025, (1, 0, 0))], 1000)
    else:
        waves = [(0, 0.018, (1, 0, 0)), (0.04, 0.02, (-0.6, 0.4, 0))]
        case = with_waves(case, case.maternal[::2] + 0.22, waves, 150)
    seen = watch(case)
    assert not len(seen.fetal)
    assert seen.maternal_rates[-1] == pytest.approx(125, rel=0.05)


def test_a_mother_in_bigeminy_is_not_shown_at_half_her_rate():
    case = abdomen(seconds=30, mother=42)
    waves = [(-0.02, 0.022, (1, 0, 0)), (0.03, 0.022, (-1, 0.2, 0))]
    rates = watch(with_waves(case, case.maternal + 0.53, waves, 150)).maternal_rates
    assert not (rates[100:] < 50).any()


def test_fetal_t_waves_alone_are_not_taken_for_beats():
    beats = beat_times(np.random.default_rng(0), 140, 24)
    assert not len(watch(with_waves(abdomen(seconds=24, fetus=None), beats, FETAL[-1:], 60)).fetal)


@pytest.mark.parametrize("fetus", [35, 45, 290, 320, 360, 430])
def test_a_rate_beyond_the_range_is_not_given_as_a_multiple_or_a_fraction(fetus):
    rates = watch(abdomen(fetus=fetus)).fetal_rates
    np.testing.assert_allclose(rates[np.isfinite(rates)], fetus, rtol=0.1)


@pytest.mark.parametrize("rate", [250, 1000])
def test_ticks_are_no_fetus(rate):
    case = abdomen(fetus=None, rate=rate)
    case.x[:: round(0.43 * rate)] += [30, -20, 25, 30]
    assert not len(watch(case).fetal)


@pytest.mark.parametrize("size", [6, 10, 15])  # the noise has 2
def test_ticks_too_faint_to_be_bridged_are_no_fetus(size):
    for seed in range(4):
        case = abdomen(seed, seconds=40, fetus=None)
        case.x[:: 98 + 7 * seed] += size * np.random.default_rng(seed).choice([-1, 1], 4)
        assert len(watch(case).fetal) <= 2


def test_a_faint_steady_heart_keeps_its_intervals_and_does_not_look_variable():
    shares = []
    for seed in range(6):
        beats = np.cumsum(np.random.default_rng(seed).normal(0.435, 0.0015, 135))
        case = with_waves(abdomen(seed, seconds=60, fetus=None), beats, FETAL, 3)
        rows = rows_of(FetalMonitor(4, case.rate), case.x)
        rates = rows[rows[:, FETAL_DELAY] > 0, FETAL_RATE]
        changes = np.diff(60 / np.where(rates > 0, rates, np.nan))
        assert np.sqrt(np.nanmean(changes**2)) < 0.005  # the heart's own RMSSD is 2.1 ms
        shares.append(np.count_nonzero(rates) / len(beats))
    assert np.mean(shares) > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_dropped_beats_are_not_filled_in(seed):
    paced = beat_times(np.random.default_rng(seed), 140, 50)
    dropped = paced[20::6]
    true = np.setdiff1d(paced, dropped)
    found = watch(with_waves(abdomen(seed, 50, fetus=None), true, FETAL, 20)).fetal
    assert (np.abs(dropped[:, None] - found) < 0.05).any(1).sum() <= 1
    assert f1(found, true) > 0.95


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        (abdomen().x, None),
        (abdomen(seconds=2).x, "still learning"),
        (np.zeros((3000, 4)), "no signal"),
        (abdomen(fetus=None, mother=None).x, "no mother"),
        (abdomen(fetus=None, noise_size=25).x, "noise"),
        (abdomen(fetus=None).x, "no fetus found"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_status_says_why_there_is_no_rate(x, reason):
    monitor = FetalMonitor(4, 250)
    monitor.process(x)
    assert monitor.status.reason == reason
    assert (monitor.status.fetal_rate is None) == (reason is not None)
