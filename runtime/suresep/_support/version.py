"""The installed version, whose one source is pyproject.toml."""

import importlib.metadata


def version() -> str:
    try:
        return importlib.metadata.version("suresep")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed, run from source)"
