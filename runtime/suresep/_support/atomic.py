"""Write a file whole or not at all."""

import os
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from suresep._support.errors import InputError

_veto: ContextVar[Callable[[], None]] = ContextVar("veto", default=lambda: None)


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place if the block succeeds.

    A file that is replaced keeps its mode and owner. A symbolic link stays, and its target changes.
    """
    target = Path(os.path.realpath(path) if Path(path).is_symlink() else path)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    old = target.stat() if os.path.lexists(target) else None
    if old and not stat.S_ISREG(old.st_mode):
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Give a file name.")
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        if old:
            scratch.touch(0o600, exist_ok=False)  # private until it has the old file's mode
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            _inherit(scratch, old)
        _veto.get()()
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def unless(veto: Callable[[], None]) -> Iterator[None]:
    """In this block and thread, `veto` may raise to stop a finished file from taking its place."""
    token = _veto.set(veto)
    try:
        yield
    finally:
        _veto.reset(token)


def _inherit(scratch: Path, old: os.stat_result) -> None:
    """As far as this user and this file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(scratch, owner, group)
    with suppress(OSError):
        scratch.chmod(stat.S_IMODE(old.st_mode))
