"""What the cell makes of a window: its baseline, and the sums of a steady one."""

import numpy as np
import torch

from double_constants import with_constants
from separator_cases import mixture, separation_db
from suresep import Separator
from suresep._engine.c_backend import CEngine
from suresep._engine.contract import Settings
from suresep_export.verify import FRESH
from suresep_train.cells.block import baseline
from suresep_train.cells.block.constants import WINDOW, Constants
from suresep_train.cells.block.state import geometry, state_size, unpack


def separated(x, **changes):
    engine = CEngine({"kernel": with_constants("default", **changes).kernel()}, Settings(4, 4))
    return engine.run(np.float32(x), FRESH, np.zeros(4, np.float32)).y


def test_summed_windows_teach_as_much_as_whole_updates():
    losses = []
    for seed in range(16):
        x, sources, _ = mixture(20_000, seed=seed)
        whole, summed = (separated(x, max_deferred=rows)[15_000:] for rows in (0, 1280))
        losses.append(
            separation_db(whole, sources[15_000:]) - separation_db(summed, sources[15_000:])
        )
    assert abs(np.mean(losses)) < 1


def test_a_steady_stream_steps_in_few_windows_and_a_drifting_one_in_most():
    x, sources, weights = mixture(96 * WINDOW)
    pairs = (sources[:, ::2] + 1j * sources[:, 1::2]) * np.exp(1j * np.arange(len(x)) / 1e4)[
        :, None
    ]

    def share_of_steps(x):
        separator, unmixings = Separator(4, backend="c"), []
        for window in np.split(x, 96):
            separator.process(window)
            unmixings.append(separator.unmixing)
        return np.diff(unmixings[32:], axis=0).any((1, 2)).mean()

    assert share_of_steps(x) < 0.4
    assert share_of_steps(np.hstack([pairs.real, pairs.imag]) @ weights) > 0.9


def test_the_baseline_is_the_least_squares_cubic_of_the_rows_that_count():
    rng, time = np.random.default_rng(0), np.linspace(-1, 1, WINDOW + 1)
    x = rng.normal(size=(3, len(time))) + 20 * rng.normal(size=(3, 4)) @ np.vander(time, 4).T
    kept = rng.random(len(time)) < 0.6
    s = unpack(torch.zeros(state_size(3, 3)), 3, 3)._replace(B=torch.eye(3))
    rows, one = torch.tensor([[float(kept.sum())]]), torch.ones(1, 1)
    given = torch.tensor(x).float(), torch.tensor(kept) / rows, rows, 0 * one, torch.ones(1, 3)
    fitted = baseline.fit(*given, s, geometry(3, 3), Constants(gap_ridge=0))
    cubic = np.vander(time[kept], 4) @ np.polyfit(time[kept], x.T[kept], 3)
    np.testing.assert_allclose(fitted.deviations.T[kept], x.T[kept] - cubic, atol=0.01)
    np.testing.assert_allclose(fitted.power, np.mean(cubic**2), rtol=1e-3)
