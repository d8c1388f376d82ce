"""The shell around a model's stage: the file's inputs and outputs, filters and metadata."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import onnx
from onnx import helper, numpy_helper
from torch import Tensor

from suresep._engine.contract import FILTER_ROWS
from suresep_export.filter_stage import filtered
from suresep_export.graph import BOOL, END, FLOAT, INT64, Graph, Value, as_model

FORMAT = 1
Entry = tuple[str, int, list[int | str]]  # a name, a type and a shape

USAGE = {
    "x": "float32 (samples, channels)",
    "state": "float32, flat: empty at first, then the last next_state",
    "n_sources": "optional int64 [1]: 0 means as many as channels",
    "filters": "optional float32 [2]: high-pass and notch in cycles a sample; 0 is off",
    "exclude": "optional float32: 1 for each source to take out of `cleaned`",
    "status": "int64: converged, changed, rows skipped, then 1 for each bad channel",
}


@dataclass(frozen=True)
class Form:
    """What a file fixes, and the defaults of its optional inputs."""

    channels: int | None = None
    layers: int | None = None  # None: streaming
    n_sources: int = 0
    highpass: float = 0.0
    notch: float = 0.0
    exclude: tuple[int, ...] = ()

    def mask(self) -> np.ndarray:
        return np.bincount(np.array(self.exclude, int)).astype(bool).astype(np.float32)


class StageInputs(NamedTuple):
    rows: Value  # (samples, channels)
    steady: Value
    state: Value  # flat, and empty on a fresh start: see Graph.or_zeros
    channels: Value  # int64 [1]
    sources: Value  # int64 [1], never 0
    exclude: Value  # at most `sources` long: see Graph.padded


class Stage(Protocol):
    """A model, as the exporter sees it."""

    name: str
    samples_per_layer: int

    def kernel(self) -> dict[str, Any] | None:
        """The name, version and parameters of the C kernel that computes the same, if any."""

    def build(self, g: Graph, given: StageInputs, form: Form) -> list[Value]:
        """Add the nodes. Return y, removed, the next flat state, unmixing, mixing and status.

        With `form.layers` set, there are exactly that many layers' rows, and no control flow.
        """

    def reference(
        self, rows: Tensor, steady: Tensor, state: Tensor, sources: int, exclude: Tensor
    ) -> tuple[Tensor, ...]:
        """The same six results from PyTorch. `state` may be empty; `exclude` is full length."""


def assemble(stage: Stage, form: Form) -> onnx.ModelProto:
    """The whole cascade as one model."""
    g = Graph()
    samples = form.layers and form.layers * stage.samples_per_layer
    if form.channels:
        channels, split = g.constant([form.channels]), g.constant([FILTER_ROWS * form.channels])
    else:
        channels = g.Shape("x", start=1)
        split = g.Mul(channels, [FILTER_ROWS])
    rows, steady, filter_state = _filters(g, split, samples)
    sources = g.Gather(g.Concat(channels, "n_sources", axis=0), g.Sign("n_sources"))
    given = StageInputs(rows, steady, g.Slice("state", split, [END]), channels, sources, "exclude")
    y, removed, stage_state, *rest = stage.build(g, given, form)
    results = [y, g.Concat(filter_state, stage_state, axis=0), g.Sub(rows, removed), *rest]

    inputs, outputs = _signature(samples or "samples", form.channels or "channels")
    graph = g.finish(inputs, outputs, results)
    defaults: dict[str, np.ndarray] = {
        "n_sources": np.array([form.n_sources], np.int64),
        "filters": np.array([form.highpass, form.notch], np.float32),
        "exclude": form.mask(),
    }
    graph.initializer.extend(numpy_helper.from_array(v, name) for name, v in defaults.items())
    graph.name = stage.name
    model = as_model(graph)
    helper.set_model_props(model, {"suresep": json.dumps(describe(stage, form))})
    return model


def describe(stage: Stage, form: Form) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "model": stage.name,
        "form": "fixed" if form.layers else "streaming",
        "channels": form.channels,
        "layers": form.layers,
        "samples_per_layer": stage.samples_per_layer,
        "defaults": {
            "n_sources": form.n_sources,
            "filters": [form.highpass, form.notch],
            "exclude": list(form.exclude),
        },
        "usage": USAGE,
        "kernel": stage.kernel(),
    }


def _filters(g: Graph, size: Value, unroll: int | None) -> list[Value]:
    def on(g: Graph) -> list[Value]:
        return filtered(g, "x", g.or_zeros(g.Slice("state", [0], size), size), "filters", unroll)

    def off(g: Graph) -> list[Value]:
        return ["x", "x", g.ConstantOfShape(size)]

    wanted = g.Cast(g.ReduceMax("filters"), to=BOOL)
    if unroll is None:
        return g.branch(wanted, on, off)
    return [g.Where(wanted, a, b) for a, b in zip(on(g), off(g), strict=True)]


def _signature(samples: int | str, channels: int | str) -> list[list[onnx.ValueInfoProto]]:
    inputs: list[Entry] = [
        ("x", FLOAT, [samples, channels]),
        ("state", FLOAT, ["state_size"]),
        ("n_sources", INT64, [1]),
        ("filters", FLOAT, [2]),
        ("exclude", FLOAT, ["mask_size"]),
    ]
    outputs: list[Entry] = [
        ("y", FLOAT, [samples, "sources"]),
        ("next_state", FLOAT, ["next_state_size"]),
        ("cleaned", FLOAT, [samples, channels]),
        ("unmixing", FLOAT, ["sources", channels]),
        ("mixing", FLOAT, [channels, "sources"]),
        ("status", INT64, ["status_size"]),
    ]
    return [[helper.make_tensor_value_info(*entry) for entry in side] for side in (inputs, outputs)]
