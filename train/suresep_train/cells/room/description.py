"""The room cell, for the registry."""

from functools import partial
from pathlib import Path
from typing import Annotated

import torch
from typer import Option

from suresep._support.errors import InputError
from suresep_train.cells import Cell, Table, Tensors
from suresep_train.cells.room import seats
from suresep_train.cells.room.cell import RoomCell, RoomConfig
from suresep_train.cells.room.task import room_task
from suresep_train.simulation.room_sounds import speech_in
from suresep_train.stored_names import rename_constants
from suresep_train.training import Request


def train(
    request: Request,
    *,
    speech: Annotated[
        Path | None, Option(help="For room: a folder of recorded speech, one talker a file.")
    ] = None,
) -> str:
    if speech is None:
        raise InputError("room is trained on recorded speech. Give its folder with --speech.")
    return request.run(task=partial(room_task, voices=speech_in(speech)))


def migrate(version: int, config: Table, tensors: Tensors) -> tuple[Table, Tensors]:
    """Version 1 had other names for its constants, one network for any talkers, and no seats."""
    lone = {key.replace("network", "lone_offsets"): 0 * value for key, value in tensors.items()}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        untrained = seats.Network().state_dict(prefix="seats.")
    return rename_constants(config), untrained | lone | tensors


CELLS = (
    Cell(
        name="room",
        family="room",
        version=2,
        config=RoomConfig,
        module=RoomCell,
        task=partial(room_task, voices=()),
        losses=("mse",),
        migrate=migrate,
        train=train,
    ),
)
