"""Causal blind source separation for live multichannel signals."""

from typing import TYPE_CHECKING, Any

from suresep._separator import Separator, Status

if TYPE_CHECKING:
    from suresep.files import Recording, read

__all__ = ["Recording", "Separator", "Status", "read"]


def __getattr__(name: str) -> Any:
    """Load the file readers on first use, since a live stream never needs them."""
    if name in ("Recording", "read"):
        from suresep import files

        return getattr(files, name)
    raise AttributeError(f"module 'suresep' has no attribute {name!r}")
