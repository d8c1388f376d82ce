"""One study at a time in an output folder."""

import errno
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from suresep._offline.receipts import FOLDER
from suresep._support.atomic import whole_file
from suresep._support.errors import InputError


@contextmanager
def locked(output_folder: Path) -> Iterator[str]:
    """Hold the folder, and yield a name for this run. The system frees it if the process dies."""
    (output_folder / FOLDER).mkdir(parents=True, exist_ok=True)
    with (output_folder / FOLDER / "lock").open("ab") as file:
        try:
            _lock(file.fileno())
        except OSError as error:
            # Some network file systems have no locks. There, `check_latest` stops the older study.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise InputError(
                    f"Another study is writing to {output_folder}. "
                    "Wait for it to end, or give -o another folder."
                ) from None
        run = secrets.token_hex(8)
        with whole_file(output_folder / FOLDER / "run") as scratch:
            scratch.write_text(run)
        yield run


def check_latest(output_folder: Path, run: str) -> None:
    """A worker may outlive its study, and must not write over what the next one has made."""
    if (output_folder / FOLDER / "run").read_text() != run:
        raise InputError(f"Another study has since taken {output_folder}.")


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
