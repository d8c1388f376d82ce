"""The stage of the default model: a traced cell, run whenever its state says an update is due.

It mirrors suresep_train.cells.block.stream. A call that reaches no further than the next update
runs in few nodes.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from suresep_export.firmware.c_header import parameters
from suresep_export.form import Form
from suresep_export.onnx import driver
from suresep_export.onnx.block_header import FALLBACK_SCALARS, c_header
from suresep_export.onnx.graph import BOOL, END, FLOAT, INT64, Body, Graph, Value, Values
from suresep_export.onnx.layout import Layout
from suresep_export.onnx.parts import CHANNELS, SOURCES, Part, Tensors
from suresep_export.onnx.stage import Given, MatrixStage, Results
from suresep_train.cells.block import stream
from suresep_train.cells.block.cell import VERSION, BlockCell
from suresep_train.cells.block.constants import BLOCK, MAX_SAMPLE, MISSING, ROWS, WINDOW
from suresep_train.cells.block.state import (
    Fallback,
    Geometry,
    Pending,
    State,
    geometry,
    pack,
    pending_shapes,
    shapes,
    state_size,
)
from suresep_train.cells.block.steady import add_window
from suresep_train.cells.block.stream import COUNTERS, DIGIT

__all__ = ["BlockStage", "c_header"]

SNAPSHOT = state_size(CHANNELS, SOURCES)  # the stand-in for a packed state's length
STATE = dict(shapes(CHANNELS, SOURCES))
PENDING = dict(pending_shapes(CHANNELS, SOURCES))
CELL = STATE | dict.fromkeys(FALLBACK_SCALARS, (1, 1)) | {"snapshot": (SNAPSHOT,)} | PENDING
# The first fields of the cell's state, which are all that outputs need.
HEAD = {
    "hop": (1,),
    "stride": (1,),
    "unmixing": (SOURCES, CHANNELS),
    "mixing": (CHANNELS, SOURCES),
    "flags": (2,),  # converged and changed
    "bad": (CHANNELS,),
    "offset": (CHANNELS,),
    "peak": (1,),
}


class BlockStage(MatrixStage):
    name = "default"
    samples_per_layer = BLOCK

    def __init__(self, cell: BlockCell) -> None:
        self.cell = cell

    def kernel(self) -> dict[str, Any] | None:
        values = parameters(self.cell.config.constants, self.cell.state_dict())
        return {"name": "block", "version": VERSION, "parameters": values}

    def reference(self, given: Given[Tensor]) -> Results:
        y, removed, state, unmixing, mixing, status, offset = stream.run(
            self.cell, given.rows, given.steady, given.state, int(given.sources), given.exclude
        )
        return Results(y, state, status, unmixing, mixing, offset, removed)

    def readout(self, g: Graph, given: Given[Value]) -> Results:
        call = Call(g, self, given)
        size = call.head_layout.size(g)
        stored = g.padded(g.Slice(given.state, call.cell_start, g.Add(call.cell_start, size)), size)
        return call.results(g, "", "", "", call.initial_if_fresh(g, stored, size), call.skipped(g))

    def shortcut(self, g: Graph, given: Given[Value]) -> tuple[Value, Body]:
        call = Call(g, self, given)
        after, due, in_range = call.progress(g)
        return g.And(g.Less(after, due), in_range), lambda g: call.brief(g, after)

    def build(self, g: Graph, given: Given[Value], form: Form) -> Results:
        call = Call(g, self, given)
        after, due, in_range = call.progress(g)
        ends_on_update = g.And(g.Equal(after, due), in_range)
        return Results(
            *g.shortcut(ends_on_update, lambda g: call.brief(g, None), lambda g: call.full(g, form))
        )

    @cached_property
    def update(self) -> Part:
        return self._traced(lambda *arguments: {"cell": self.cell(*arguments)})

    @cached_property
    def add_window(self) -> Part:
        def summed(rows: Tensor, s: State, _: Fallback, sums: Pending, dims: Geometry) -> Tensors:
            k = self.cell.config.constants
            steady, sums = add_window(self.cell.score, rows, s, sums, dims, k)
            return {"steady": steady.float(), "pending": pack(sums)}

        return self._traced(summed)

    def _traced(self, function: Callable[..., Tensors]) -> Part:
        """`function` takes the arguments of the cell."""

        def by_name(t: Tensors) -> Tensors:
            groups = (
                kind(*map(t.__getitem__, kind._fields)) for kind in (State, Fallback, Pending)
            )
            return function(t["window"], *groups, geometry(*t["mixing"].shape))

        layout = {"window": (ROWS, CHANNELS)} | CELL
        examples = {name: torch.zeros(shape) for name, shape in layout.items()}
        return Part(by_name, examples, [CHANNELS, SOURCES, SNAPSHOT], self.cell)


class Call:
    """The nodes of one call. The driver's state is the `window`, `since` and the flat `cell`."""

    columns: Value  # the rows, transposed, with NaN where missing
    training_rows: Value  # the rows to learn from, with MISSING where missing

    def __init__(self, g: Graph, stage: BlockStage, given: Given[Value]) -> None:
        self.stage, self.given = stage, given
        self.lengths = {CHANNELS: given.channels, SOURCES: given.sources}
        self.head_layout = Layout(HEAD, self.lengths)
        self.window_size = g.Mul(given.channels, [ROWS])
        self.cell_start = g.Add(self.window_size, [COUNTERS])

    def progress(self, g: Graph) -> tuple[Value, Value, Value]:
        """`since` after this call, `since` at the next update, and whether no sample is odd."""
        since, _, hop, stride = self._counters(g)
        after = g.Add(since, g.Cast(g.Shape(self.given.rows, end=1), to=FLOAT))
        in_range = g.Less(g.ReduceL1(self.given.rows, keepdims=0), MAX_SAMPLE)
        return after, g.Mul(hop, stride), in_range

    def skipped(self, g: Graph) -> Value:
        return g.ReduceSum(g.Mul(g.Cast(self._counters(g)[1], to=INT64), [1, DIGIT]))

    def brief(self, g: Graph, after: Value | None) -> Results:
        """A call in which every sample is in range, and none lies past an update.

        `after` is `since` afterwards, or None if the call ends on the update.
        """
        given, (since, digits, *_) = self.given, self._counters(g)
        cell = g.Slice(given.state, self.cell_start, [END])
        head = self._head(g, cell)
        y, removed = self._separated(g, g.Transpose(given.rows), head, finite=True)

        stride, since = (g.Cast(value, to=INT64) for value in (head["stride"], since))
        picked = g.Slice(given.steady, _first_pick(g, since, stride), [END], [0], stride)
        training_rows = g.Reshape(g.Clip(picked, -MAX_SAMPLE, MAX_SAMPLE), [-1])
        window = [g.Slice(given.state, g.Shape(training_rows), self.window_size), training_rows]
        if after is None:
            rows = g.Reshape(g.Concat(*window, axis=0), [ROWS, -1])
            cell = self.update(g, {"window": rows, "cell": cell})["cell"]
        state = g.Concat(*window, after or [0.0], digits, cell, axis=0)
        return self.results(g, y, removed, state, cell, self.skipped(g))

    def full(self, g: Graph, form: Form) -> Results:
        given, size = self.given, self._layout(g).size(g)
        rows, self.training_rows = g.shortcut(
            self.progress(g)[2],
            lambda g: [given.rows, g.Clip(given.steady, -MAX_SAMPLE, MAX_SAMPLE)],
            lambda g: [
                g.bounded(given.rows, MAX_SAMPLE, math.nan),
                g.bounded(given.steady, MAX_SAMPLE, MISSING),
            ],
        )
        self.columns = g.Transpose(rows)
        flat = g.or_zeros(given.state, g.Add(self.cell_start, size))
        window, cell = g.Slice(flat, [0], self.window_size), g.Slice(flat, self.cell_start, [END])
        state = {
            "window": g.Reshape(window, [ROWS, -1]),
            "since": g.Cast(self._counters(g)[0], to=INT64),
            "cell": self.initial_if_fresh(g, cell, size),
        }
        if form.layers:
            (y, removed), state = driver.unrolled(g, self, state, BLOCK * form.layers, BLOCK)
        else:
            n = g.Shape(given.rows, end=1)
            (y, removed), state = driver.streamed(g, self, state, n, g.Min(n, [WINDOW]))

        lost = g.ReduceSum(g.Cast(g.IsNaN(g.Gather(y, 0, axis=1)), to=INT64))
        skipped = g.Add(self.skipped(g), lost)
        digits = g.Mod(skipped, [DIGIT]), g.Div(skipped, [DIGIT])
        counters = g.Cast(g.Concat(state["since"], *digits, axis=0), to=FLOAT)
        flat = g.Concat(g.Reshape(state["window"], [-1]), counters, state["cell"], axis=0)
        return self.results(g, y, removed, flat, state["cell"], skipped)

    def left(self, g: Graph, state: Values) -> Value:
        head = self._head(g, state["cell"])
        return g.Sub(g.Mul(g.Cast(head["hop"], to=INT64), _stride(g, head)), state["since"])

    def emit(self, g: Graph, state: Values, start: Value, end: Value) -> driver.Emitted:
        """Separate the rows, and push one in every `stride` into the window."""
        head, since = self._head(g, state["cell"]), state["since"]
        stride, after = _stride(g, head), g.Add(since, g.Sub(end, start))
        first = g.Add(start, _first_pick(g, since, stride))
        if g.unrolled:  # no shape may depend on a value
            places = g.Add(list(range(ROWS)), g.Sub(g.Div(after, stride), g.Div(since, stride)))
            picks = g.Add(g.Mul(g.Sub(places, [ROWS]), stride), g.Add(first, [ROWS]))
            places = g.Where(g.Less(places, [ROWS]), places, picks)
            window = g.Gather(g.Concat(state["window"], self.training_rows, axis=0), places)
        else:
            picked = g.Slice(self.training_rows, first, end, [0], stride)
            window = g.Slice(g.Concat(state["window"], picked, axis=0), [-ROWS], [END])
        outputs = self._separated(g, g.Slice(self.columns, start, end, [1]), head)
        return outputs, state | {"window": window, "since": after}

    def update(self, g: Graph, state: Values) -> Values:
        """Only sum a steady window, and run the whole cell on any other."""
        layout, cell = self._layout(g), state["cell"]

        def run(g: Graph, part: Part) -> Values:
            return part(g, state | layout.split(g, cell), layout.lengths)

        def summed(g: Graph) -> list[Value]:
            made = run(g, self.stage.add_window)
            kept = g.Slice(cell, [0], g.Neg(g.Shape(made["pending"])))
            return [g.Reshape(made["steady"], [1]), g.Concat(kept, made["pending"], axis=0)]

        allowed = g.GreaterOrEqual(g.Gather(cell, [-1]), float(WINDOW))
        steady, with_window = g.branch(allowed, summed, lambda g: [g.constant([0.0]), cell])
        (after,) = g.branch(
            g.Cast(steady, to=BOOL),
            lambda g: [with_window],
            lambda g: [run(g, self.stage.update)["cell"]],
        )
        return {"since": g.constant([0]), "cell": after}

    def initial_if_fresh(self, g: Graph, flat: Value, size: Value) -> Value:
        """The first `size` numbers of the cell's state. A fresh one passes the channels through."""
        both = (self.head_layout.shape(g, name) for name in ("unmixing", "mixing"))
        matrices = (g.Reshape(g.EyeLike(g.ConstantOfShape(shape)), [-1]) for shape in both)
        first = g.padded(g.Concat([float(BLOCK), 1.0], *matrices, axis=0), size)
        return g.Where(g.Equal(g.Gather(flat, [0]), 0.0), first, flat)

    def results(
        self, g: Graph, y: Value, removed: Value, state: Value, cell: Value, skipped: Value
    ) -> Results:
        head = self._head(g, cell)
        flags, bad = (g.Cast(head[name], to=INT64) for name in ("flags", "bad"))
        status = g.Concat(flags, skipped, bad, axis=0)
        return Results(y, state, status, head["unmixing"], head["mixing"], head["offset"], removed)

    def _separated(
        self, g: Graph, columns: Value, head: Values, finite: bool = False
    ) -> list[Value]:
        """y, and the excluded sources' part of the rows. A NaN in a good channel fills its row.

        The rows come as columns, along which onnxruntime broadcasts faster.
        """
        offset, bad = (g.Reshape(head[name], [-1, 1]) for name in ("offset", "bad"))
        centred = g.Sub(columns, offset)
        if finite:
            centred = g.Mul(centred, g.Sub(1.0, bad))
        else:
            centred = g.Where(g.Cast(bad, to=BOOL), 0.0, centred)
        size = g.Add(head["peak"], g.ReduceL2(centred, [0]))
        limit = g.Mul(size, self.stage.cell.config.constants.output_limit)
        y = g.Transpose(g.Max(g.Min(g.Gemm(head["unmixing"], centred), limit), g.Neg(limit)))
        return [y, g.Gemm(y, g.Mul(head["mixing"], self.given.exclude), transB=1)]

    def _counters(self, g: Graph) -> list[Value]:
        """`since`, the digits of the skipped rows, `hop` and `stride`. The state may be empty."""
        stored = g.Slice(self.given.state, self.window_size, g.Add(self.cell_start, [2]))
        return g.Split(g.padded(stored, [COUNTERS + 2]), [1, 2, 1, 1], outputs=4)

    def _head(self, g: Graph, cell: Value) -> Values:
        return self.head_layout.split(g, g.Slice(cell, [0], self.head_layout.size(g)))

    def _layout(self, g: Graph) -> Layout:
        return Layout(CELL, self.lengths | {SNAPSHOT: Layout(STATE, self.lengths).size(g)})


def _first_pick(g: Graph, since: Value, stride: Value) -> Value:
    """How many rows pass before the next one that enters the window."""
    return g.Mod(g.Sub([-1], since), stride)


def _stride(g: Graph, head: Values) -> Value:
    return g.Max(g.Cast(head["stride"], to=INT64), [1])
