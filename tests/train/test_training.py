"""`suresep train`, its checkpoints and its resumption."""

import itertools
from pathlib import Path

import pytest
import safetensors.torch
import torch

from suresep.cli import main
from suresep_train import checkpoint, registry, training
from suresep_train.cells.sample.task import SampleTask
from suresep_train.settings import Settings
from suresep_train.trainer import Trainer, resume_path

SMALL = """
model = "deep-easi"
steps = 4
validate_every = 2
[[task.episodes]]
samples = 24
streams = 16
"""


@pytest.fixture
def train(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)

    def run(name, *options):
        with pytest.raises(SystemExit) as stop:
            main(
                [
                    "train",
                    "--config",
                    f"{tmp_path}/small.toml",
                    "-o",
                    f"{tmp_path}/{name}",
                    *options,
                ]
            )
        return stop.value.code

    return run


def test_the_same_seed_gives_the_same_file_even_across_an_interruption(
    train, tmp_path, monkeypatch, capsys
):
    loss = SampleTask.loss

    def interrupted(task, step):
        if step == 3:
            raise KeyboardInterrupt
        return loss(task, step)

    scores = itertools.count()  # so that the last step is the one kept
    monkeypatch.setattr(SampleTask, "validate", lambda task: next(scores))
    assert train("whole.safetensors") == train("other.safetensors", "--seed", "1") == 0
    with monkeypatch.context() as patch:
        patch.setattr(SampleTask, "loss", interrupted)
        assert train("cut.safetensors") == 130
    assert train("cut.safetensors") == train("cut.safetensors", "--resume", "--seed", "1") == 2
    assert "seed = 0" in capsys.readouterr().err
    assert train("cut.safetensors", "--resume") == 0
    assert "Step 2 of" not in capsys.readouterr().err
    assert not resume_path(tmp_path / "cut.safetensors").exists()
    whole, cut, other = (
        checkpoint.read(tmp_path / f"{name}.safetensors")[0] for name in ("whole", "cut", "other")
    )
    assert all(torch.equal(whole[name], cut[name]) for name in whole)
    assert not torch.equal(whole["layer.g.light"], other["layer.g.light"])


@pytest.mark.parametrize(("keep_last", "kept"), [(False, (1, 5.0)), (True, (3, 2.0))])
def test_the_chosen_checkpoint_is_kept_and_a_broken_gradient_is_skipped(tmp_path, keep_last, kept):
    class Overshooting:
        model = registry.build("deep-easi", training.plan("deep-easi", None, None).architecture)
        scores = iter([1.0, 5.0, float("nan"), 2.0])

        def loss(self, step):
            return self.model.layer.g.light.sum() * (torch.nan if step == 1 else 1.0)

        def validate(self):
            return next(self.scores)

        def carried(self):
            return {}

    path = tmp_path / "best.safetensors"
    settings = Settings("deep-easi", steps=3, validate_every=1, keep_last=keep_last)
    record = Trainer(Overshooting(), settings, path).run()
    assert (record.best_step, record.best_score, record.skipped_steps) == (*kept, 1)
    saved, last = registry.load(path).layer.g.light, Overshooting.model.layer.g.light
    assert (saved == last if keep_last else saved > last).all()


@pytest.mark.parametrize("model", ["deep-rls", "deep-easi"])
def test_sure_never_gets_the_sources_and_learns_what_mse_does(model):
    gradients = {}
    for loss in ("sure", "mse"):
        episodes = {"episodes": [{"samples": 48, "streams": 16}]}
        settings = training.plan(model, None, None, loss=loss, task=episodes)
        task = SampleTask(registry.build(model, settings.architecture), settings)
        assert (task._batch(0, 0).sources is None) == (loss == "sure")
        task.loss(0).backward()
        gradients[loss] = torch.cat([p.grad for p in task.model.parameters()])
    assert torch.cosine_similarity(*gradients.values(), dim=0) > 0.95


