"""The build hook: compile the C kernels into a wheel, or in place for an editable install."""

import os
import runpy
import shlex
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def _has_compiler() -> bool:
    command = os.environ.get("CC") or sysconfig.get_config_var("CC")
    return sys.platform == "win32" or bool(command and shutil.which(shlex.split(command)[0]))


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        if not _has_compiler():
            self.app.display_warning("No C compiler was found, so there will be no C backend.")
            return
        kernels = runpy.run_path(str(Path(self.root) / "csrc" / "build_kernels.py"))
        if version == "editable":
            kernels["build"](kernels["PACKAGE"])
            return
        module = kernels["build"](Path(self.scratch.name))
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["force_include"][str(module)] = f"suresep/{module.name}"
        build_data["pure_python"] = False
        build_data["tag"] = f"cp311-abi3-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
