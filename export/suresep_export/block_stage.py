"""The stage of the default model: a traced cell, run whenever its state says an update is due.

It mirrors suresep_train.cells.block.stream. A call in which no update falls runs few nodes.
"""

from functools import cached_property, reduce
from typing import Any, NamedTuple

import onnx
import torch
from torch import Tensor

from suresep_export.graph import BOOL, END, FLOAT, INT64, Graph, Value
from suresep_export.shell import Form, StageInputs
from suresep_export.trace import trace
from suresep_train.cells.block import stream
from suresep_train.cells.block.cell import VERSION, BlockCell
from suresep_train.cells.block.state import (
    BLOCK,
    LARGEST,
    MISSING,
    ROWS,
    WINDOW,
    Geometry,
    State,
    geometry,
    shapes,
)

# Stand-ins for the two sizes while tracing.
CHANNELS, SOURCES = 137, 131


class Readout(NamedTuple):
    """The fields of the cell's state that outputs need."""

    hop: Value
    unmixing: Value
    mixing: Value
    flags: Value  # converged and changed
    bad: Value
    offset: Value


class Layout:
    """Nodes that take the cell's flat state apart, for sizes known only at run time."""

    def __init__(self, g: Graph, channels: Value, sources: Value) -> None:
        self.channels, self.sources = channels, sources
        self.wide = g.Concat(sources, channels, axis=0)
        self.tall = g.Concat(channels, sources, axis=0)
        area = g.Mul(channels, sources)
        self.head_sizes = [1], area, area, [2], channels, channels
        self.head = g.Concat(*self.head_sizes, axis=0)
        self.head_size = g.ReduceSum(self.head)

    def sizes(self, g: Graph) -> Value:
        lengths = {CHANNELS: self.channels, SOURCES: self.sources}
        sizes = []
        for shape in shapes(CHANNELS, SOURCES).values():
            fixed = torch.Size(length for length in shape if length not in lengths).numel()
            free = [lengths[length] for length in shape if length in lengths]
            sizes.append(reduce(g.Mul, free + [[fixed]] * (fixed > 1 or not free)))
        return g.Concat(*sizes, axis=0)

    def fields(self, g: Graph, flat: Value, sizes: Value) -> list[Value]:
        layout = shapes(CHANNELS, SOURCES).values()
        square = g.Concat(self.sources, self.sources, axis=0)
        known = {
            (SOURCES, CHANNELS): self.wide,
            (CHANNELS, SOURCES): self.tall,
            (SOURCES, SOURCES): square,
            (SOURCES, SOURCES, 2): g.Concat(square, [2], axis=0),
        }
        return [
            g.Reshape(part, known.get(shape) or [-1 if n >= SOURCES else n for n in shape])
            for part, shape in zip(g.Split(flat, sizes, outputs=len(layout)), layout, strict=True)
        ]

    def readout(self, g: Graph, flat: Value) -> Readout:
        hop, unmixing, mixing, *rest = g.Split(
            g.Slice(flat, [0], self.head_size), self.head, outputs=6
        )
        return Readout(hop, g.Reshape(unmixing, self.wide), g.Reshape(mixing, self.tall), *rest)


def separated(
    g: Graph, rows: Value, readout: Readout, exclude: Value, finite: bool = False
) -> list[Value]:
    """y, and the excluded sources' part of the rows. A NaN in a good channel fills its row."""
    centred = g.Sub(rows, readout.offset)
    if finite:
        centred = g.Mul(centred, g.Sub(1.0, readout.bad))
    else:
        centred = g.Where(g.Cast(readout.bad, to=BOOL), 0.0, centred)
    y = g.Gemm(centred, readout.unmixing, transB=1)
    return [y, g.Gemm(y, g.Mul(readout.mixing, exclude), transB=1)]


