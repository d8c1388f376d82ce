"""The default cell, for the registry."""

from suresep_train.cells import Cell
from suresep_train.cells.block.cell import VERSION, BlockCell, BlockConfig
from suresep_train.cells.block.migration import migrate
from suresep_train.cells.block.task import BlockTask, own_task

CELLS = (
    Cell(
        name="default",
        family="block",
        version=VERSION,
        config=BlockConfig,
        module=BlockCell,
        task=BlockTask,
        migrate=migrate,
        own_task=own_task,
        own_recipe={
            "steps": 400,
            "learning_rate": 0.01,
            "gradient_limit": 3.0,
            "validate_every": 50,
        },
    ),
)
