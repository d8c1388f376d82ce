"""Find the choices in a traced graph, so that each can be an If, which computes one side.

A choice is every Where on one condition of rank 0. Its Wheres must not depend on each other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import onnx

Node = onnx.NodeProto


class Choice(NamedTuple):
    wheres: list[Node]
    arms: list[list[Node]]  # the nodes that only the first side needs, and only the second


def _ancestors(nodes: Sequence[Node], values: Sequence[str]) -> list[Node]:
    """The nodes that `values` need, in order."""
    needed, found = set(values), []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(node.input)
            found.append(node)
    return found[::-1]


def choices(graph: onnx.GraphProto) -> list[Choice]:
    """The outermost choices. One that lies inside another's arm stays a Where."""
    scalars = {
        value.name
        for value in graph.value_info
        if value.type.tensor_type.HasField("shape") and not value.type.tensor_type.shape.dim
    }
    groups: dict[str, list[Node]] = {}
    for node in graph.node:
        if node.op_type == "Where" and node.input[0] in scalars:
            groups.setdefault(node.input[0], []).append(node)

    found: list[Choice] = []
    inside: set[str] = set()
    for condition, wheres in reversed(groups.items()):
        results = {where.output[0] for where in wheres}
        if results & inside:
            continue
        rest = [node for node in graph.node if node.output[0] not in results]
        always = [condition, *(output.name for output in graph.output)]
        sides = [[where.input[side] for where in wheres] for side in (1, 2)]
        arms = []
        for own, other in (sides, sides[::-1]):
            shared = {node.output[0] for node in _ancestors(rest, [*always, *other])}
            arms.append([node for node in _ancestors(rest, own) if node.output[0] not in shared])
        found.append(Choice(wheres, arms))
        inside.update(node.output[0] for arm in arms for node in arm)
    return found
