"""The build hook: compile the C kernels into a wheel, or in place for an editable install."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        kernels = runpy.run_path(str(Path(self.root) / "csrc" / "build_kernels.py"))
        folder = kernels["PACKAGE"] if version == "editable" else Path(self.scratch.name)
        try:
            module = kernels["build"](folder)
        except Exception as error:  # cffi and setuptools have many ways to say so
            (folder / kernels["MODULE"]).unlink(missing_ok=True)  # an older one may not fit
            self.app.display_warning(
                f"The C kernels did not compile ({error}). suresep will have no C backend."
            )
            return
        if version == "editable":
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["force_include"][str(module)] = f"suresep/{module.name}"
        build_data["pure_python"] = False
        build_data["tag"] = f"cp311-abi3-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
