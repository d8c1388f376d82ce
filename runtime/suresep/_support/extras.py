"""Optional dependencies, and the message that names the extra which brings each."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needing(extra: str, purpose: str) -> Iterator[None]:
    """Around imports: if one is missing, say which extra `purpose` needs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs {error.name}, from the '{extra}' extra. "
            f'In a clone of suresep, run: pip install ".[{extra}]"'
        ) from error


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra `purpose` needs."""
    with needing(extra, purpose):
        return importlib.import_module(module)
