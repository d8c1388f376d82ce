"""Training the EEG cell, on a corpus of simulated children."""

import numpy as np
import pytest
import torch
from scipy.io import savemat

from command_line import refusal, succeed
from simulated_eeg import Head
from suresep_train import registry
from suresep_train.cells.eeg.state import fresh
from suresep_train.simulation.eeg_corpus import CHILD_CAP, CHILD_COUNTS, read_corpus

RECIPE = """
steps = 30
validate_every = 30
learning_rate = 0.001
[task]
channels = [4]
rates = [160]
seconds = [10]
group_size = 3000
first_groups = 1
detector_hops = 64
verifier_hops = 32
validation_groups = 1
"""


@pytest.fixture
def corpus(tmp_path):
    for person in (4, 5):
        head = Head(19, seconds=60, seed=person)
        order = [[name.lower() for name in head.names].index(name) for name in CHILD_CAP]
        x = (
            CHILD_COUNTS
            * (0.4 * head.brain + 2.5 * head.blinks(np.arange(3, 57, 7.0), 0.07))[:, order]
        )
        savemat(tmp_path / f"v{person}.mat", {f"v{person}": x})
    return tmp_path


def test_the_corpus_parts_its_people_and_their_blinks_from_their_eeg(corpus):
    (run,), (donor,) = read_corpus(corpus, validation=False)
    assert max(abs(stretch).max() for stretch in run.stretches) < 70
    assert len(donor.blinks) == 8 and set(np.argsort(donor.maps[0])[-2:]) == {0, 1}
    (unseen,), _ = read_corpus(corpus, validation=True)
    assert not np.array_equal(unseen.stretches[0][:9], run.stretches[0][:9])


@pytest.mark.slow
def test_a_short_run_trains_both_networks(corpus):
    (corpus / "short.toml").write_text(RECIPE)
    words = (
        "train",
        "--model",
        "eeg",
        "--config",
        corpus / "short.toml",
        "-o",
        corpus / "a.safetensors",
    )
    assert "Give its folder with --eeg" in refusal(*words)
    assert "at step 30 of 30" in succeed(*words, "--eeg", corpus).out


def test_a_batch_learns_as_each_of_its_streams_does():
    heads = [Head(5, seconds=10, seed=seed) for seed in range(2)]
    x = np.float32([head.high_passed(head.brain + head.blinks()) for head in heads])
    cell = registry.load("eeg")

    @torch.no_grad()
    def learned(rows, *batch):
        state, info = fresh(5, *batch), torch.zeros(*batch, 5, 5)
        for ticks in torch.as_tensor(rows).split(32, -2):
            state |= {"ticks": ticks, "moved": torch.full((*batch, 5), 2.0)}
            state, *seen = cell.observe(state, info)
            state = cell.learn(state, *seen, cell.detector(*seen).sigmoid(), torch.zeros(1))
        return state

    together, alone = learned(x, 2), learned(x[1])
    for name in ("quiet", "covariance", "typical", "trust"):
        torch.testing.assert_close(together[name][1], alone[name], atol=1e-2, rtol=1e-2)
    assert alone["count"].any()
