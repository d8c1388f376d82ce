"""Run a model's whole cascade on the C kernels. Every buffer that C sees is checked here."""

import importlib
import math
from types import ModuleType
from typing import Any

import numpy as np

from suresep._engine.contract import Floats, OutdatedKernelError, Settings, Step
from suresep._support.errors import InputError

NOTCH_QUALITY = 30  # the stop band's centre over its width
MAX_CHANNELS = 4096  # keeps every size inside a C int
KINDS = {"rls": 0, "easi": 1, "block": 2}  # each kernel's number in suresep_host.h


def kernels() -> ModuleType:
    """The compiled module."""
    try:
        return importlib.import_module("suresep._kernels")
    except ImportError as error:
        raise InputError(
            "This suresep was installed without its C kernels. "
            "Install a C compiler and then suresep again, or use the onnx backend."
        ) from error


def filter_coefficients(settings: Settings) -> tuple[float, float, float]:
    """The gain of each filter and the notch's damping, as csrc/common/filters.h takes them."""
    high, notch = (math.pi * float(np.float32(f)) for f in (settings.highpass, settings.notch))
    gain = math.tan(notch)
    return math.tan(high), gain, gain and math.tan(notch / NOTCH_QUALITY) * (gain + 1 / gain)


def _sizes(kind: int) -> Any:
    ffi, lib = kernels().ffi, kernels().lib
    sizes = ffi.new("suresep_sizes *")
    lib.suresep_measure(ffi.new("suresep_setup *", [kind, 0, 2, 2]), sizes)
    return sizes


def _checked_kernel(metadata: dict[str, Any], sources: int) -> tuple[int, Floats]:
    kernel = metadata.get("kernel")
    if not isinstance(kernel, dict):
        raise InputError(
            f"This {metadata.get('model')!r} file has no C kernel. Use the onnx backend."
        )
    kind = KINDS.get(str(kernel.get("name")))
    if kind is None or kernel.get("version") != _sizes(kind).version:
        raise OutdatedKernelError(
            "The model was exported for another version of the C kernel. "
            "Use the onnx backend, or export it again."
        )
    damaged = InputError("The model's C parameters are damaged. Export it again.")
    try:
        with np.errstate(over="ignore"):
            parameters = np.array(kernel["parameters"], np.float32)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged from error
    if parameters.ndim != 1 or not np.isfinite(parameters).all():
        raise damaged
    fixed = _sizes(kind).parameters
    if kernel["name"] == "block":
        if len(parameters) != fixed or sources < 2:
            raise damaged
        return kind, parameters
    # The last two say whether hidden units or fixed nonlinearities follow, and how many.
    if len(parameters) <= fixed:
        raise damaged
    gated, count = _is_gated(kind, parameters), int(parameters[fixed - 1])
    if len(parameters) - fixed != (3 * count if gated else count):
        raise damaged
    if not gated:
        _check_nonlinearities(count, sources)
    return kind, parameters


def _is_gated(kind: int, parameters: Floats) -> bool:
    """Whether a per-sample model is a deep one."""
    return bool(parameters[_sizes(kind).parameters - 2] > 0)


def _check_nonlinearities(count: int, sources: int) -> None:
    if count not in (1, sources):
        raise InputError(
            f"The model has a nonlinearity for each of {count} sources. Ask for {count}."
        )


