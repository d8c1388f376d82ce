"""Rewrite a traced graph with fewer nodes. A small cell's time on onnxruntime is its node count."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

Node = onnx.NodeProto
SMALLEST_SAVING = 8  # nodes that an If must be able to skip, to be worth its own cost


class Index:
    """Who makes each value, who uses it, and what is known of it."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph = graph
        self.makers = {output: node for node in graph.node for output in node.output}
        self.uses = Counter(name for node in graph.node for name in node.input)
        self.uses.update(output.name for output in graph.output)
        self.constants = {t.name: numpy_helper.to_array(t) for t in graph.initializer}
        self.shapes: dict[str, tuple[int | str, ...]] = {
            name: array.shape for name, array in self.constants.items()
        }
        for value in (*graph.input, *graph.value_info, *graph.output):
            if value.type.tensor_type.HasField("shape"):
                dims = value.type.tensor_type.shape.dim
                self.shapes[value.name] = tuple(
                    d.dim_value or d.dim_param or f"{value.name}[{axis}]"
                    for axis, d in enumerate(dims)
                )

    def made_by(self, name: str, operator: str, alone: bool = True) -> Node | None:
        """The node of this kind that makes `name`, if `alone` then for a single user."""
        node = self.makers.get(name)
        fits = node and node.op_type == operator and (self.uses[name] == 1 or not alone)
        return node if fits else None

    def number(self, name: str) -> float | None:
        array = self.constants.get(name)
        return None if array is None or array.ndim else float(array)

    def unscaled(self, name: str, alone: bool = True) -> tuple[str, float]:
        """`name` as another value times a number."""
        node = self.made_by(name, "Mul", alone)
        factor = self.number(node.input[1]) if node else None
        return (node.input[0], factor) if node and factor else (name, 1.0)

    def add_constant(self, name: str, array: np.ndarray) -> str:
        self.graph.initializer.append(numpy_helper.from_array(array, name))
        return name


def _softsign(node: Node, known: Index) -> Node | None:
    total = node.op_type == "Div" and known.made_by(node.input[1], "Add")
    size = total and known.number(total.input[1]) == 1 and known.made_by(total.input[0], "Abs")
    if size and size.input[0] == node.input[0]:
        return helper.make_node("Softsign", node.input[:1], node.output)
    return None


def _square(node: Node, known: Index) -> Node | None:
    if node.op_type == "Pow" and known.number(node.input[1]) == 2:
        return helper.make_node("Mul", [node.input[0]] * 2, node.output)
    return None


def _norm(node: Node, known: Index) -> Node | None:
    """A sum of magnitudes or of squares, as one reduction."""
    if node.op_type != "ReduceSum":
        return None
    size, square = (known.made_by(node.input[0], operator) for operator in ("Abs", "Mul"))
    inner = size or (square if square and square.input[0] == square.input[1] else None)
    if not inner:
        return None
    operator = "ReduceL1" if size else "ReduceSumSquare"
    fused = helper.make_node(operator, [inner.input[0], *node.input[1:]], node.output)
    fused.attribute.extend(node.attribute)
    return fused


def _quotient(node: Node, known: Index) -> Node | None:
    inverse = node.op_type == "Mul" and known.made_by(node.input[0], "Reciprocal")
    if inverse and known.number(node.input[1]):
        return helper.make_node("Div", [node.input[1], inverse.input[0]], node.output)
    return None


def _gemm(node: Node, known: Index) -> Node | None:
    """β C ± α A B, where A or B may be transposed."""
    if node.op_type not in ("Add", "Sub"):
        return None
    for side in (1, 0):
        name, alpha = known.unscaled(node.input[side])
        product, shape = known.made_by(name, "MatMul"), known.shapes.get(node.output[0])
        if not product or not shape or known.shapes.get(name) != shape:
            continue
        if any(len(known.shapes.get(factor, ())) != 2 for factor in product.input):
            continue
        other, beta = known.unscaled(node.input[1 - side], alone=False)
        if node.op_type == "Sub":
            alpha, beta = (-alpha, beta) if side else (alpha, -beta)
        turns = [known.made_by(factor, "Transpose", alone=False) for factor in product.input]
        a, b = (t.input[0] if t else f for t, f in zip(turns, product.input, strict=True))
        flags: dict[str, Any] = {"transA": int(bool(turns[0])), "transB": int(bool(turns[1]))}
        return helper.make_node("Gemm", [a, b, other], node.output, alpha=alpha, beta=beta, **flags)
    return None


def _gather(node: Node, known: Index) -> Node | None:
    """A slice of length 1, perhaps squeezed. Gather is much the cheaper node."""
    squeezed = node.op_type == "Squeeze" and known.made_by(node.input[0], "Slice")
    piece = squeezed or (node.op_type == "Slice" and node)
    if not piece or len(piece.input) < 4:
        return None
    start, end, axis = (known.constants.get(name) for name in piece.input[1:4])
    if start is None or end is None or axis is None or start.shape != (1,):
        return None
    if start[0] < 0 or end[0] - start[0] != 1:
        return None
    if squeezed and not np.array_equal(known.constants.get(node.input[-1], []), axis):
        return None
    if not squeezed and any(
        n.op_type == "Squeeze" and node.output[0] in n.input for n in known.graph.node
    ):
        return None  # left for the Squeeze to take
    index = known.add_constant(f"{node.output[0]}.index", np.array(start[0] if squeezed else start))
    return helper.make_node("Gather", [piece.input[0], index], node.output, axis=int(axis[0]))


def simplify(graph: onnx.GraphProto) -> onnx.GraphProto:
    """Apply each rule in place."""
    for rule in (_softsign, _square, _norm, _quotient, _gemm, _gather):
        known = Index(graph)
        for node in graph.node:
            if better := rule(node, known):
                node.CopyFrom(better)
        kept = ancestors(graph.node, [output.name for output in graph.output])
        nodes = [Node.FromString(node.SerializeToString()) for node in kept]
        del graph.node[:]
        graph.node.extend(nodes)
    return graph


def ancestors(nodes: Sequence[Node], values: Sequence[str]) -> list[Node]:
    """The nodes that `values` need, in order."""
    needed, found = set(values), []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(node.input)
            found.append(node)
    return found[::-1]


def choices(graph: onnx.GraphProto) -> dict[str, list[list[Node]]]:
    """For each Where that takes one side whole, the nodes that only each side needs."""
    known, found = Index(graph), {}
    taken: set[str] = set()
    outputs = [output.name for output in graph.output]
    for node in reversed(graph.node):
        if node.op_type != "Where" or node.output[0] in taken:
            continue
        condition, *sides = (known.shapes.get(name) for name in node.input)
        shape = known.shapes.get(node.output[0])
        if condition is None or set(condition) - {1} or not shape or sides != [shape, shape]:
            continue
        rest = [other for other in graph.node if other.output[0] != node.output[0]]
        arms = []
        for own, other in ((1, 2), (2, 1)):
            shared = ancestors(rest, [*outputs, node.input[0], node.input[other]])
            names = {made.output[0] for made in shared}
            arms.append([n for n in ancestors(rest, [node.input[own]]) if n.output[0] not in names])
        if max(map(len, arms)) >= SMALLEST_SAVING:
            found[node.output[0]] = arms
            taken.update(made.output[0] for arm in arms for made in arm)
    return found