def test_the_papers_form_trains_and_goes_on_from_a_checkpoint(train, tmp_path):
    assert train("a.safetensors", "--per-layer", "12", "--channels", "2", "--loss", "mse") == 0
    tensors, header = checkpoint.read(tmp_path / "a.safetensors")
    assert header["training"]["step"] > 0
    assert tensors["layer.rate.rates"].unique().numel() > 6
    assert train("b.safetensors", "--from", f"{tmp_path}/a.safetensors", "--steps", "1") == 0
    assert registry.load(tmp_path / "b.safetensors").config.layers == 12
    assert train("a.safetensors", "--from", f"{tmp_path}/a.safetensors") == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.pt", [], ".safetensors"),
        ("no/a.safetensors", [], "does not exist"),
        ("a.safetensors", ["--loss", "l1"], "sure or mse"),
        ("a.safetensors", ["--steps", "0"], "steps must be"),
        ("a.safetensors", ["--model", "deep-rls"], "different models"),
        ("a.safetensors", ["--per-layer", "5"], "--channels"),
        ("a.safetensors", ["--from", "nowhere"], "neither a model nor a file"),
        ("a.safetensors", ["--noise", "0.1"], "needs --signals"),
        ("a.safetensors", ["--signals", "nowhere"], "no file or folder"),
    ],
)
def test_bad_options_get_one_message(train, tmp_path, capsys, name, options, message):
    assert train(name, *options) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["small.toml"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps = = 3", "not valid TOML"),
        ('model = "rls"', "cannot be trained"),
        ('model = "deep-rls"\nstepz = 3', "stepz"),
        ('model = "deep-rls"\n[architecture]\nwidth = 3', "width"),
        ('model = "deep-rls"\n[architecture]\nrate = "fast"', "rate must be a number"),
        ('model = "deep-rls"\n[architecture]\nrate = nan', "rate must be a number"),
        ('model = "deep-rls"\n[architecture]\nrecursion = "easi"', "deep-easi"),
        ('model = "deep-rls"\n[[task.episodes]]\nfamilies = ["pink"]', "families"),
        ('model = "deep-rls"\n[[task.episodes]]\nweight = "heavy"', "weight"),
    ],
)
def test_a_bad_configuration_gets_one_message(train, tmp_path, capsys, text, message):
    (tmp_path / "small.toml").write_text(text)
    assert train("a.safetensors") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["deep-rls", "deep-easi"])
def test_a_shipped_checkpoint_came_from_its_configuration(name):
    header = checkpoint.read(registry.SHIPPED / f"{name}.safetensors")[1]
    settings = Settings(**header["training"]["settings"])
    assert settings == training.plan(name, None, None)
    assert settings.loss == "sure"


def test_a_checkpoint_of_format_1_keeps_its_weights_and_separates():
    """It is of the cell's version 1, which whitened after every sample and so had other outputs."""
    path = Path(__file__).with_name("checkpoint-format-1.safetensors")
    model = registry.load(path)
    torch.testing.assert_close(model.state_dict(), checkpoint.read(path)[0], rtol=0, atol=0)
    sources = 2 * torch.rand(800, 2, generator=torch.Generator().manual_seed(0)) - 1
    with torch.no_grad():
        y, _ = model.run(sources @ torch.tensor([[1, 0.9], [-0.2, 0.6]]))
    match = torch.corrcoef(torch.cat([sources, y], 1)[600:].T)[:2, 2:].abs().amax(1)
    assert match.min() > 0.99


def test_damaged_checkpoints_are_refused(tmp_path):
    path, shipped = tmp_path / "a.safetensors", registry.SHIPPED / "deep-rls.safetensors"
    tensors, header = checkpoint.read(shipped)
    broken = {name: torch.nan * value for name, value in tensors.items()}
    for write, message in [
        (lambda: path.write_bytes(shipped.read_bytes()[:-9]), "damaged"),
        (lambda: safetensors.torch.save_file(tensors, path), "not a checkpoint"),
        (lambda: checkpoint.write(path, tensors, header | {"format": 2}), "Upgrade"),
        (lambda: checkpoint.write(path, {}, header), "does not hold"),
        (lambda: checkpoint.write(path, broken, header), "not finite"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            registry.load(path)
