import math

import pytest
import torch

from suresep_train.cells.block import cumulants
from suresep_train.cells.block.algebra import diagonal
from suresep_train.cells.block.constants import Constants
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.front import Window
from suresep_train.cells.block.state import geometry, state_size, unpack

SHAPE, SAMPLES, K = geometry(2, 2), 200_000, Constants()
KURTOSES = {"uniform": -1.2, "laplace": 3.0, "gaussian": 0.0}


def sources(*kinds):
    torch.manual_seed(0)
    draws = {
        "uniform": lambda: (torch.rand(SAMPLES) - 0.5) * 12**0.5,
        "laplace": lambda: torch.distributions.Laplace(0, 0.5**0.5).sample([SAMPLES]),
        "gaussian": lambda: torch.randn(SAMPLES),
    }
    return torch.stack([draws[kind]() for kind in kinds])


def rotation(angle):
    return torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


def measured(y, virtual=0 * SHAPE.eye, rows=SAMPLES):
    """A state that holds the mean over windows of this many rows."""
    y = y.unflatten(1, (-1, rows)).movedim(1, 0)
    window = Window(None, y, None, torch.tensor(1 / rows), None, None, None, None)
    signal = y @ y.mT / rows
    C, powers = signal + virtual, (diagonal(signal + virtual, SHAPE), diagonal(virtual, SHAPE))
    unused = dict.fromkeys(Covariance._fields[6:])
    seen = cumulants.measure(window, Covariance(C, signal, virtual, None, *powers, **unused), SHAPE)
    state = unpack(torch.zeros(state_size(2, 2)), 2, 2)
    return state._replace(c31=seen.c31.mean(0), c22=seen.c22.mean(0) * SHAPE.others)


@pytest.mark.parametrize("kind", KURTOSES)
@pytest.mark.parametrize("rows", [8, SAMPLES])
def test_windows_of_any_length_add_up_to_the_true_cumulants(kind, rows):
    s = measured(sources(kind, kind), rows=rows)
    torch.testing.assert_close(s.c31, KURTOSES[kind] * SHAPE.eye, atol=0.2, rtol=0)
    assert s.c22.abs().max() < 0.05


def test_an_output_of_virtual_noise_alone_looks_gaussian():
    y = sources("uniform", "uniform") * torch.tensor([[1.0], [0.0]])
    s = measured(y, virtual=torch.diag(torch.tensor([0.0, 1.0])))
    torch.testing.assert_close(s.c31.diagonal(), torch.tensor([-1.2, 0.0]), atol=0.02, rtol=0)


@pytest.mark.parametrize("kinds", [["laplace"] * 2, ["uniform"] * 2, ["laplace", "uniform"]])
def test_the_best_rotation_undoes_a_small_one(kinds):
    turn = cumulants.best_rotation(measured(rotation(0.1) @ sources(*kinds)), SHAPE, K)
    assert turn.angle[0, 1] == -turn.angle[1, 0]
    assert -0.11 < turn.angle[0, 1] < -0.06
    assert turn.saddle[0, 1] < 0.1


def test_a_half_mixed_pair_is_at_a_saddle_and_turns_far():
    turn = cumulants.best_rotation(
        measured(rotation(0.72) @ sources("laplace", "laplace")), SHAPE, K
    )
    assert turn.saddle[0, 1] > 1.5
    assert turn.angle[0, 1] < -0.3


def test_carried_cumulants_are_those_of_the_moved_outputs():
    y, move = rotation(0.3) @ sources("laplace", "uniform"), rotation(0.03)
    before, wanted = measured(y), measured(move @ y)
    after = cumulants.transform(before, move, SHAPE)
    for name in ("c31", "c22"):
        error, change = (getattr(s, name) - getattr(wanted, name) for s in (after, before))
        assert error.norm() < 0.1 * change.norm()


def test_scaling_up_a_faint_output_does_not_make_it_look_spiky():
    s = measured(sources("uniform", "uniform") * torch.tensor([[1.0], [0.05]]))
    before = s.c31[1, 1]
    for _ in range(10):
        s = cumulants.transform(s, torch.diag(torch.tensor([1.0, 1.3])), SHAPE)
    assert 0 < s.c31[1, 1] <= before
