"""The stage of rls, easi and the paper's networks: one traced cell, run once a sample."""

import copy
import math
from functools import reduce
from typing import Any

import onnx
import torch
from torch import Tensor

from suresep_export.graph import Graph, Value
from suresep_export.shell import Form, StageInputs
from suresep_export.trace import trace
from suresep_train.cells.sample import Cascade, SampleConfig
from suresep_train.cells.sample.config import NONLINEARITIES

KERNEL_VERSION = 1
# Stand-ins for the two sizes while tracing, larger than any that a model can fix.
CHANNELS, SOURCES = 137, 131


def kernel_parameters(config: SampleConfig) -> list[float]:
    """A classical layer's settings, in the order that csrc/sample/layers.h reads them."""
    names = [NONLINEARITIES.index(name) for name in config.nonlinearity]
    rates = [config.rate, config.boost, config.delay, config.initial_gain, config.memory]
    return [float(value) for value in (*rates, len(names), *names)]


class SampleStage:
    samples_per_layer = 1

    def __init__(self, cascade: Cascade, depth: int | None = None) -> None:
        """A cascade with parameters for each layer may be cut to its first `depth`."""
        self.cascade, self.name = copy.copy(cascade), cascade.config.name
        if depth and cascade.depth:
            self.cascade.depth = depth
        self._graphs: tuple[onnx.GraphProto, onnx.GraphProto] | None = None

    def kernel(self) -> dict[str, Any] | None:
        config = self.cascade.config
        if config.network:
            return None
        parameters = kernel_parameters(config)
        return {"name": config.recursion, "version": KERNEL_VERSION, "parameters": parameters}

    def build(self, g: Graph, given: StageInputs, form: Form) -> list[Value]:
        cell, summary = self._traced()
        parts = self._unpacked(g, given)
        exclude = g.padded(given.exclude, given.sources)

        def step(g: Graph, *values: Value) -> list[Value]:
            return g.inline(cell, exclude, *values)

        ranks = [len(output.type.tensor_type.shape.dim) for output in cell.output]
        *parts, y, removed = g.scan(step, parts, [given.rows, given.steady], ranks, form.layers)
        flat = g.Concat(*(g.Reshape(part, [-1]) for part in parts), axis=0)
        return [y, removed, flat, *g.inline(summary, *parts)]

    @torch.no_grad()
    def reference(
        self, rows: Tensor, steady: Tensor, state: Tensor, sources: int, exclude: Tensor
    ) -> tuple[Tensor, ...]:
        shapes = self.cascade.state_shapes(rows.shape[1], sources)
        sizes = [math.prod(shape) for shape in shapes.values()]
        flat = (state if len(state) else rows.new_zeros(sum(sizes))).split(sizes)
        parts = {name: part.view(shapes[name]) for name, part in zip(shapes, flat, strict=True)}
        outputs = []
        for row, still in zip(rows, steady, strict=True):
            *output, parts = self.cascade(row, still, parts, exclude)
            outputs.append(output)
        y, removed = (torch.stack(column) for column in zip(*outputs, strict=True))
        next_state = torch.cat([part.flatten() for part in parts.values()])
        return y, removed, next_state, *self.cascade.summary(parts)

    def _unpacked(self, g: Graph, given: StageInputs) -> list[Value]:
        lengths = {CHANNELS: given.channels, SOURCES: given.sources}
        shapes = [
            [lengths.get(length) or g.constant([length]) for length in shape]
            for shape in self.cascade.state_shapes(CHANNELS, SOURCES).values()
        ]
        sizes = g.Concat(*(reduce(g.Mul, shape) for shape in shapes), axis=0)
        parts = g.Split(g.or_zeros(given.state, g.ReduceSum(sizes)), sizes, outputs=len(shapes))
        return [
            g.Reshape(part, g.Concat(*shape, axis=0)) if len(shape) > 1 else part
            for part, shape in zip(parts, shapes, strict=True)
        ]

    def _traced(self) -> tuple[onnx.GraphProto, onnx.GraphProto]:
        if self._graphs:
            return self._graphs
        cascade = self.cascade
        channels, sources = cascade.config.channels or CHANNELS, cascade.config.sources or SOURCES
        shapes = cascade.state_shapes(channels, sources)

        def cell(exclude: Tensor, *values: Tensor) -> list[Tensor]:
            *parts, row, steady = values
            y, removed, state = cascade(row, steady, dict(zip(shapes, parts, strict=True)), exclude)
            return [*state.values(), y, removed]

        def summary(*parts: Tensor) -> list[Tensor]:
            return list(cascade.summary(dict(zip(shapes, parts, strict=True))))

        parts, row = [torch.zeros(shape) for shape in shapes.values()], torch.zeros(channels)
        dynamic = [size for size in (channels, sources) if size in (CHANNELS, SOURCES)]
        self._graphs = (
            trace(cell, [torch.zeros(sources), *parts, row, row], dynamic=dynamic, owner=cascade),
            trace(summary, parts, dynamic=dynamic),
        )
        return self._graphs
