"""Trace PyTorch functions on named tensors, and copy their nodes into a graph.

A size that is known only at run time is traced with a stand-in: an example length that no fixed
axis has. A run of `torch.where` on one condition of rank 0 becomes an If, which computes one side.
"""

import itertools
import logging
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import onnx
import onnx_ir as ir
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from suresep_export.onnx.fusion import fuse
from suresep_export.onnx.graph import OPSET, Graph, Node, Value, Values, ancestors

CHANNELS, SOURCES, ROWS = 137, 131, 151  # stand-ins, larger than any size that a model can fix

Tensors = dict[str, Tensor]
Lengths = Mapping[int, Value]  # the int64 [1] that each stand-in stands for
Shapes = dict[Value, tuple[int | str, ...]]


def named(*groups: Any) -> dict[str, Any]:
    """The fields of named tuples, as Kind.field."""
    return {f"{type(g).__name__}.{name}": v for g in groups for name, v in g._asdict().items()}


def fields(kind: Any, values: Mapping[str, Any]) -> Any:
    """The named tuple that `named` took apart."""
    return kind(*(values[f"{kind.__name__}.{name}"] for name in kind._fields))


class Part:
    """A traced function from named tensors to named tensors.

    Args:
        function: May use the parameters of `owner`.
        examples: Its argument.
        dynamic: The stand-ins among the examples' lengths.

    Attributes:
        made: An example of each tensor that the function made or changed.
    """

    def __init__(
        self,
        function: Callable[[Tensors], Tensors],
        examples: Tensors,
        dynamic: Collection[int],
        owner: nn.Module | None = None,
    ) -> None:
        with torch.no_grad():
            self.made = {
                k: v for k, v in function({**examples}).items() if v is not examples.get(k)
            }

        def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
            results = function(dict(zip(examples, tensors, strict=True)))
            return tuple(results[name] for name in self.made)

        self._graph = graph = _traced(_Module(flat, owner), [*examples.values()], dynamic)
        self._constants = {t.name: numpy_helper.to_array(t) for t in graph.initializer}
        self._inputs = {value.name: name for value, name in zip(graph.input, examples, strict=True)}
        self._shapes = _shapes(graph) | {name: a.shape for name, a in self._constants.items()}
        self._stand_ins = {
            symbol: length
            for value, name in self._inputs.items()
            for symbol, length in zip(self._shapes[value], examples[name].shape, strict=True)
        }
        self._choices = _choices(graph, self._shapes)

    def __call__(self, g: Graph, values: Values, lengths: Lengths) -> Values:
        """`values` and what the part makes of them. Inputs that it never reads may be left out."""
        known = {"": ""} | {name: g.constant(array) for name, array in self._constants.items()}
        known |= {own: values[name] for own, name in self._inputs.items() if name in values}
        choices = {} if g.unrolled else self._choices

        def copy(g: Graph, nodes: Sequence[Node], results: Sequence[Value]) -> list[Value]:
            deferred = {v for n in nodes if (c := choices.get(n.output[0])) for v in c.deferred()}
            for node in (node for node in nodes if node.output[0] not in deferred):
                if choice := choices.get(node.output[0]):
                    then, otherwise = (lambda g, side=side: copy(g, *side) for side in choice.sides)
                    made = g.branch(known[choice.condition], then, otherwise, seldom=True)
                    known.update(zip(choice.results, made, strict=True))
                else:
                    made = self._copied(g, node, [known[name] for name in node.input], lengths)
                    known.update(zip(node.output, made, strict=True))
            return [known[name] for name in results]

        made = copy(g, self._graph.node, [output.name for output in self._graph.output])
        return values | dict(zip(self.made, made, strict=True))

    def _copied(self, g: Graph, node: Node, operands: list[Value], lengths: Lengths) -> list[Value]:
        if node.op_type == "Inverse":  # not ONNX's: a cell writes it with torch.onnx.ops.symbolic
            return [_inverse(g, *operands)]
        if node.op_type not in ("Shape", "Reshape") or node.input[0] not in self._shapes:
            return g.copy(node, operands)
        shape = self._shapes[node.input[0]]
        if node.op_type == "Reshape":
            return (
                operands[:1]
                if shape == self._shapes.get(node.output[0])
                else g.copy(node, operands)
            )
        # A length that is taken from the stream's sizes can leave a loop.
        span = {attribute.name: attribute.i for attribute in node.attribute}
        match shape[span.get("start") : span.get("end")]:
            case (symbol,) if self._stand_ins.get(symbol) in lengths:
                return [lengths[self._stand_ins[symbol]]]
        return g.copy(node, operands)


