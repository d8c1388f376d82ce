"""What `clean` does with a recording's types, names and joins, and what it writes about itself."""

import mne
import numpy as np
import pytest
from scipy import signal

import suresep
from command_line import refusal, succeed
from simulated_eeg import Head
from suresep._apps.separate.zero_phase import backward_highpassed

HEAD = Head(seconds=30)
MOMENTS = [3, 8, 14, 21, 27]
BRAIN, BLINKS = HEAD.high_passed(HEAD.brain), HEAD.high_passed(HEAD.blinks(MOMENTS))
QUICK = ("--model", "easi", "--backend", "c")


@pytest.fixture(autouse=True)
def quietly_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        yield


def raw_of(x, names=HEAD.names, types="eeg"):
    return mne.io.RawArray(1e-6 * x.T, mne.create_info(names, HEAD.rate, types), first_samp=99)


def covers(annotations, moments):
    return [any(a <= t < a + d for a, d in annotations) for t in moments]


@pytest.mark.parametrize(
    ("suffix", "n_events"), [(".fif", 2), (".edf", 0), (".csv", 0), (".csv", 2)]
)
def test_each_removal_is_an_annotation(suffix, n_events):
    given = mne.Annotations([3.0, 6.5][:n_events], 0, ["gö", "stop"][:n_events])
    raw_of(BRAIN + BLINKS).set_annotations(given).save("in_raw.fif")
    succeed("clean", "in_raw.fif", "-o", f"out{suffix}", "--exclude", "blinks", *QUICK)
    out = suresep.read(f"out{suffix}")
    others = [event for event in out.events if event.text != "removed blinks"]
    assert others == suresep.read("in_raw.fif").events and out.data.shape == BRAIN.shape
    spans = [(event.onset, event.duration) for event in out.events if event not in others]
    assert covers(spans, [*MOMENTS, 6, 18]) == [True] * 5 + [False] * 2


def test_mne_annotates_on_request_and_restarts_at_a_join():
    raw = mne.concatenate_raws([raw_of(BRAIN + BLINKS + offset) for offset in (0, 3000)])
    out = suresep.mne.clean(raw, "blinks", annotate=True)
    found = out.annotations[out.annotations.description == "removed blinks"]
    spans = list(zip(found.onset - out.first_time, found.duration, strict=True))
    assert covers(spans, [3, 33, 57, 30.2]) == [True, True, True, False]
    assert (1e6 * out.get_data().T[len(BRAIN) :] - 3000 - BRAIN).std() < 0.3 * BLINKS.std()


def test_bad_channels_and_other_signals_pass_through():
    x = np.hstack([BRAIN + BLINKS, HEAD.heart(1000)[:, 2:4]])
    raw = raw_of(x, [*HEAD.names, "X1", "EKG"], ["eeg"] * 8 + ["ecg", "eeg"])
    raw.info["bads"] = ["Fp2"]
    raw.save("in_raw.fif")
    reply = succeed("clean", "in_raw.fif", "-o", "out.fif", "--exclude", "artefacts", *QUICK)
    out = 1e6 * mne.io.read_raw("out.fif").get_data().T
    np.testing.assert_allclose(out[:, [1, 8, 9]], x[:, [1, 8, 9]], atol=1e-3)
    assert (out - x + BLINKS[:, :1])[:, 0].std() < 0.25 * BLINKS[:, 0].std()
    assert "Not cleaned" in reply.err and "Fp2" in reply.err


def test_a_recording_with_no_eeg_is_refused_unless_its_channels_are_picked():
    raw_of(BRAIN + BLINKS, types="ecg").save("in_raw.fif")
    words = ("clean", "in_raw.fif", "-o", "out.fif", "--exclude", "blinks", *QUICK)
    assert "pick them with --channels" in refusal(*words)
    assert "Removed blinks" in succeed(*words, "--channels", "0-7").out


@pytest.mark.parametrize("causal", [False, True])
def test_the_highpass_has_zero_phase_unless_causal(causal):
    np.save("in.npy", HEAD.brain + 40_000)
    words = ["--exclude", "none", "--rate", 128, "--highpass", 1, *["--causal"] * causal]
    succeed("clean", "in.npy", "-o", "out.npy", *words, *QUICK)
    sos = signal.butter(2, 1, "high", fs=128, output="sos")
    wanted = (signal.sosfilt if causal else signal.sosfiltfilt)(sos, HEAD.brain, axis=0)
    np.testing.assert_allclose(np.load("out.npy")[400:-400], wanted[400:-400], atol=0.02)


@pytest.mark.parametrize("overload", [9.9e37, -1e20])
def test_the_backward_filter_keeps_blocks_gaps_and_flat_channels_and_stops_at_a_join(overload):
    x = np.random.default_rng(0).normal(size=(9000, 3)).cumsum(0)
    x[:, 2], x[4000:4010, 0], x[5000, 1] = 7.0, np.nan, overload
    blocks = [(part, k in (69, 89)) for k, part in enumerate(np.split(x, 90))]
    out = list(backward_highpassed(iter(blocks), 0.01, x.shape))
    assert [(len(a), last) for a, last in out] == [(len(a), last) for a, last in blocks]
    y, held = np.vstack([part for part, _ in out]), x[:7000].copy()
    held[4000:4010, 0], held[5000, 1] = x[4010, 0], x[5001, 1]
    wanted = signal.sosfilt(
        signal.butter(2, 0.02, "high", output="sos"), (held - held[-1])[::-1], 0
    )
    wanted = np.where(abs(x[:7000]) < 1e15, wanted[::-1], x[:7000])
    np.testing.assert_allclose(y[:7000], wanted, atol=1e-6)
    assert not y[:, 2].any()
