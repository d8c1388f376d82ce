"""Training the room cell, on synthetic voices."""

import numpy as np
import pytest
import soundfile
import torch

from command_line import refusal, succeed
from room_scenes import RATE, images, mixed
from suresep_train import registry
from suresep_train.cells.room import loss
from suresep_train.cells.room.cell import RoomCell, RoomConfig
from suresep_train.cells.room.rollout import HOP, roll_out
from suresep_train.cells.room.task import room_task
from suresep_train.settings import Settings
from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import Scene
from suresep_train.simulation.room_sounds import babble, speech_in

SMALL = {"frames": 16, "rooms": 1, "kept_bins": 16, "first_rollouts": 1, "validation_scenes": 1}


@pytest.fixture(autouse=True)
def quick_rooms(monkeypatch):
    whole = rooms.shoebox
    monkeypatch.setattr(rooms, "shoebox", lambda *given: whole(*given, highest_order=8))


@pytest.fixture
def speech(tmp_path):
    """As a corpus comes: in folders, at several rates, and among other files."""
    folder = tmp_path / "speech"
    (folder / "more").mkdir(parents=True)
    (folder / "README.txt").write_text("Six voices")
    (folder / "._0.wav").write_bytes(b"resource fork")
    for k, name in enumerate(["0.wav", "1.flac", "2.WAV", "more/3.wav", "more/4.ogg", "5.wav"]):
        voice = 0.1 * babble(np.random.default_rng(k), 2 * RATE)
        soundfile.write(
            folder / name, np.c_[voice, voice] if k == 2 else voice, [RATE, 22050][k % 2]
        )
    return folder


def scene_of(parts, own=0):
    """`parts` is (talkers, samples, microphones), and `own` each talker's microphone."""
    parts, own = parts.astype(np.float32), np.zeros(len(parts), int) + own
    return Scene(mixed(parts).astype(np.float32), parts[np.arange(len(parts)), :, own].T, own)


@pytest.mark.parametrize("own", [0, [1, 0]])
@pytest.mark.parametrize("microphones", [2, 3])
def test_the_replayed_error_is_the_cells_own_and_descends(microphones, own, monkeypatch):
    torch.manual_seed(0)
    cell, scene = RoomCell(RoomConfig()), scene_of(images(48 * HOP / RATE, microphones), own)
    rollout = roll_out(cell, scene, 64, np.random.default_rng(0))
    with monkeypatch.context() as patch:
        patch.setattr(loss, "MASKED_SHARE", 1.0)
        own = (1 + loss.ROLLOUT_ERROR_WEIGHT) * rollout.error[0, :, 0] + loss.ERROR_FLOOR
        assert abs(loss.loss(cell, [rollout]) - 10 * own.log10() @ loss.SEGMENT_WEIGHTS) < 1

    optimiser, losses = torch.optim.Adam(cell.parameters(), 0.01), []
    for _ in range(15):
        optimiser.zero_grad()
        losses.append(loss.loss(cell, [rollout]))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.5


def test_the_replay_frees_bands_that_hold_the_wrong_talker(monkeypatch):
    """Weights that know the talkers separate three, whatever the rollout's own filters held."""
    cell, scene = RoomCell(RoomConfig()), scene_of(images(64 * HOP / RATE, 3, (0, 1, 2)))
    monkeypatch.setattr("suresep_train.cells.room.rollout.SWAPPED_SHARE", 1.0)
    rollout = roll_out(cell, scene, 64, np.random.default_rng(0))
    blind = loss.loss(cell, [rollout])
    assert (
        loss.loss(cell, [rollout._replace(variance=rollout.targets.abs() ** 2 + 0.01)]) < blind - 1
    )


def test_a_lone_talkers_replayed_filter_passes_them_and_not_the_noise():
    talker, noise = torch.tensor([[1, 1j, -0.5], [1, 0.8, 0.6j]])
    quiet = 9 * noise[:, None] * noise.conj() + 0.01 * torch.eye(3)
    row = loss._principal_projector(quiet, quiet + talker[:, None] * talker.conj())[0]
    assert abs(row @ talker - 1) < 0.01
    assert abs(row @ noise) < 0.01


@pytest.mark.parametrize("talkers", [1, 2])
def test_one_talker_trains_only_the_offsets_and_two_only_the_network(talkers, speech):
    cell, settings = (
        RoomCell(RoomConfig()),
        Settings("room", task=SMALL | {"sizes": [[2, talkers]]}),
    )
    room_task(cell, settings, speech_in(speech)).loss(0).backward()
    trained, held = (cell.lone_offsets, cell.network)[:: 1 if talkers == 1 else -1]
    assert trained.last.weight.grad.any()
    assert all(weights.grad is None for weights in held.parameters())


def test_the_second_stage_trains_only_the_seats(speech):
    task = SMALL | {"part": "seats", "sizes": [[2, 2], [3, 3]], "meetings": 2, "frames": 64}
    cell = RoomCell(RoomConfig())
    room_task(cell, Settings("room", task=task), speech_in(speech)).loss(0).backward()
    trained = {name for name, weights in cell.named_parameters() if weights.grad is not None}
    assert trained == {f"seats.{name}" for name, _ in cell.seats.named_parameters()}
    assert cell.seats.last.weight.grad.any()


def test_the_loss_runs_on_another_device():
    scene = scene_of(images(16 * HOP / RATE))
    rollout = roll_out(RoomCell(RoomConfig()), scene, 4, np.random.default_rng(0))
    with torch.device("meta"):
        moved = rollout._make(part.to("meta") for part in rollout)
        assert loss.loss(RoomCell(RoomConfig()), [moved]).is_meta


def test_a_restored_task_goes_on_exactly(speech):
    settings = Settings("room", "mse", task=SMALL | {"steps_per_rollout": 1, "kept_rollouts": 2})
    cell = RoomCell(RoomConfig())
    first, second = (room_task(cell, settings, speech_in(speech)) for _ in range(2))
    first.loss(0)
    torch.nn.init.normal_(cell.network.last.weight, std=0.1)
    second.restore(first.carried())
    assert first.loss(1) == second.loss(1)


def test_the_command_trains_and_refuses(speech, tmp_path):
    config, output = tmp_path / "small.toml", tmp_path / "room.safetensors"
    config.write_text("[task]\n" + "".join(f"{key} = {value}\n" for key, value in SMALL.items()))
    command = ["train", "--model", "room", "--config", config, "--steps", 2, "-o", output]
    assert "--speech" in refusal(*command)
    assert "not a folder" in refusal(*command, "--speech", config)
    assert "has 2 usable files" in refusal(*command, "--speech", speech / "more")
    assert "mse" in refusal(*command, "--speech", speech, "--loss", "sure")
    succeed(*command, "--speech", speech)
    assert sum(weights.numel() for weights in registry.load(output).parameters()) < 20000
    (speech / "6.wav").write_text("not sound")
    assert "6.wav is damaged" in refusal(*command, "--speech", speech)
