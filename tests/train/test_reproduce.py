"""`suresep reproduce --quick`, and the machinery that lets one pass train many networks."""

import dataclasses
import json

import numpy as np
import pytest
import torch

from suresep.cli import main
from suresep_train.paper import experiments, run
from suresep_train.paper.networks import Study, main_form
from suresep_train.paper.parents import PAPERS_RLS
from suresep_train.paper.plan import QUICK
from suresep_train.paper.protocols import TEST, TRAINING, Corrected, Printed
from suresep_train.paper.smoothing import smoothed


def reproduce(folder):
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", "--quick", "-o", str(folder)])
    return stop.value.code


def test_a_quick_run_continues_after_an_interruption(tmp_path, monkeypatch):
    trained, train = [], run.train

    def interrupted_once(study, after_epoch):
        trained.append((study.protocol.name, study.recursion, study.form))
        if len(trained) == 3:
            raise KeyboardInterrupt
        return train(study, after_epoch)

    monkeypatch.setattr(run, "train", interrupted_once)
    assert reproduce(tmp_path) == 130
    assert not (tmp_path / "results.json").exists()
    assert reproduce(tmp_path) == 0
    assert len(trained) == len(set(trained)) + 1 == 9

    results, report = json.loads((tmp_path / "results.json").read_text()), tmp_path / "report.md"
    assert results["plan"]["seeds"] == [0, 1, 2]
    pictures = list(tmp_path.glob("*.png"))
    assert len(pictures) == 10
    assert all(picture.name in report.read_text("utf-8") for picture in pictures)
    floors = results["as printed"]["depth"]["floors"]
    assert np.mean(floors["constant 0.5"]) == pytest.approx(1 / 4, abs=0.02)
    assert np.mean(floors["average of the sources"]) == pytest.approx(1 / 6, abs=0.02)
    misses = {
        name: np.abs(np.subtract(case["estimated"], case["true"])).mean()
        for name, case in results["corrected"]["risk"]["cases"].items()
    }
    assert misses.pop("printed divergence, square") > 3 * max(misses.values())


@pytest.mark.parametrize("kind", [Printed, Corrected])
@pytest.mark.parametrize("recursion", ["rls", "easi"])
def test_a_stacked_network_gets_the_gradient_that_it_would_alone(kind, recursion):
    def gradient(seeds, sigmas, variant, seed):
        protocol = kind(dataclasses.replace(QUICK, seeds=seeds, sigmas=sigmas))
        study = Study(protocol, recursion, main_form(protocol), PAPERS_RLS)
        layer = study.untrained()
        streams = protocol.draw(TRAINING, 4, 20, 2 * sigmas)
        protocol.loss(layer, streams, len(sigmas), step=0).backward()
        parts = (p.grad if kind is Corrected else p.grad[0] for p in layer.parameters())
        return torch.cat([part[variant, seed].flatten() for part in parts])

    alone, stacked = gradient((1,), (0.1,), 0, 0), gradient((0, 1), (0.3, 0.1), 1, 1)
    assert (alone - stacked).norm() < 1e-3 * alone.norm()


def test_no_two_streams_share_a_mixing():
    protocol = Printed(QUICK)
    mixings = torch.cat([protocol.draw(split, 5, 3).mixing for split in (TRAINING, TEST)])
    assert len(mixings.reshape(-1, 9).unique(dim=0)) == 2 * 3 * 5


@pytest.mark.parametrize(
    ("curve", "iterations"), [([5, 1, 3, 2, 1], 3), ([1, 1], 0), ([5, 1, 3], None)]
)
def test_a_curve_has_reached_an_error_once_it_stays_there(curve, iterations):
    assert experiments.first_staying_below(torch.tensor(curve), 2) == iterations


def test_a_file_is_not_a_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert reproduce(tmp_path / "taken") == 2
    assert "is a file" in capsys.readouterr().err


def test_the_smoothed_gradient_of_a_linear_loss_is_its_slope():
    layer = Study(Corrected(QUICK), "rls", "elementwise", PAPERS_RLS).untrained()
    slope = torch.linspace(-1, 1, 8)
    rngs = np.random.default_rng(0).spawn(len(QUICK.seeds))
    smoothed(layer, 20_000, lambda jittered: jittered.g.light @ slope, rngs).backward()
    np.testing.assert_allclose(layer.g.light.grad, slope.expand_as(layer.g.light), atol=0.06)
    np.testing.assert_allclose(layer.rate.log_rates.grad, 0, atol=0.06)