class BlockStage:
    name = "default"
    samples_per_layer = BLOCK

    def __init__(self, cell: BlockCell) -> None:
        self.cell = cell

    def kernel(self) -> dict[str, Any] | None:
        weights = torch.cat([tensor.flatten() for tensor in self.cell.state_dict().values()])
        return {"name": "block", "version": VERSION, "parameters": weights.tolist()}

    def reference(
        self, rows: Tensor, steady: Tensor, state: Tensor, sources: int, exclude: Tensor
    ) -> tuple[Tensor, ...]:
        return stream.run(self.cell, rows, steady, state, sources, exclude)

    def build(self, g: Graph, given: StageInputs, form: Form) -> list[Value]:
        kept = g.Mul(given.channels, [ROWS])
        if form.layers:
            return self._in_full(g, given, form, kept)
        counters = g.Slice(given.state, kept, g.Add(kept, [stream.COUNTERS + 1]))
        counters = g.Concat(counters, [0.0] * (stream.COUNTERS + 1), axis=0)  # it may be empty
        after = g.Add(g.Gather(counters, [0]), g.Cast(g.Shape(given.rows, end=1), to=FLOAT))
        hop = g.Gather(counters, [stream.COUNTERS])
        in_range = g.Less(g.ReduceL1(given.rows, keepdims=0), LARGEST)

        def otherwise(g: Graph) -> list[Value]:
            return g.branch(
                g.And(g.Equal(after, hop), in_range),
                lambda g: self._in_brief(g, given, kept, None),
                lambda g: self._in_full(g, given, form, kept),
            )

        usual = g.And(g.Less(after, hop), in_range)
        return g.branch(usual, lambda g: self._in_brief(g, given, kept, after), otherwise)

    def _in_brief(
        self, g: Graph, given: StageInputs, kept: Value, since: Value | None
    ) -> list[Value]:
        """A short call in few nodes: every sample is in range, and none lies past an update.

        `since` is the hop's progress afterwards, or None if the call ends on the update.
        """
        layout = Layout(g, given.channels, given.sources)
        lessons = g.Reshape(g.Clip(given.steady, -LARGEST, LARGEST), [-1])
        new = g.Shape(lessons)
        sizes = g.Concat(new, g.Sub(kept, new), [1, 1, 1], *layout.head_sizes, axis=0)
        front = g.Slice(given.state, [0], g.ReduceSum(sizes))
        _, history, _, low, high, hop, unmixing, mixing, *rest = g.Split(front, sizes, outputs=11)
        last = Readout(hop, g.Reshape(unmixing, layout.wide), g.Reshape(mixing, layout.tall), *rest)
        exclude = g.padded(given.exclude, given.sources)
        y, removed = separated(g, given.rows, last, exclude, finite=True)

        flat = g.Slice(given.state, g.Add(kept, [stream.COUNTERS]), [END])
        if since is None:
            window = g.Reshape(g.Concat(history, lessons, axis=0), [ROWS, -1])
            constants = g.inline(self.graphs[0], g.ConstantOfShape(layout.wide))
            fields = layout.fields(g, flat, layout.sizes(g))
            (flat,) = g.inline(self.graphs[1], window, *fields, *constants, lazy=True)
            last = layout.readout(g, flat)
        state = g.Concat(history, lessons, since or [0.0], low, high, flat, axis=0)
        flags, low, high, bad = (g.Cast(v, to=INT64) for v in (last.flags, low, high, last.bad))
        status = g.Concat(flags, g.Add(low, g.Mul(high, [stream.DIGIT])), bad, axis=0)
        return [y, removed, state, last.unmixing, last.mixing, status]

    def _in_full(self, g: Graph, given: StageInputs, form: Form, kept: Value) -> list[Value]:
        layout = Layout(g, given.channels, given.sources)
        cut = g.Add(kept, [stream.COUNTERS])
        front = g.padded(g.Slice(given.state, [0], cut), cut)
        history, since, digits = g.Split(front, g.Concat(kept, [1, 2], axis=0), outputs=3)
        flat, since = g.Slice(given.state, cut, [END]), g.Cast(since, to=INT64)

        # x - x is NaN for infinities too, and Clip need not keep a NaN.
        rows = g.Add(g.Clip(given.rows, -LARGEST, LARGEST), g.Sub(given.rows, given.rows))
        finite = g.Equal(g.Sub(given.steady, given.steady), 0.0)
        lessons = g.Where(finite, g.Clip(given.steady, -LARGEST, LARGEST), MISSING)
        buffer = g.Concat(history, g.Reshape(lessons, [-1]), axis=0)
        call = Call(self, layout, rows, buffer, g.padded(given.exclude, given.sources))
        if form.layers:
            y, removed, flat, since = call.unrolled(g, flat, since, form.layers)
        else:
            y, removed, flat, since = call.streamed(g, flat, since)

        lost = g.ReduceSum(g.Cast(g.IsNaN(g.Gather(y, 0, axis=1)), to=INT64))
        skipped = g.Add(g.ReduceSum(g.Mul(g.Cast(digits, to=INT64), [1, stream.DIGIT])), lost)
        counters = g.Concat(
            since, g.Mod(skipped, [stream.DIGIT]), g.Div(skipped, [stream.DIGIT]), axis=0
        )
        history = g.Slice(buffer, g.Neg(kept), [END])
        state = g.Concat(history, g.Cast(counters, to=FLOAT), flat, axis=0)
        last = layout.readout(g, flat)
        flags, bad = g.Cast(last.flags, to=INT64), g.Cast(last.bad, to=INT64)
        return [
            y,
            removed,
            state,
            last.unmixing,
            last.mixing,
            g.Concat(flags, skipped, bad, axis=0),
        ]

    @cached_property
    def graphs(self) -> tuple[onnx.GraphProto, onnx.GraphProto]:
        """The traced geometry and cell."""
        shape = geometry(CHANNELS, SOURCES)
        fields = [torch.zeros(size) for size in shapes(CHANNELS, SOURCES).values()]

        def constants(like: Tensor) -> Geometry:
            return geometry(like.shape[1], like.shape[0])

        def update(window: Tensor, *parts: Tensor) -> list[Tensor]:
            return [
                self.cell(window, State(*parts[: len(fields)]), Geometry(*parts[len(fields) :]))
            ]

        examples, dynamic = [torch.zeros(ROWS, CHANNELS), *fields, *shape], [CHANNELS, SOURCES]
        return (
            trace(constants, [shape.seed], dynamic=dynamic),
            trace(update, examples, dynamic=dynamic, owner=self.cell),
        )


