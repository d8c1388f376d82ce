"""What defines a training run, and the TOML files that hold it."""

import math
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from suresep._support.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    model: str
    loss: str = "sure"
    steps: int = 200
    seed: int = 0
    learning_rate: float = 0.01  # Adam's, at its peak; it falls along half a cosine
    gradient_limit: float = 1.0
    validate_every: int = 25
    keep_last: bool = False  # in place of the best, where validation is too noisy to choose
    architecture: dict[str, Any] = field(default_factory=dict)  # the model's own configuration
    task: dict[str, Any] = field(default_factory=dict)  # the task's own options
    data: dict[str, Any] | None = None  # what a run on a user's own data read, for resuming it

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("seed", 0), ("validate_every", 1)):
            value = getattr(self, name)
            if not isinstance(value, int) or not least <= value < 2**63:
                raise InputError(
                    f"{name} must be a whole number, {least} or more. It is {value!r}."
                )
        for name in ("learning_rate", "gradient_limit"):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not 0 < value < math.inf:
                raise InputError(f"{name} must be a number above 0. It is {value!r}.")
        if not isinstance(self.architecture, dict) or not isinstance(self.task, dict):
            raise InputError("architecture and task must be tables, such as [task].")


def options_as(kind: Callable[..., T], options: Mapping[str, Any]) -> T:
    """Build a dataclass from a table, with a plain message for a misspelt or mistyped key."""
    try:
        return kind(**options)
    except TypeError as error:
        cause = str(error).rpartition("() ")[2]
        raise InputError(f"Correct the training configuration: {cause}.") from error


def read_table(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error
