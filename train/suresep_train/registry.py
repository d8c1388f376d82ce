"""Every model by name, and models to and from checkpoints.

A model is an nn.Module that is built from a frozen dataclass, which it keeps as `.config`.
"""

import dataclasses
import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from torch import nn

from suresep._support.errors import InputError
from suresep_train import checkpoint
from suresep_train.cells.block.cell import BlockCell, BlockConfig
from suresep_train.cells.sample import Cascade, SampleConfig

SHIPPED = Path(str(resources.files("suresep") / "models"))

CLASSICAL = {
    "rls": SampleConfig("rls", ("tanh",), rate=0.04),
    "easi": SampleConfig("easi", ("cubic",), rate=0.004),
}

# Each learned model's configuration class and module class.
LEARNED: dict[str, tuple[Callable[..., Any], Callable[[Any], nn.Module]]] = {
    "default": (BlockConfig, BlockCell),
    "deep-rls": (SampleConfig, Cascade),
    "deep-easi": (SampleConfig, Cascade),
}


def classical(name: str, **options: Any) -> Cascade:
    """`rls` or `easi` as shipped, with any fields of SampleConfig replaced."""
    return Cascade(dataclasses.replace(CLASSICAL[name], **options))


def build(name: str, config: dict[str, Any]) -> nn.Module:
    """An untrained model."""
    if name not in LEARNED:
        raise InputError(f"{name!r} is not a learned model. Choose from {', '.join(LEARNED)}.")
    configure, construct = LEARNED[name]
    try:
        return construct(configure(**config))
    except TypeError as error:
        raise InputError(f"The configuration does not describe a {name} model: {error}.") from error


def save(
    path: str | os.PathLike[str], name: str, model: Any, training: dict[str, Any] | None = None
) -> None:
    """Write a learned model, with a JSON record of how it was trained."""
    header = {"model": name, "config": dataclasses.asdict(model.config), "training": training}
    checkpoint.write(path, model.state_dict(), header)


def load(name_or_path: str | os.PathLike[str]) -> nn.Module:
    """A shipped model by name, or the model in a checkpoint."""
    return load_named(name_or_path)[1]


def load_named(name_or_path: str | os.PathLike[str]) -> tuple[str, nn.Module]:
    """As `load`, with the name of the model's kind."""
    source = os.fspath(name_or_path)
    if source in CLASSICAL:
        return source, classical(source).eval()
    path = SHIPPED / f"{source}.safetensors" if source in LEARNED else Path(source)
    if not path.exists():
        names = ", ".join([*CLASSICAL, *LEARNED])
        raise InputError(f"{source} is neither a model nor a file. Give a checkpoint, or: {names}.")
    tensors, header = checkpoint.read(path)
    try:
        model = build(header["model"], header["config"])
        model.load_state_dict(tensors)
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} does not hold a model's weights. Give a file that suresep train wrote."
        ) from error
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path} has weights that are not finite. Train the model again.")
    return header["model"], model.eval()
