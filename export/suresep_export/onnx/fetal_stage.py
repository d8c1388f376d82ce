"""The fetal cell as a stage: raw rows in, and rows of beats and rates out."""

from typing import Any

import numpy as np
from torch import Tensor

from suresep._engine.contract import Settings
from suresep_export.firmware.c_header import Header
from suresep_export.onnx.parts import Tensors
from suresep_export.onnx.traced_stage import Inputs, TracedStage
from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal.cell import FetalCell, FetalConfig
from suresep_train.cells.fetal.conditioning import grid_at
from suresep_train.cells.fetal.state import State, layout, packed_layout

# Far enough for both rates to be shown, in calls that end between two hops
TRIAL_SECONDS, CALL_SECONDS = 10, 0.43


class FetalStage(TracedStage):
    name = job = "fetal"
    outputs, status_words = k.COLUMNS, k.STATUS_WORDS
    sample_rates, sample_rate = (k.LOWEST_RATE, k.HIGHEST_RATE), float(k.RATE)
    fewest_channels, most_channels = 2, k.MAX_CHANNELS

    def shapes(self, channels: int, *_: Any) -> dict[str, tuple[int, ...]]:
        return packed_layout(channels)

    def left(self, state: Tensors, inputs: Inputs) -> Tensor:
        grid = grid_at(inputs.sample_rate)
        return grid.bins * grid.rows - state["filled"][0]

    def emit(
        self, rows: Tensor, steady: Tensor, state: Tensors, inputs: Inputs
    ) -> tuple[Tensor, Tensors]:
        after = State(state)
        return self.cell.emit(rows, grid_at(inputs.sample_rate), after), dict(after)

    def update(self, state: Tensors, inputs: Inputs) -> Tensors:
        return dict(self.cell.update(grid_at(inputs.sample_rate), State(state)))

    def status(self, state: Tensors, inputs: Inputs) -> Tensor:
        return self.cell.status(grid_at(inputs.sample_rate), State(state))

    def kernel(self) -> dict[str, Any]:
        return self.cell.kernel()

    def trial(self, settings: Settings) -> tuple[np.ndarray, int]:
        """Two trains of pulses in noise, each from its own direction."""
        rate, rng = settings.sample_rate or self.sample_rate, np.random.default_rng(0)
        times = np.arange(round(TRIAL_SECONDS * rate))[:, None] / rate
        intervals, widths, sizes = np.array([[0.77, 0.43], [0.012, 0.006], [50, 10]])
        u = (times % intervals - intervals / 2) / widths
        hearts = sizes * (1 - u * u) * np.exp(-u * u / 2)
        x = hearts @ rng.normal(size=(2, settings.n_channels))
        return (x + rng.normal(size=x.shape)).astype(np.float32), round(CALL_SECONDS * rate)


def c_header() -> Header:
    sizes = {name: value for name, value in vars(k).items() if isinstance(value, int | float)}
    weights = {name: tensor.shape for name, tensor in FetalCell(FetalConfig()).tensors().items()}
    return Header(sizes, k.Constants, {"state": lambda channels, _: layout(channels)}, weights)
