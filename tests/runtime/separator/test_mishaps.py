"""The default model keeps its place, and its outputs their size, whatever happens."""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
from scipy.signal import resample_poly
from sklearn.decomposition import FastICA

from command_line import blinking_eeg
from separator_cases import assert_close, in_chunks, mixture, separation_db
from suresep import Separator

X, SOURCES, WEIGHTS = mixture(16_000, seed=3)
NOISE = np.random.default_rng(0).normal(size=X.shape)
BEFORE, AFTER = np.r_[6000:8000], np.r_[12_000:14_000]
GOOD_DB, BATCH_LEAD_DB = 25, 6


@pytest.fixture(params=["onnx", "c"])
def new(request):
    return partial(Separator, backend=request.param)


def during(start, end):
    return ((np.arange(len(X)) >= start) & (np.arange(len(X)) < end))[:, None]


def every(rows):
    return (np.arange(len(X)) % rows == 100)[:, None]


DISTURBANCES = {
    "pause": np.where(during(8000, 8600), 0.01 * NOISE, X),
    "mild burst on one channel": X + during(8000, 8600) * NOISE * [0, 2, 0, 0],
    "burst on one channel": X + during(8000, 8600) * NOISE * [0, 20, 0, 0],
    "long noisy break": X + during(8000, 11_000) * 50 * NOISE,
    "channels swapped for a while": np.where(during(8000, 10_000), X[:, ::-1], X),
    "loud passage": X * (1 + 30 * during(8000, 10_000)),
    "dead channel": np.where(during(8000, 10_000) * [0, 0, 1, 0], 7.0, X),
    "one source silent": SOURCES * (1 - during(8000, 11_000) * [1, 0, 0, 0]) @ WEIGHTS,
}
DECAY = np.exp(-np.arange(len(X)) / 60)[:, None]
FALSE_STARTS = {
    "mild burst on one channel": X + during(0, 100) * NOISE * [0, 5, 0, 0],
    "burst on one channel": X + during(0, 300) * NOISE * [0, 1000, 0, 0],
    "burst on all channels": X + during(0, 300) * 30 * NOISE,
    "an amplifier that settles": X + DECAY * 1000 * NOISE[0],
}
GLITCHES = {
    "wild rows": X + every(250) * 60 * NOISE,
    "lost packets as zeros": np.where(every(250), 0, X + 2000 * NOISE[0]),
    "an invalid code": np.where(every(250) * [0, 1, 0, 0], -32768, np.round(300 * X)),
    "offsets that step": X + during(8000, len(X)) * 200 * NOISE[0],
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_one_order_sign_and_gain_serve_before_and_after(new, name):
    rows = np.r_[BEFORE, AFTER]
    assert separation_db(new(4).process(DISTURBANCES[name])[rows], SOURCES[rows]) > GOOD_DB


LAPSES = {
    "a pause that is not quite silent": lambda x, noise: 0.1 * x.std() * noise,
    "a missing channel": lambda x, noise: np.column_stack([np.nan * x[:, 0], x[:, 1:]]),
    "a channel at the rail": lambda x, noise: np.column_stack([0 * x[:, 0] + 50, x[:, 1:]]),
    "a burst": lambda x, noise: np.column_stack([x[:, 0] + 4 * noise[:, 0], x[:, 1:]]),
}


@pytest.mark.parametrize("name", LAPSES)
@pytest.mark.parametrize("channels", [2, 3, 8])
def test_the_worst_of_many_streams_is_back_in_place_soon_after_a_lapse(name, channels):
    rows, scores = np.r_[BEFORE, 11_700:13_000], []
    for seed in range(8):
        x, sources, _ = mixture(13_000, channels, seed)
        noise = np.random.default_rng(seed + 100).normal(size=x.shape)
        x[8000:11_000] = LAPSES[name](x, noise)[8000:11_000]
        y = Separator(channels, backend="c").process(x)
        scores.append(separation_db(y[rows], sources[rows]))
    assert min(scores) > GOOD_DB


@pytest.mark.parametrize(("channels", "n_sources"), [(8, 8), (16, 16), (8, 4)])
def test_sources_that_come_and_go_stay_separated_for_long(channels, n_sources):
    scores = []
    for seed in range(3):
        rng, (_, sources, weights) = np.random.default_rng(seed), mixture(100_000, channels, seed)
        present = np.repeat(rng.random((50, n_sources)) < 0.5, 2000, 0)
        sources = sources[:, :n_sources] * present
        x = sources @ weights[:n_sources] + 1e-3 * rng.normal(size=(len(sources), channels))
        y = Separator(channels, n_sources, backend="c").process(x)
        scores.append(separation_db(y[50_000:], sources[50_000:]))
    assert min(scores) > GOOD_DB


def test_the_last_row_of_a_passage_is_not_taken_for_a_leak():
    for seed in range(30):
        _, sources, weights = mixture(200_000, seed=seed)
        rng = np.random.default_rng(seed)
        sources *= np.repeat(rng.random((100, 4)) < 0.5, 2000, 0)
        x = sources @ weights + 1e-3 * rng.normal(size=sources.shape)
        y = Separator(4, backend="c").process(x)
        assert separation_db(y[100_000:], sources[100_000:]) > 40


def test_a_source_that_starts_late_is_found_among_spare_channels():
    scores = []
    for seed in range(10):
        _, sources, weights = mixture(16_000, 8, seed)
        sources = sources[:, :4] * (1 - during(0, 6000) * [1, 0, 0, 0])
        noise = 1e-3 * np.random.default_rng(seed).normal(size=(len(sources), 8))
        y = Separator(8, 4, backend="c").process(sources @ weights[:4] + noise)
        scores.append(separation_db(y[AFTER], sources[AFTER]))
    assert min(scores) > GOOD_DB


def test_two_spiky_sources_are_not_taken_for_a_misfit_and_so_follow_a_change():
    scores = []
    for seed in range(20):
        x, sources, _ = mixture(8000, 2, seed, kinds=["laplace"])
        x[4000:] = x[4000:] @ [[1, 1], [0, 0.5]]
        y = Separator(2, backend="c").process(x)
        scores.append(separation_db(y[7000:], sources[7000:]))
    assert np.percentile(scores, 10) > 20


@pytest.mark.parametrize("name", GLITCHES)
def test_the_rows_between_glitches_are_separated(new, name):
    rows = AFTER[~every(250)[AFTER, 0]]
    assert separation_db(new(4).process(GLITCHES[name])[rows], SOURCES[rows]) > GOOD_DB


@pytest.mark.parametrize("channels", [2, 4, 16])
def test_a_glitch_in_the_very_first_window_does_not_keep_a_stream_from_starting(channels):
    lost = np.arange(len(X)) % 250 == 7
    rows = AFTER[~lost[AFTER]]
    for seed in range(20):
        x, sources, _ = mixture(len(X), channels, seed)
        x += 2000 * np.random.default_rng(seed).normal(size=channels)
        y = Separator(channels, backend="c").process(np.where(lost[:, None], 0, x))
        assert separation_db(y[rows], sources[rows]) > GOOD_DB


@pytest.mark.parametrize("name", FALSE_STARTS)
def test_a_transient_at_the_start_is_forgotten(new, name):
    assert separation_db(new(4).process(FALSE_STARTS[name])[BEFORE], SOURCES[BEFORE]) > GOOD_DB


def test_blinks_in_the_opening_do_not_leave_a_stream_in_robust_mode():
    for seed in (13, 34, 41):  # a blink starts each of these again several times
        brain, blinks = blinking_eeg(seed=seed)
        late = slice(len(brain) // 2, None)
        y = Separator(8, backend="c").process(brain + blinks)
        assert np.abs(np.corrcoef(blinks[late, 0], y[late].T)[0, 1:]).max() > 0.95


def test_a_glitch_is_not_taken_for_a_step_in_the_offsets(new):
    separator = new(4)
    x = SOURCES @ (WEIGHTS * [1, 1, 1, 0.01] @ mixture(9, seed=1)[2])  # with one weak direction
    separator.process(x[:8000])
    offset, x[8100] = separator.offset, 10 * x.std(0) * [1, -1, 1, -1]
    separator.process(x[8000:8600])
    assert separator.offset == pytest.approx(offset, abs=0.002 * x.std())


@pytest.mark.parametrize("frozen", [False, True])
def test_a_source_is_removed_from_the_other_channels_during_a_gap(new, frozen):
    large = np.outer(20 * SOURCES[:, 1], WEIGHTS[1])[:4000]
    x, gaps = X[:4000] + large, np.arange(1000) % 300 >= 290
    x[3000:][gaps, 2] = np.nan
    separator = new(4)
    output = separator.process(x[:3000])[2000:].std(0).argmax()
    if frozen:
        separator.freeze()
    twin = deepcopy(separator)
    cleaned = separator.clean(x[3000:], [output])
    np.testing.assert_array_equal(np.isnan(cleaned), np.isnan(x[3000:]))
    assert np.nanstd((cleaned - X[3000:4000])[gaps]) < 0.15 * large.std()
    assert_close(in_chunks(lambda rows: twin.clean(rows, [output]), x[3000:], [59]), cleaned)
    assert separator.status.skipped == gaps.sum()


@pytest.mark.parametrize("gain", [0.01, 0.1, 0.3])
def test_a_change_is_followed_after_the_signal_has_grown_faint(new, gain):
    x = np.vstack([X[:5000], gain * X[5000:10_000], gain * X[10_000:, ::-1]])
    assert separation_db(new(4).process(x)[-2000:], SOURCES[-2000:]) > GOOD_DB


def test_a_signal_of_short_bursts_does_not_start_again_at_every_pause(new):
    sources = mixture(len(X), kinds=["laplace"])[1]
    sources *= np.where(np.arange(len(X)) % 1000 < 400, 1, 0.01)[:, None]
    assert separation_db(new(4).process(sources @ WEIGHTS)[AFTER], sources[AFTER]) > 20


def test_sources_that_take_turns_are_separated(new):
    scores, turn = [], 2000
    for seed in range(8):
        _, sources, weights = mixture(12 * turn, 3, seed)
        sources *= np.eye(3)[np.arange(len(sources)) // turn % 3]
        noise = 1e-3 * np.random.default_rng(seed).normal(size=sources.shape)
        y = new(3).process(sources @ weights + noise)
        scores.append(separation_db(y[-3 * turn :], sources[-3 * turn :]))
    assert min(scores) > GOOD_DB


@pytest.mark.parametrize("times", [4, 128])
def test_an_oversampled_signal_is_separated_about_as_well_as_by_batch_ica(new, times):
    sources = resample_poly(SOURCES[:6000], times, 1)
    x, last = sources @ WEIGHTS, slice(5000 * times, None)
    batch = FastICA(random_state=0).fit(x[:: times // 4]).transform(x[last])
    floor = separation_db(batch, sources[last]) - BATCH_LEAD_DB
    assert separation_db(new(4).process(x)[last], sources[last]) > floor > 15


def test_after_a_change_the_sources_that_stayed_keep_their_number_and_sign(new):
    moved = WEIGHTS.copy()
    moved[0] = [0.1, 0.5, -0.4, 0.3]
    separator = new(4)
    before = separator.process(X[:8000])[-2000:].T @ SOURCES[BEFORE]
    after = separator.process(SOURCES[8000:] @ moved)[-2000:].T @ SOURCES[-2000:]
    outputs = np.abs(before).argmax(0)
    assert (np.abs(after).argmax(0) == outputs).all()
    assert (after[outputs, range(4)] / before[outputs, range(4)])[1:] == pytest.approx(1, abs=0.2)


def test_a_signal_that_stays_a_hundred_times_fainter_is_centred_again():
    for seed in range(40):
        x, separator = mixture(14_000, seed=seed)[0], Separator(4, backend="c")
        separator.process(x[:8000])
        for chunk in np.split(0.01 * x[8000:], 100):
            separator.process(chunk)
            assert not separator.status.changed


@pytest.mark.parametrize("gain", [0.01, 0.3, 3, 100])
def test_a_change_of_loudness_is_no_change(new, gain):
    separator, changed = new(4), []
    separator.process(X[:8000])

    def step(chunk):
        y = separator.process(chunk)
        changed.append(separator.status.changed)
        return y

    y = in_chunks(step, gain * X[8000:], [64])
    assert not any(changed)
    assert separation_db(y[-2000:], SOURCES[-2000:]) > GOOD_DB


@pytest.mark.parametrize("channels", [4, 24])
def test_converged_means_separated(channels):
    x, sources, _ = mixture(32_768, channels, kinds=["laplace"])
    separator = Separator(channels, backend="c")
    for chunk in np.split(x, 512):
        separator.process(chunk)
        if separator.status.converged:
            break
    assert separator.status.converged
    assert separation_db(x @ separator.unmixing.T, sources) > 15


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_gaussian_noise_cannot_be_separated_and_does_not_converge(new, channels):
    streams = [mixture(16_000, channels, seed, kinds=["normal"])[0] for seed in range(8)]
    for x in [(NOISE @ WEIGHTS)[:, :channels], *streams]:
        separator = new(channels)
        for chunk in np.split(x, 50):
            separator.process(chunk)
            assert not separator.status.converged


def test_two_outputs_of_mere_noise_do_not_keep_the_others_from_converging(new):
    kinds = ["laplace", "uniform", "normal", "normal"]
    for seed in range(8):
        separator = new(4)
        separator.process(mixture(16_000, 4, seed, kinds)[0])
        assert separator.status.converged


def test_no_pair_stays_half_mixed_after_strong_hum_under_a_settling_notch():
    seconds = np.arange(12_288)[:, None] / 250
    hum = np.sin(2 * np.pi * 50 * seconds) * [90, 30, -60, 10] + seconds * [5, -3, 0, 1]
    make = partial(Separator, 4, backend="c", sample_rate=250, highpass=1, notch=50)
    for seed in range(30):
        x, sources, _ = mixture(len(hum), seed=seed)
        outputs, wanted = make().process(x + hum), make().clean(sources, [])
        assert separation_db(outputs[8192:], wanted[8192:]) > GOOD_DB
