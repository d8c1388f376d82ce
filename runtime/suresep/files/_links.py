"""Show files to a library under the names that it expects."""

import shutil
import tempfile
import weakref
from pathlib import Path


class Links:
    """A temporary folder of links to files, which lasts as long as this object."""

    def __init__(self, files: dict[str, Path]) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="suresep-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        for name, file in files.items():
            _link(self.folder / name, file.absolute())


def _link(link: Path, file: Path) -> None:
    """Windows allows symbolic links only to some users, and hard links only within one drive."""
    for make in (link.symlink_to, link.hardlink_to):
        try:
            return make(file)
        except OSError:
            continue
    shutil.copyfile(file, link)