class CEngine:
    """One stream's settings and scratch. The GIL is released while C runs."""

    def __init__(
        self, metadata: dict[str, Any], settings: Settings, instructions: int | None = None
    ) -> None:
        """`instructions` caps the vector instructions: 0 runs the plain C that firmware gets."""
        channels, sources = settings.n_channels, settings.n_sources
        if not 1 <= sources <= channels <= MAX_CHANNELS:
            raise InputError(f"The C backend cannot find {sources} sources in {channels} channels.")
        kind, parameters = _checked_kernel(metadata, sources)
        self.parameters = parameters
        self.gated = kind != KINDS["block"] and _is_gated(kind, parameters)
        module = kernels()
        self._ffi, self._lib = module.ffi, module.lib
        self._floats, self._integers = map(self._ffi.typeof, ("float[]", "int64_t[]"))
        self._parameters = self._ffi.from_buffer(self._floats, parameters)
        best = self._lib.suresep_best_instructions()
        chosen = best if instructions is None else min(instructions, best)
        fields = [kind, chosen, channels, sources, self._parameters, *filter_coefficients(settings)]
        self._setup = self._ffi.new("suresep_setup *", fields)
        self._channels, self._sources = channels, sources
        sizes = self._ffi.new("suresep_sizes *")
        self._lib.suresep_measure(self._setup, sizes)
        self.state_size: int = sizes.state
        self.work_size: int = sizes.work
        self.history_size: int = sizes.history  # the filters' state and the latest rows
        self._work = self._ffi.new(self._floats, self.work_size)

    def run(self, x: Floats, state: Floats, exclude: Floats, frozen: bool = False) -> Step:
        channels, sources, single = self._channels, self._sources, np.float32
        x, exclude = np.ascontiguousarray(x, single), np.ascontiguousarray(exclude, single)
        state = np.array(state, single) if len(state) else np.zeros(self.state_size, single)
        if x.shape[1:] != (channels,) or exclude.shape != (sources,):
            raise InputError(f"Give samples of {channels} channels, and a mask of {sources}.")
        if state.shape != (self.state_size,):
            raise InputError(
                f"The state has {state.size} numbers, where this model keeps {self.state_size}. "
                "Start afresh, or use the model that made it."
            )
        step = Step(
            np.empty((len(x), sources), single),
            state,
            np.empty(x.shape, single),
            np.empty((sources, channels), single),
            np.empty((channels, sources), single),
            np.empty(3 + channels, np.int64),
            np.empty(channels, single),
        )
        view, floats = self._ffi.from_buffer, self._floats
        self._lib.suresep_cascade(
            self._setup,
            view(floats, state),
            self._work,
            view(floats, x),
            len(x),
            view(floats, exclude),
            view(floats, step.y),
            view(floats, step.cleaned),
            view(floats, step.unmixing),
            view(floats, step.mixing),
            view(floats, step.offset),
            view(self._integers, step.status),
        )
        return step


def _aligned_zeros(size: int, dtype: np.dtype, at: int = 0) -> np.ndarray:
    """Zeros whose element `at` starts a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 64, dtype)
    first = -(spare.ctypes.data // dtype.itemsize + at) % (64 // dtype.itemsize)
    return spare[first : first + size]


def recursion(
    name: str, parameters: list[float], x: np.ndarray, sources: int, state: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Bare RLS or EASI in x's precision: the outputs, and the next state [age | B | G]."""
    if x.dtype not in (np.float32, np.float64) or x.ndim != 2:
        raise InputError("Give a float32 or float64 array of shape (samples, inputs).")
    inputs, module = x.shape[1], kernels()
    if name not in ("rls", "easi") or not 1 <= sources <= inputs <= MAX_CHANNELS:
        raise InputError(f"Cannot run {name!r} from {inputs} inputs to {sources} sources.")
    if len(parameters) < 6 or parameters[4] != len(parameters) - 5:
        raise InputError("Give rate, boost, delay, initial gain, a count, and the nonlinearities.")
    _check_nonlinearities(len(parameters) - 5, sources)
    size = 1 + sources * inputs + (sources * sources if name == "rls" else 0)
    if state is not None and np.shape(state) != (size,):
        raise InputError(f"The state must hold {size} numbers, not {np.size(state)}.")
    given_state, state = state, _aligned_zeros(size, x.dtype, at=1)
    if given_state is not None:
        state[:] = given_state
    y, work = np.empty((len(x), sources), x.dtype), _aligned_zeros(2 * (inputs + sources), x.dtype)
    single = x.dtype == np.float32
    arrays = np.array(parameters, x.dtype), state, work, np.ascontiguousarray(x), y
    *given, out = (module.ffi.from_buffer("float[]" if single else "double[]", a) for a in arrays)
    function = module.lib.suresep_recursion_f32 if single else module.lib.suresep_recursion_f64
    function(KINDS[name], inputs, sources, *given, len(x), out)
    return y, state
