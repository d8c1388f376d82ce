"""A cell that is registered in one place trains, exports and passes the whole conformance suite."""

from functools import partial

import pytest

from command_line import succeed
from runtime.separator.test_conformance import *  # noqa: F403
from runtime.separator.test_conformance import case_of
from suresep import Separator
from suresep_train import registry
from suresep_train.cells.sample import description
from toy_cell import TOY, Toy, ToyConfig

RECIPE = "steps = 3\n[[task.episodes]]\nsamples = 64\nstreams = 8"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy")
    recipe, checkpoint = folder / "toy.toml", folder / "toy.safetensors"
    recipe.write_text(RECIPE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(description, "CELLS", (*description.CELLS, TOY))  # the one place
        registry.cells.cache_clear()
        succeed("train", "--model", "toy", "--config", recipe, "-o", checkpoint)
        succeed("export", checkpoint, "-o", folder / "toy.onnx")
        yield folder
    registry.cells.cache_clear()


@pytest.fixture(scope="module")
def new(folder):
    return partial(Separator, model=folder / "toy.onnx")


@pytest.fixture(scope="module")
def case(new):
    return case_of(new)


def test_training_moved_its_weight(folder):
    trained, untrained = registry.load(folder / "toy.safetensors"), Toy(ToyConfig())
    assert trained.layer.rate.log_half_life != untrained.layer.rate.log_half_life


def test_it_is_not_given_the_kernel_of_its_parent(new):
    with pytest.raises(ValueError, match="toy"):
        new(3, backend="c")
