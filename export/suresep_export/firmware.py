"""Firmware: one .c and one .h, cut from the kernel that the C backend runs, and their build files.

This imports neither torch nor onnx, so that it works in the base install.
"""

import dataclasses
import re
import textwrap
import warnings
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from suresep._engine.c_backend import KINDS, CEngine, filter_coefficients
from suresep._engine.contract import Engine, OutdatedKernelError, Settings
from suresep._engine.model import Model
from suresep._engine.onnx_backend import OnnxEngine
from suresep._support.atomic import whole_file
from suresep._support.errors import InputError, Notice
from suresep._support.version import version
from suresep_export import self_test
from suresep_export.form import Form, check
from suresep_export.verify import usual_trial, verify

HERE = Path(__file__).parent
# A wheel carries a copy of the kernel; a checkout has the original.
KERNEL = HERE / "kernel" if (HERE / "kernel").is_dir() else HERE.parents[1] / "csrc"
STANDARD_HEADERS = {
    *("float", "limits", "math", "stddef", "stdint", "string", "stdio", "stdlib", "features")
}
BUILD_FILES = ("CMakeLists.txt", "library.json")
PLAIN = 0
# Rows that may arrive during one update. For the default model that is a load of a sixth.
QUEUE_ROWS = {"block": 48, "sample": 32}
SAMPLES_PER_LAYER = {"block": 32, "sample": 1}


class Origin(NamedTuple):
    """A model's kernel, and what it must agree with."""

    metadata: dict[str, Any]
    settings: Settings
    reference: Engine
    label: str


