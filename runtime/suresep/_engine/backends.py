"""Choose the engine that runs a model. Each is imported only when it is first used."""

import warnings

from suresep._engine.contract import Engine, OutdatedKernelError, Settings
from suresep._engine.model import Model
from suresep._support.errors import InputError, Notice

BACKENDS = ("onnx", "c")


def open_engine(model: Model, backend: str, settings: Settings) -> tuple[Engine, str]:
    """The engine and its backend, which is onnxruntime if the model's C kernel has moved on."""
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise InputError(f"Unknown backend {backend!r}. Choose {' or '.join(BACKENDS)}.")
    if backend == "c":
        if model.call_rows:
            raise InputError('A fixed-depth model runs on onnxruntime alone. Use backend="onnx".')
        from suresep._engine.c_backend import CEngine

        try:
            return CEngine(model.metadata, settings), backend
        except OutdatedKernelError:
            warnings.warn(
                f"This {model.name} model was made for another version of the C kernel, so it "
                "runs on onnxruntime. To use C, start afresh or export the model again.",
                Notice,
                stacklevel=4,
            )
    from suresep._engine.onnx_backend import OnnxEngine

    return OnnxEngine(model, settings), "onnx"
