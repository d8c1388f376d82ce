"""Find the Where nodes of a traced graph that are cheaper as an If, which computes one side."""

from collections.abc import Sequence

import onnx

Node = onnx.NodeProto
SMALLEST_SAVING = 8  # nodes that an If must be able to skip, to be worth its own cost


def _shapes(graph: onnx.GraphProto) -> dict[str, tuple[int | str, ...]]:
    """Each value's shape where it is known. An unnamed length equals no other."""
    shapes: dict[str, tuple[int | str, ...]] = {t.name: tuple(t.dims) for t in graph.initializer}
    for value in (*graph.input, *graph.value_info, *graph.output):
        if value.type.tensor_type.HasField("shape"):
            shapes[value.name] = tuple(
                d.dim_value or d.dim_param or f"{value.name}[{axis}]"
                for axis, d in enumerate(value.type.tensor_type.shape.dim)
            )
    return shapes


def _ancestors(nodes: Sequence[Node], values: Sequence[str]) -> list[Node]:
    """The nodes that `values` need, in order."""
    needed, found = set(values), []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(node.input)
            found.append(node)
    return found[::-1]


def choices(graph: onnx.GraphProto) -> dict[str, list[list[Node]]]:
    """For each Where that takes one side whole, the nodes that only each side needs."""
    shapes, found = _shapes(graph), {}
    taken: set[str] = set()
    outputs = [output.name for output in graph.output]
    for node in reversed(graph.node):
        if node.op_type != "Where" or node.output[0] in taken:
            continue
        condition, *sides = (shapes.get(name) for name in node.input)
        shape = shapes.get(node.output[0])
        if condition is None or set(condition) - {1} or not shape or sides != [shape, shape]:
            continue
        rest = [other for other in graph.node if other.output[0] != node.output[0]]
        arms = []
        for own, other in ((1, 2), (2, 1)):
            shared = _ancestors(rest, [*outputs, node.input[0], node.input[other]])
            names = {made.output[0] for made in shared}
            arms.append(
                [n for n in _ancestors(rest, [node.input[own]]) if n.output[0] not in names]
            )
        if max(map(len, arms)) >= SMALLEST_SAVING:
            found[node.output[0]] = arms
            taken.update(made.output[0] for arm in arms for made in arm)
    return found