def check_request(form: Form, folder: Path, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() in STANDARD_HEADERS:
        raise InputError(
            f"--name must be a C identifier of up to 40 characters that starts with a letter "
            f"and names no standard header, not {name!r}."
        )
    if form.layers or form.exclude or form.static:
        raise InputError(
            "Firmware streams, and takes its mask at run time. "
            "Leave out --layers, --static and --exclude."
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Firmware is several files, so give a folder.")


def required_channels(channels: int | None) -> int:
    if not channels:
        raise InputError("Firmware has a fixed size. Give --channels.")
    return channels


def from_onnx(model: Model, form: Form) -> Origin:
    """What `form` leaves open is as the file was exported."""
    _require_kernel(model.metadata)
    if model.call_rows:
        raise InputError("This file has a fixed depth. Give one that streams, or its checkpoint.")
    own = model.metadata.get("channels")
    if own and form.channels not in (None, own):
        raise InputError(f"This file is for {own} channels, not {form.channels}. Leave that out.")
    channels, (highpass, notch) = form.channels or own, model.default_filters
    channels = required_channels(channels)
    sources = form.n_sources or model.default_sources or channels
    check(dataclasses.replace(form, channels=channels, n_sources=sources))
    if sources < 2:
        raise InputError("Give --sources of at least 2.")
    settings = Settings(channels, sources, form.highpass or highpass, form.notch or notch)
    return Origin(model.metadata, settings, OnnxEngine(model, settings), "the ONNX graph")


def write(origin: Origin, folder: Path, name: str) -> list[str]:
    """Write the files into `folder`, which is made if need be, and return their names."""
    texts = sources(origin, name)
    for file in BUILD_FILES:
        if (folder / file).exists() and not _is_ours(folder / file, name):
            del texts[file]
            message = f"{folder / file} is not this export's, so it was left as it is."
            warnings.warn(f"{message} Add {name}.c to that build.", Notice, stacklevel=2)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as files:
        for file, text in texts.items():
            files.enter_context(whole_file(folder / file)).write_text(text, "utf-8")
    return list(texts)


def sources(origin: Origin, name: str) -> dict[str, str]:
    """The text of each file, once the kernel is seen to agree with the reference."""
    fields = _fields(origin) | {"name": name, "NAME": name.upper()}
    header = _template("firmware.h").substitute(fields)
    parts, seen = (
        ("common/cascade.h", "common/realtime.h", f"{fields['stage']}/stage.h"),
        set[Path](),
    )
    kernel = "".join(_joined(KERNEL / part, seen) for part in parts)
    # With a prefix such as "sample", a public name could meet a private one, which then gives way.
    public = "|".join(set(re.findall(rf"\b(?:{name}|{name.upper()})_\w+", header)))
    source = _template("firmware.c").substitute(fields, kernel=kernel, name="@n", NAME="@N")
    source = re.sub(rf"(?<![\w@])({public})\b", r"\1_", source)
    return {
        f"{name}.h": header,
        f"{name}.c": re.sub("@[nN]", lambda m: name if m[0] == "@n" else name.upper(), source),
        **{file: _template(file).substitute(fields) for file in BUILD_FILES},
    }


def _fields(origin: Origin) -> dict[str, Any]:
    metadata, settings, reference, label = origin
    kernel = _require_kernel(metadata)
    try:
        plain, widest = (CEngine(metadata, settings, level) for level in (PLAIN, None))
    except OutdatedKernelError as error:
        raise InputError(
            "This file was exported for another version of the C kernel. "
            "Export the firmware from its checkpoint, or from a shipped model."
        ) from error
    family = "block" if kernel["name"] == "block" else "sample"
    verify(plain, reference, label, usual_trial(settings, SAMPLES_PER_LAYER[family]), settings)
    stride, outputs = self_test.expected(reference, [plain, widest], settings)
    channels, sources, kind = settings.n_channels, settings.n_sources, KINDS[kernel["name"]]
    filters = filter_coefficients(settings)
    identity = [kind, kernel["version"], channels, sources, *filters, *plain.parameters]
    return {
        "model": re.sub(r"[^A-Za-z0-9_-]", "_", str(metadata.get("model")))[:40],
        "release": ".".join([*re.findall(r"\d+", version()), "0", "0", "0"][:3]),
        "stage": family,
        "kind": kind,
        "gated": int(plain.gated),
        "channels": channels,
        "sources": sources,
        "highpass": f"{settings.highpass:g}",
        "notch": f"{settings.notch:g}",
        "filters": _numbers(filters),
        "parameters": _indented(_numbers(plain.parameters)),
        "state_size": plain.state_size,
        "work_size": plain.work_size,
        "history_size": plain.history_size,
        "saved_size": plain.state_size - plain.history_size + 2,  # with the version and checksum
        "maps_size": 2 * (2 * channels * sources + 2 * channels + 1),
        "queue_rows": QUEUE_ROWS[family],
        "state_version": f"0x{zlib.crc32(np.array(identity, '<f4').tobytes()):08X}",
        "test_stride": stride,
        "test_rows": len(outputs),
        "test_tolerance": _numbers([self_test.TOLERANCE * np.abs(outputs).max()]),
        "test_outputs": ",\n".join(_indented(f"{{{_numbers(row)}}}") for row in outputs),
    }


def _require_kernel(metadata: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(kernel := metadata.get("kernel"), dict):
        raise InputError(
            f"This {metadata.get('model')!r} model has no C kernel. "
            "Run it as ONNX, or export a shipped model that has one."
        )
    return kernel


def _is_ours(path: Path, name: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"Written by `suresep export` for {name}.c.".encode() in file.read(300)


def _joined(header: Path, seen: set[Path]) -> str:
    """The header's text, with that of each kernel header in the place of its first #include."""
    if header.resolve() in seen:
        return ""
    seen.add(header.resolve())
    text = header.read_text("utf-8")
    return re.sub(r'#include "(.+)"\n', lambda m: _joined(header.parent / m[1], seen), text) + "\n"


def _template(file: str) -> Template:
    return Template((HERE / "templates" / f"{file}.in").read_text("utf-8"))


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{np.float32(value)!s}f" for value in values)


def _indented(text: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
