"""room.onnx alone gives what Separator does. `make -C examples` installs the other runtimes."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from room_scenes import images, mixed, room, sdr
from suresep._engine.model import FOLDER

EXAMPLES = Path(__file__).parents[2] / "examples"
OLDEST = EXAMPLES / ".venv-oldest"
PLAIN = """
import sys, numpy as np, onnxruntime
x = np.frombuffer(sys.stdin.buffer.read(), "f4").reshape(-1, 2)
session, state = onnxruntime.InferenceSession(sys.argv[1]), np.zeros(0, "f4")
for chunk in np.split(x, [100, 5000]):
    y, state = session.run(["y", "next_state"], {"x": chunk, "state": state})
    sys.stdout.buffer.write(y.tobytes())
"""


def assert_agrees(*command):
    x = mixed(images(1.5)).astype("f4")
    run = subprocess.run(command, input=x.tobytes(), capture_output=True, check=False)
    assert run.returncode == 0, run.stderr[-2000:]
    assert sdr(np.frombuffer(run.stdout, "f4").reshape(-1, 2), room().process(x)).min() > 30


@pytest.mark.skipif(not (OLDEST / "installed").exists(), reason="run make -C examples")
def test_onnxruntime_1_17():
    assert_agrees(OLDEST / "bin" / "python", "-c", PLAIN, FOLDER / "room.onnx")


@pytest.mark.skipif(
    not (shutil.which("node") and (EXAMPLES / "node_modules" / "installed").exists()),
    reason="install Node and run make -C examples",
)
def test_onnxruntime_web():
    assert_agrees("node", EXAMPLES / "room_web.mjs", FOLDER / "room.onnx", "2")


def test_a_pipe():
    options = "--pipe", "2", "--rate", "16000", "--model", "room"
    assert_agrees(sys.executable, "-m", "suresep", "stream", *options)
