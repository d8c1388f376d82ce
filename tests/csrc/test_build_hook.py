"""A compiler that fails costs the C backend, and not the install."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(os.name == "nt", reason="MSVC is not chosen by CC")
@pytest.mark.parametrize("compiler", ["false", "no-such-compiler"])
def test_the_wheel_is_built_without_its_kernels(tmp_path, compiler):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    environment = os.environ | {"CC": compiler}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "no C backend" in run.stderr, run.stderr
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert "suresep/models/default.onnx" in names
    assert not [name for name in names if name.startswith("suresep/_kernels.abi3")]