def _inverse(g: Graph, matrix: Value) -> Value:
    """Of a positive definite matrix, by sweeping each pivot k: M <- M - u u' / M_kk, u = M_k - e_k.

    That leaves 2 I less the inverse.
    """
    identity, size = g.EyeLike(matrix), g.Shape(matrix, end=1)

    def sweep(g: Graph, pivot: Value, swept: Value) -> list[Value]:
        row, following = g.Gather(swept, pivot), g.Add(pivot, [1])
        u = g.Sub(row, g.Gather(identity, pivot))
        scaled = g.Div(u, g.Gather(row, pivot, axis=1))
        swept = g.Gemm(u, scaled, swept, alpha=-1.0, transA=1)
        return [g.Squeeze(g.Less(following, size)), following, swept]

    return g.Sub(g.Add(identity, identity), g.loop(sweep, [g.constant([0]), matrix])[1])


class _Choice(NamedTuple):
    condition: Value
    results: list[Value]
    sides: list[tuple[list[Node], list[Value]]]  # the nodes that only it needs, and what it gives

    def deferred(self) -> list[Value]:
        """The first outputs of the nodes that the If stands for, but for the last Where's."""
        return self.results[:-1] + [node.output[0] for nodes, _ in self.sides for node in nodes]


def _choices(graph: onnx.GraphProto, shapes: Shapes) -> dict[Value, _Choice]:
    """Each choice, by its last result. One may lie inside a side of another."""
    reshaped = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "Reshape"}

    def condition_of(node: Node) -> Value | None:
        if node.op_type != "Where" or shapes.get(node.input[0]) != ():
            return None
        # An If cannot broadcast one side to the shape of the other.
        first, second = ([n == 1 for n in shapes.get(side, ())] for side in node.input[1:])
        return node.input[0] if first == second else None

    found: dict[Value, _Choice] = {}
    for condition, run in itertools.groupby(graph.node, condition_of):
        wheres = list(run)
        results = [where.output[0] for where in wheres]
        given = [[where.input[side] for where in wheres if condition] for side in (1, 2)]
        if condition is None or not set(results).isdisjoint(given[0] + given[1]):
            continue
        rest = [node for node in graph.node if node.output[0] not in results]
        always, sides = [condition, *(output.name for output in graph.output)], []
        for own, other in (given, given[::-1]):
            shared = {node.output[0] for node in ancestors(rest, always + other)}
            for earlier in reversed(found.values()):  # one If gives all of its results at once
                if not shared.isdisjoint(earlier.results):
                    shared |= {node.output[0] for node in ancestors(rest, earlier.results)}
            sides.append(([n for n in ancestors(rest, own) if n.output[0] not in shared], own))
        # An If takes one element in any shape, so the condition need not be made a scalar.
        found[results[-1]] = _Choice(reshaped.get(condition, condition), results, sides)
    return found


def _shapes(graph: onnx.GraphProto) -> Shapes:
    """Those that are known. A length that is not has a name."""
    return {
        value.name: tuple(
            dim.dim_value or dim.dim_param or f"{value.name}[{axis}]"
            for axis, dim in enumerate(value.type.tensor_type.shape.dim)
        )
        for value in (*graph.input, *graph.value_info, *graph.output)
        if value.type.tensor_type.HasField("shape")
    }


class _Module(nn.Module):
    def __init__(
        self, function: Callable[..., tuple[Tensor, ...]], owner: nn.Module | None
    ) -> None:
        super().__init__()
        self.function, self.owner = function, owner

    def forward(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        return self.function(*arguments)


def _traced(module: _Module, examples: list[Tensor], dynamic: Collection[int]) -> onnx.GraphProto:
    shapes = tuple(
        {axis: torch.export.Dim.DYNAMIC for axis, size in enumerate(e.shape) if size in dynamic}
        for e in examples
    )
    with _quiet(), torch.no_grad():
        program = torch.onnx.export(
            module.eval(),
            tuple(example.clone() for example in examples),  # aliases would be merged
            dynamic_shapes=(shapes,) if any(shapes) else None,
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    fuse(program.model)
    return ir.to_proto(program.model.graph)


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter logs notes on itself. Verification is what judges its result."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