class Call(NamedTuple):
    """One call's values. Both forms return y, removed, the cell's state and the hop's progress."""

    stage: BlockStage
    layout: Layout
    rows: Value  # NaN where missing
    buffer: Value  # flat: the last window, then this call's rows to learn from
    exclude: Value

    def streamed(self, g: Graph, flat: Value, since: Value) -> list[Value]:
        n = g.Shape(self.rows, end=1)
        after = g.Add(since, n)
        hop = g.Cast(g.padded(g.Slice(flat, [0], [1]), [1]), to=INT64)

        def between_updates(g: Graph) -> list[Value]:
            return [
                *separated(g, self.rows, self.layout.readout(g, flat), self.exclude),
                flat,
                after,
            ]

        return g.branch(
            g.Less(after, hop), between_updates, lambda g: self._looped(g, flat, since, n)
        )

    def unrolled(self, g: Graph, flat: Value, since: Value, layers: int) -> list[Value]:
        flat, sizes, constants = self._begun(g, flat, lazy=False)
        outputs = []
        for end in range(BLOCK, BLOCK * layers + 1, BLOCK):
            readout = self.layout.readout(g, flat)
            rows = g.Slice(self.rows, [end - BLOCK], [end])
            outputs.append(separated(g, rows, readout, self.exclude))
            since = g.Add(since, [BLOCK])
            waiting = g.Less(since, g.Cast(readout.hop, to=INT64))
            flat = g.Where(
                waiting, flat, self._updated(g, flat, [end], sizes, constants, lazy=False)
            )
            since = g.Where(waiting, since, [0])
        return [*(g.Concat(*parts, axis=0) for parts in zip(*outputs, strict=True)), flat, since]

    def _looped(self, g: Graph, flat: Value, since: Value, n: Value) -> list[Value]:
        """Each turn separates one hop, padded to the longest, then updates if the hop is whole."""
        flat, sizes, constants = self._begun(g, flat)
        padded = g.Pad(self.rows, [0, 0, WINDOW, 0])

        def turn(g: Graph, flat: Value, start: Value, since: Value) -> list[Value]:
            readout = self.layout.readout(g, flat)
            left = g.Sub(g.Cast(readout.hop, to=INT64), since)
            # Max: no damaged state can stall the loop.
            length = g.Min(g.Max(left, [1]), g.Sub(n, start))
            end = g.Add(start, length)
            flat, since = g.branch(
                g.Less(length, left),
                lambda g: [flat, g.Add(since, length)],
                lambda g: [self._updated(g, flat, end, sizes, constants), g.constant([0])],
            )
            rows = g.Slice(padded, start, g.Add(start, [WINDOW]))
            wanted = g.Less(list(range(WINDOW)), length)
            outputs = separated(g, rows, readout, self.exclude)
            return [g.Squeeze(g.Less(end, n)), flat, end, since, wanted, *outputs]

        flat, _, since, wanted, *outputs = g.loop(
            turn, g.constant(True), [flat, g.constant([0]), since]
        )
        wanted = g.Reshape(g.NonZero(g.Reshape(wanted, [-1])), [-1])
        return [*(g.Gather(g.Flatten(part, axis=2), wanted) for part in outputs), flat, since]

    def _begun(self, g: Graph, flat: Value, lazy: bool = True) -> tuple[Value, Value, list[Value]]:
        """The cell's state, passing channels through if fresh; its fields' sizes; the geometry."""
        sizes = self.layout.sizes(g)
        total = g.ReduceSum(sizes)
        constants = g.inline(self.stage.graphs[0], g.ConstantOfShape(self.layout.wide))
        through = constants[Geometry._fields.index("through")]
        flat = g.or_zeros(flat, total)
        fresh = g.Equal(g.Gather(flat, [0]), 0.0)

        def first(g: Graph) -> list[Value]:
            matrices = (g.Reshape(matrix, [-1]) for matrix in (through, g.Transpose(through)))
            return [g.padded(g.Concat([float(BLOCK)], *matrices, axis=0), total)]

        if lazy:
            return g.branch(fresh, first, lambda g: [flat])[0], sizes, constants
        return g.Where(fresh, *first(g), flat), sizes, constants

    def _updated(
        self,
        g: Graph,
        flat: Value,
        end: Any,
        sizes: Value,
        constants: list[Value],
        lazy: bool = True,
    ) -> Value:
        first, last = (g.Mul(row, self.layout.channels) for row in (end, g.Add(end, [ROWS])))
        window = g.Reshape(g.Slice(self.buffer, first, last), [ROWS, -1])
        fields = self.layout.fields(g, flat, sizes)
        return g.inline(self.stage.graphs[1], window, *fields, *constants, lazy=lazy)[0]
