"""Migration of the default model's older checkpoints."""

from dataclasses import fields

import torch

from suresep_train.cells import Table, Tensors
from suresep_train.cells.block.cell import BlockCell
from suresep_train.cells.block.constants import Constants
from suresep_train.stored_names import rename_constants

CONSTANTS = {field.name for field in fields(Constants)}
WIDENED = ("controller.pair_in.weight", "controller.source_in.weight")


def migrate(version: int, config: Table, tensors: Tensors) -> tuple[Table, Tensors]:
    if version == 2:
        # The network is the same. A constant that the cell has dropped is left out.
        stored = rename_constants(config)["constants"]
        return {"constants": {name: stored[name] for name in stored.keys() & CONSTANTS}}, tensors
    # Version 1 stored no constants or ranges, and lacked some inputs, which get weights of zero.
    today = BlockCell()
    tensors = {name.replace("knobs", "factors"): tensor for name, tensor in tensors.items()}
    for name in WIDENED:
        added = today.get_parameter(name).shape[-1] - tensors[name].shape[-1]
        tensors[name] = torch.nn.functional.pad(tensors[name], (0, added))
    stored = today.state_dict()
    return {}, {name: b for name, b in today.named_buffers() if name in stored} | tensors
