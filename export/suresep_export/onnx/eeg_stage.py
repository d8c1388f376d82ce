"""The stage of the EEG cell, whose steps are traced from suresep_train.cells.eeg.stream."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from suresep._eeg.kinds import HIGHEST_RATE, LOWEST_RATE
from suresep._eeg.montage import INFO_WIDTH
from suresep._engine.contract import Settings
from suresep_export.firmware.c_header import Header, parameters
from suresep_export.onnx.parts import Tensors
from suresep_export.onnx.traced_stage import USUAL_RATE, Inputs, TracedStage
from suresep_train.cells.eeg import constants, gates, hum, spatial, state, stream
from suresep_train.cells.eeg.cell import EegCell, EegConfig

VERSION = 2  # of the C kernel
TRIAL_SECONDS, TRIAL_BLINKS_S = 7, (2.3, 4.1, 5.9)


class EegStage(TracedStage):
    name = job = "eeg"
    kinds = (*constants.KINDS, "hum")
    status_words = constants.STATUS_WORDS
    info_per_channel = INFO_WIDTH
    sample_rates = (LOWEST_RATE, HIGHEST_RATE)
    sample_rate = USUAL_RATE
    # The precision's condition number is up to a thousand times the number of channels.
    tolerance = 1e-2

    def shapes(self, *sizes: Any, **_: Any) -> dict[str, tuple[int, ...]]:
        return state.shapes(*sizes)

    def left(self, state: Tensors, inputs: Inputs) -> Tensor:
        return stream.rows_left(state, inputs.sample_rate)

    def emit(
        self, rows: Tensor, steady: Tensor, state: Tensors, inputs: Inputs
    ) -> tuple[Tensor, Tensors]:
        return stream.emit(
            self.cell, rows, state, inputs.sample_rate, inputs.exclude, inputs.channel_info
        )

    def update(self, state: Tensors, inputs: Inputs) -> Tensors:
        return stream.update(
            self.cell, state, inputs.sample_rate, inputs.frozen, inputs.channel_info
        )

    def status(self, state: Tensors, inputs: Inputs) -> Tensor:
        return stream.status(state, inputs.channel_info, self.cell.k)

    def kernel(self) -> dict[str, Any]:
        values = parameters(self.cell.k, kernel_weights(self.cell))
        return {"name": "eeg", "version": VERSION, "parameters": values}

    def metadata(self) -> dict[str, Any]:
        """The runtime clears the fields up to `history` at a break in the signal."""
        return super().metadata() | {"fields": field_sizes(), "history": state.LAST_OF_STRETCH}

    def trial(self, settings: Settings) -> tuple[np.ndarray, int]:
        """Brown noise with blinks and hum, in calls of no whole number of hops."""
        rng, rate = np.random.default_rng(0), settings.sample_rate or self.sample_rate
        time = np.arange(round(TRIAL_SECONDS * rate))[:, None] / rate
        walk = rng.normal(size=(len(time), settings.n_channels)).cumsum(0)
        noise = (walk - np.roll(walk, round(rate / 10), 0) * (time >= 0.1)) / math.sqrt(rate / 10)
        blinks = np.exp(-(((time - TRIAL_BLINKS_S) / 0.09) ** 2)).sum(1, keepdims=True)
        scalp = 20 / (1 + np.arange(settings.n_channels)) ** 0.7
        return noise + blinks * scalp + np.sin(2 * np.pi * 50.2 * time), round(0.43 * rate)


def field_sizes() -> dict[str, list[int]]:
    """Each field of the state, in order. [n, p] is n floats times the channels to the power p."""
    one, two = state.shapes(1), state.shapes(2)
    return {name: [math.prod(one[name]), sum(two[name]) - sum(one[name])] for name in one}


def history() -> list[int]:
    """The floats that a break in the signal clears: a number, and more for each channel."""
    sizes = field_sizes()
    cleared = list(sizes.values())[: list(sizes).index(state.LAST_OF_STRETCH) + 1]
    return [sum(n for n, power in cleared if power == wanted) for wanted in (0, 1)]


def kernel_weights(cell: EegCell) -> Tensors:
    weights = {**cell.detector.state_dict(), **cell.verifier.state_dict(prefix="verifier.")}
    return weights | {f"gate.{name}": values for name, values in gates.EACH.items()}


def c_header() -> Header:
    names = (
        "HOPS_A_SECOND TICKS WINDOW JUDGED LAG_HOPS COMPONENTS CANDIDATES VIEWS TRACE CORE COARSE "
        "ROUGH SLOW_TICKS EDGE_TICKS CONTEXT VIEW_INPUTS VIEW_UNITS VIEW_OUTPUTS JOINT_UNITS "
        "LAST_UNITS SETTING FACTS TYPICAL VERIFIER_UNITS VERIFIER_OUTPUTS ENVELOPES HARMONICS "
        "BLINK_LIKENESS "
        "HEIGHT_PLACE CHANCES_PLACE RATIO_FACT LINES DESCRIPTORS NOTCH_PASSES TINY LARGEST TALLEST"
    )
    sizes = {name: getattr(constants, name) for name in names.split()}
    ranks = zip(constants.KINDS, constants.RANKS, strict=True)
    sizes |= {f"{kind.upper()}_RANK": rank for kind, rank in ranks}
    sizes |= dict(zip(("LOW_MAINS", "HIGH_MAINS"), constants.MAINS, strict=True))
    sizes |= dict(zip(("HISTORY", "HISTORY_A_CHANNEL"), history(), strict=True))
    sizes |= {"VERSION": VERSION, "KINDS": len(constants.KINDS), "INFO_WIDTH": INFO_WIDTH}
    sizes |= {"STATUS_WORDS": len(constants.STATUS_WORDS), "INCUMBENCY": hum.INCUMBENCY}
    sizes |= {"SEED_SPACING": spatial.SEED_SPACING, "MAX_RATE": hum.MAX_RATE}
    weights = {name: w.shape for name, w in kernel_weights(EegCell(EegConfig())).items()}
    layouts = {"state": lambda channels, _: state.shapes(channels)}
    return Header(sizes, constants.Constants, layouts, weights)
