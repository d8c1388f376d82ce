"""Checkpoints of the cell's earlier versions, as today's cell with its new weights neutral."""

import torch

from suresep_train.cells import Table, Tensors
from suresep_train.cells.block.cell import BlockCell

RENAMED = {"knobs": "factors"}
WIDENED = ("controller.pair_in.weight", "controller.source_in.weight")


def migrate(version: int, config: Table, tensors: Tensors) -> tuple[Table, Tensors]:
    """Version 1 stored no constants or ranges, and its network lacked the last of its inputs."""
    today = BlockCell()
    for old, new in RENAMED.items():
        tensors = {name.replace(old, new): tensor for name, tensor in tensors.items()}
    for name in WIDENED:
        added = today.get_parameter(name).shape[-1] - tensors[name].shape[-1]
        tensors[name] = torch.nn.functional.pad(tensors[name], (0, added))
    stored = today.state_dict()
    return {}, {name: b for name, b in today.named_buffers() if name in stored} | tensors
