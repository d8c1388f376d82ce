"""The fetal cell's training, and the labels that it learns from."""

import numpy as np
import pytest
import torch

from suresep_train import registry
from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal.state import layout
from suresep_train.cells.fetal.task import FetalTask, f1, reported, roll_out
from suresep_train.settings import Settings
from suresep_train.simulation.abdomen import Recorded, random_abdomen

CASES = [random_abdomen(np.random.default_rng(seed), 4, 24, Recorded()) for seed in range(24)]


@pytest.fixture(scope="module")
def shipped():
    model = registry.load("fetal")
    return model, roll_out(model, CASES)


@pytest.mark.parametrize("heart", ["maternal", "fetal"])
def test_the_marks_lie_where_the_shipped_networks_find_beats(shipped, heart):
    model, rollout = shipped
    inputs, marks = (torch.stack([e[part] for e in getattr(rollout, heart)]) for part in (0, 1))
    with torch.no_grad():
        odds = getattr(model, heart)(inputs.float()).sigmoid()
    overlaps = [float((odds * marks.roll(shift, 1)).sum()) for shift in range(-8, 9)]
    assert np.argmax(overlaps) == 8


@pytest.mark.parametrize("heart", ["maternal", "fetal"])
def test_the_networks_give_by_steps_what_they_were_trained_to_give(shipped, heart):
    model, rollout = shipped
    detector, gate = getattr(model, heart), getattr(model, f"{heart}_gate")
    frames = getattr(rollout, heart)[0].inputs[: 40 * k.FRAMES].float()
    candidates = getattr(rollout, f"{heart}_gate")[0].inputs[: int(k.MAX_CELL)]
    with torch.no_grad():
        memory = torch.zeros(layout(4)[f"{heart}_memory"])
        for hops, wanted in enumerate(detector(frames[None]).split(k.HOP, 1), 1):
            hop = frames[(hops - 1) * k.FRAMES :][: k.FRAMES]
            logits, memory = detector.step(hop, memory, min(hops, k.CONTEXT_HOPS))
            torch.testing.assert_close(logits, wanted, atol=1e-3, rtol=1e-3)
        memory = torch.zeros(layout(4)[f"{heart}_gate"])
        for candidate, wanted in zip(candidates, gate(candidates[None])[0], strict=True):
            chances, memory = gate.step(candidate[None], memory)
            torch.testing.assert_close(chances[0], wanted.sigmoid())


def test_the_shipped_cell_finds_the_beats_of_its_simulator_and_few_others(shipped):
    pairs = list(zip((fetal for fetal, _ in reported(shipped[0], CASES)), CASES, strict=True))
    scores = [f1(found, case.fetal, 23 * k.RATE) for found, case in pairs if len(case.fetal)]
    assert sum(score > 0.9 for score in scores) >= 5  # many are too faint for 24 s
    assert sum(len(found) for found, case in pairs if not len(case.fetal)) <= 2


@pytest.mark.slow
def test_training_lowers_the_loss_and_resumes_exactly():
    torch.manual_seed(0)
    options = {"seconds": 12, "recordings": 6, "steps_per_rollout": 10, "batch": 4}
    model, settings = registry.build("fetal", {}), Settings("fetal", task=options)
    task, losses = FetalTask(model, settings, Recorded()), []
    optimiser = torch.optim.Adam(model.parameters(), 0.005)
    for step in range(25):
        optimiser.zero_grad()
        (loss := task.loss(step)).backward()
        optimiser.step()
        losses.append(loss.item())
    assert np.mean(losses[-5:]) < 0.9 * np.mean(losses[:3])
    resumed = FetalTask(model, settings, Recorded())
    resumed.restore(task.carried())
    assert resumed.loss(25).item() == task.loss(25).item()
