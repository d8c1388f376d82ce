"""Write each C family's sizes, constants and layouts from their home in Python.

`python -m suresep_export.firmware.c_header` rewrites every csrc/FAMILY/generated.h, from the
`Header` that the function `c_header` of suresep_export.onnx.FAMILY_stage returns.
"""

import dataclasses
import importlib
import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from suresep_export.firmware.source import ROOT

CSRC = ROOT / "csrc"
Shapes = Mapping[str, Sequence[int]]
Layout = Callable[[int, int], Shapes]  # from the numbers of channels and sources

# A size is a polynomial in l and m. With l = BASE and m = BASE ** POWERS, its coefficients are
# the size's digits in that base.
_BASE, _POWERS = 10**9, 4


@dataclasses.dataclass(frozen=True)
class Header:
    """What C must know of a family. The values of its constants and weights travel with a model."""

    sizes: Mapping[str, int | float]  # each becomes a #define, so a change needs a new version
    constants: type  # a dataclass of floats
    layouts: Mapping[str, Layout]  # "state" gives FAMILY_state, its _size and its _parts
    weights: Shapes  # dots in the names become underscores


def parameters(constants: Any, weights: Mapping[str, Tensor]) -> list[float]:
    """A model's values, in the order of FAMILY_parameters."""
    values = [float(value) for value in dataclasses.astuple(constants)]
    return values + [value for tensor in weights.values() for value in tensor.flatten().tolist()]


def render(family: str, header: Header) -> str:
    guard = f"SURESEP_{family.upper()}_GENERATED_H"
    constants = [f"float {field.name};" for field in dataclasses.fields(header.constants)]
    weights = [
        f"float {name.replace('.', '_')}[{' * '.join(map(str, shape)) or 1}];"
        for name, shape in header.weights.items()
    ]
    sections = [
        "/* Written by `python -m suresep_export.firmware.c_header` from "
        f"suresep_train/cells/{family}. Do not edit. */",
        f"#ifndef {guard}\n#define {guard}",
        '#include "../common/basics.h"',
        "\n".join(f"#define {name} {_literal(value)}" for name, value in header.sizes.items()),
        _struct(f"{family}_constants", constants),
        _struct(f"{family}_weights", weights),
        _struct(f"{family}_parameters", [f"{family}_constants k;", f"{family}_weights w;"]),
        f"#define {family.upper()}_PARAMETERS ((int)(sizeof({family}_parameters) / sizeof(float)))",
        f"static inline const {family}_parameters *{family}_parameters_of(const stream *s) {{\n"
        f"    return (const {family}_parameters *)(const void *)s->parameters;\n}}",
    ]
    for name, layout in header.layouts.items():
        sections += _layout(f"{family}_{name}", layout)
    return "\n\n".join([*sections, "#endif\n"])


def generated() -> dict[Path, str]:
    """Each family's header, and the text that it should have."""
    texts = {}
    for stage in sorted(CSRC.glob("*/stage.h")):
        family = stage.parent.name
        module = importlib.import_module(f"suresep_export.onnx.{family}_stage")
        if hasattr(module, "c_header"):
            texts[stage.with_name("generated.h")] = render(family, module.c_header())
    return texts


def _literal(value: int | float) -> str:
    text = f"{value!r}f" if isinstance(value, float) else str(value)
    return f"({text})" if value < 0 else text


def _struct(name: str, members: Sequence[str]) -> str:
    return "typedef struct {\n" + "".join(f"    {member}\n" for member in members) + f"}} {name};"


def _layout(name: str, layout: Layout) -> Iterator[str]:
    """A struct of pointers into one flat vector, the vector's size, and a function to divide it."""
    sizes = {field: math.prod(shape) for field, shape in layout(_BASE, _BASE**_POWERS).items()}
    for field, shape in layout(7, 5).items():
        terms = _terms(sizes[field]).items()
        if math.prod(shape) != sum(k * 7 ** s.count("l") * 5 ** s.count("m") for s, k in terms):
            raise ValueError(f"The size of {field} is not a polynomial in l and m.")
    size = _expression(sum(sizes.values()))
    unused = "".join(f"    (void){symbol};\n" for symbol in "lm" if symbol not in size)
    takes = "".join(f"    s.{f} = take(&flat, {_expression(n)});\n" for f, n in sizes.items())

    pointers = ", ".join(f"*{field}" for field in (*sizes, "end"))
    yield _struct(name, [f"real {line.rstrip(',')};" for line in textwrap.wrap(pointers, 88)])
    yield f"static inline int {name}_size(int l, int m) {{\n{unused}    return {size};\n}}"
    yield (
        f"static inline {name} {name}_parts(real *flat, int l, int m) {{\n"
        f"    {name} s;\n{unused}{takes}    s.end = flat;\n    return s;\n}}"
    )


def _terms(size: int) -> dict[str, int]:
    """The coefficient of each product of symbols, such as "llm"."""
    terms, place = {}, 0
    while size:
        size, digit = divmod(size + _BASE // 2, _BASE)
        if coefficient := digit - _BASE // 2:
            terms["l" * (place % _POWERS) + "m" * (place // _POWERS)] = coefficient
        place += 1
    return terms


def _expression(size: int) -> str:
    terms = sorted(_terms(size).items())
    return " + ".join(" * ".join([str(k)] * (k != 1 or not s) + list(s)) for s, k in terms) or "0"


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
        print(path)
