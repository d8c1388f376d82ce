"""Exported C, compiled for this machine. `make -C firmware` runs it on an emulated Cortex-M4F."""

import ctypes
import re
import subprocess

import numpy as np
import pytest

from backends import engines
from suresep._engine.contract import Settings
from suresep.cli import main
from suresep_export.verify import FRESH, Step, disagreement, mixture

STRICT = "-std=c99 -O1 -Wall -Wextra -Wdouble-promotion -pedantic -Werror -fPIC"


def built(folder, name):
    for command in (
        f"cc {STRICT} -c {name}.c",
        f"cc -shared {name}.o -lm -o {name}.so",
    ):
        subprocess.run(command.split(), cwd=folder, check=True)
    return ctypes.CDLL(str(folder / f"{name}.so"))


def exported(folder, model, options):
    with pytest.raises(SystemExit) as stop:
        main(["export", model, "--format", "c", "-o", str(folder), *options.split()])
    assert stop.value.code == 0


class Firmware:
    """One stream through the exported functions."""

    def __init__(self, folder, name, stream):
        self.library, self.name, self.stream = built(folder, name), name, stream
        sizes = re.findall(r"float \w+\[(\d+)\];", (folder / f"{name}.h").read_text())
        self.state = np.full(sum(map(int, sizes)), np.nan, np.float32)
        self.call("init")

    def call(self, function, *arguments):
        given = [a.ctypes if isinstance(a, np.ndarray) else ctypes.c_size_t(a) for a in arguments]
        return getattr(self.library, f"{self.name}_{function}")(self.state.ctypes, *given)

    def run(self, x, exclude, chunk):
        channels, sources = self.stream.n_channels, self.stream.n_sources
        y, cleaned = np.empty((len(x), sources), "f"), np.empty_like(x)
        for at in range(0, len(x), chunk):
            self.call("clean", x[at:], y[at:], len(x[at : at + chunk]), exclude, cleaned[at:])
        unmixing, mixing = np.empty((sources, channels), "f"), np.empty((channels, sources), "f")
        self.call("get_matrices", unmixing, mixing)
        fields = [("flags", "i4", 2), ("skipped", "i8", 1), ("bad", "u1", channels)]
        status = np.zeros(1, np.dtype([(n, t, (k,)) for n, t, k in fields], align=True))
        self.call("get_status", status)
        return Step(y, FRESH, cleaned, unmixing, mixing, np.concatenate(list(status[0])))


@pytest.mark.parametrize(
    ("model", "name", "options", "stream"),
    [
        ("default", "suresep", "--channels 4", Settings(4, 4)),
        # These two prefixes meet names inside the kernel.
        ("default", "block", "--channels 5 --sources 3 --rate 250 --highpass 1 --notch 50",
         Settings(5, 3, 0.004, 0.2)),
        ("rls", "sample", "--channels 3", Settings(3, 3)),
        ("easi", "Ecg_2", "--channels 4 --sources 2", Settings(4, 2)),
    ],
)  # fmt: skip
def test_firmware_computes_what_onnx_does(model, name, options, stream, tmp_path):
    exported(tmp_path, model, options + f" --name {name}" * (name != "suresep"))
    assert {file.name for file in tmp_path.iterdir()} == {f"{name}.c", f"{name}.h"}
    firmware = Firmware(tmp_path, name, stream)
    assert getattr(firmware.library, f"{name}_self_test")() == 0

    x, exclude = mixture(1200, stream), np.eye(stream.n_sources, dtype="f")[1]
    x[700, 0] = np.nan
    got = firmware.run(x, exclude, chunk=7)
    wanted = engines(model, stream)["onnx"].run(x, FRESH, exclude)
    assert disagreement(got, wanted) < 2e-3
    np.testing.assert_array_equal(got.status, wanted.status)
    assert firmware.call("self_test_in") == 0
    np.testing.assert_array_equal(firmware.run(x, exclude, chunk=1200).y, got.y)

    symbols = subprocess.check_output(["nm", tmp_path / f"{name}.o"], text=True)
    assert not re.search(r" [bBdDC] |alloc", symbols)
    code = re.sub(r"/\*.*?\*/", "", (tmp_path / f"{name}.c").read_text(), flags=re.DOTALL)
    assert "double" not in code


def test_the_self_test_notices_damaged_weights(tmp_path):
    exported(tmp_path, "default", "--channels 3")
    source = tmp_path / "suresep.c"
    damaged = source.read_text().replace("model_parameters[] = {", "model_parameters[] = {0.5f +")
    source.write_text(damaged)
    assert built(tmp_path, "suresep").suresep_self_test() != 0
