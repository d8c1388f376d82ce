"""Firmware: one .c and one .h, cut from the kernel that the C backend runs."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from string import Template

import numpy as np

from suresep._engine.c_backend import KINDS, CEngine, filter_coefficients
from suresep._engine.contract import Floats, Settings
from suresep._support.errors import InputError
from suresep_export.shell import Form, Stage, describe
from suresep_export.verify import FRESH, TorchEngine, difference, verify

HERE = Path(__file__).parent
# A wheel carries a copy of the kernel; a checkout has the original.
KERNEL = HERE / "kernel" if (HERE / "kernel").is_dir() else HERE.parents[1] / "csrc"
STANDARD_HEADERS = {"float", "math", "stddef", "stdint", "string", "stdio", "stdlib", "features"}
PLAIN = 0
TEST_ROWS = 8
TEST_TOLERANCE = 2e-3  # of the largest output


def sources(stage: Stage, form: Form, settings: Settings, name: str) -> dict[str, str]:
    """The text of NAME.c and NAME.h, once the kernel is seen to agree with PyTorch."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() in STANDARD_HEADERS:
        raise InputError(
            f"--name must be a C identifier of up to 40 characters that starts with a letter "
            f"and names no standard header, not {name!r}."
        )
    kernel = stage.kernel()
    if kernel is None:
        raise InputError(
            f"{stage.name} has no C kernel. Export it as ONNX, or use default, rls or easi."
        )
    plain = CEngine(describe(stage, form), settings, PLAIN)
    verify(plain, stage, form, settings)
    stride, outputs = _test_vectors(stage, form, settings)
    family = "sample" if stage.samples_per_layer == 1 else "block"
    fields = {
        "name": name,
        "NAME": name.upper(),
        "model": stage.name,
        "stage": family,
        "kind": KINDS[kernel["name"]],
        "channels": settings.n_channels,
        "sources": settings.n_sources,
        "highpass": f"{settings.highpass:g}",
        "notch": f"{settings.notch:g}",
        "filters": ", ".join(map(_literal, filter_coefficients(settings))),
        "state_size": plain.state_size,
        "work_size": plain.work_size,
        "parameters": _table(kernel["parameters"]),
        "test_stride": stride,
        "test_tolerance": _literal(TEST_TOLERANCE * np.abs(outputs).max()),
        "test_outputs": _table(outputs.ravel()),
    }
    header = _template("h").substitute(fields)
    # With a prefix such as "sample", a public name could meet one of the kernel's own.
    public = "|".join(set(re.findall(rf"\b(?:{name}|{name.upper()})_\w+", header)))
    seen: set[Path] = set()
    text = "".join(
        _joined(KERNEL / part, seen) for part in ("common/cascade.h", f"{family}/stage.h")
    )
    text = re.sub(rf"\b({public})\b", r"\1_", text)
    return {f"{name}.h": header, f"{name}.c": _template("c").substitute(fields, kernel=text)}


def _joined(header: Path, seen: set[Path]) -> str:
    """The header's text, with that of each kernel header in the place of its first #include."""
    if header.resolve() in seen:
        return ""
    seen.add(header.resolve())
    text = header.read_text("utf-8")
    return re.sub(r'#include "(.+)"\n', lambda m: _joined(header.parent / m[1], seen), text) + "\n"


def self_test_input(samples: int, settings: Settings) -> Floats:
    """What `test_row` in the template makes."""
    seed, draws = 1, []
    for _ in range(samples * settings.n_channels):
        seed = (seed * 1664525 + 1013904223) % 2**32
        draws.append((seed >> 20) - 2048)
    table, channel = np.reshape(draws, (samples, -1)), np.arange(settings.n_channels)
    own, other = channel % settings.n_sources, (channel + 1) % settings.n_sources
    return ((12 * table[:, own] + 4 * table[:, other] + table) / 16384).astype(np.float32)


def _test_vectors(stage: Stage, form: Form, settings: Settings) -> tuple[int, Floats]:
    """PyTorch's outputs at evenly spaced rows, over as long a run as rounding leaves alone."""
    engines = [CEngine(describe(stage, form), settings, level) for level in (PLAIN, None)]
    x, keep = self_test_input(TEST_ROWS * 64, settings), np.zeros(settings.n_sources, np.float32)
    wanted = TorchEngine(stage, settings).run(x, FRESH, keep).y
    got = [engine.run(x, FRESH, keep).y for engine in engines]
    for stride in (64, 32, 16):
        rows = slice(stride - 1, TEST_ROWS * stride, stride)
        if wanted[rows].any() and all(
            difference(y[rows], wanted[rows]) < TEST_TOLERANCE / 10 for y in got
        ):
            return stride, wanted[rows]
    raise InputError(
        "Rounding changes this model's outputs too much for a self-test, so nothing was written. "
        "Try a smaller step, or fewer sources."
    )


def _template(suffix: str) -> Template:
    return Template((HERE / "templates" / f"firmware.{suffix}.in").read_text("utf-8"))


def _literal(value: float) -> str:
    return f"{np.float32(value)!s}f"


def _table(values: Iterable[float]) -> str:
    text = ", ".join(map(_literal, values))
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
