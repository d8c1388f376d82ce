"""Run a model's whole cascade on onnxruntime."""

from functools import lru_cache

import numpy as np
import onnxruntime

from suresep._engine.contract import Floats, Settings, Step, without_matrices
from suresep._engine.model import Model
from suresep._support.errors import InputError

_INPUTS = {"x", "state", "filters"}
_OUTPUTS = {"y", "next_state", "status"}
_MATRIX_OUTPUTS = {"cleaned", "unmixing", "mixing"}
_ON = np.ones(1, np.float32)
_FATAL_ONLY = 4
_FEW_CHANNELS = 16  # up to this, buffers are so small that malloc beats onnxruntime's arena


class OnnxEngine:
    """One stream's settings, on a session that it shares with like streams of the model."""

    def __init__(self, model: Model, settings: Settings) -> None:
        has_frames = "latency" in model.metadata  # spectra are large at any number of channels
        self._session = _session(model, arena=has_frames or settings.n_channels > _FEW_CHANNELS)
        self._instantaneous = model.instantaneous
        self._inputs, outputs = _names(self._session)
        wanted = Step._fields if model.instantaneous else _OUTPUTS
        self._outputs = [name for name in Step._fields if name in outputs and name in wanted]
        self._n_sources = settings.n_sources
        given: dict[str, np.ndarray] = {
            "n_sources": np.array([settings.n_sources], np.int64),
            "filters": np.array([settings.highpass, settings.notch], np.float32),
            "channel_info": np.array(settings.channel_info, np.float32),
            "latency": np.array([settings.latency], np.float32),
            "denoise": np.array([settings.denoise], np.float32),
        }
        if settings.sample_rate:
            given["sample_rate"] = np.array([settings.sample_rate], np.float32)
        if any(value.name == "frozen" for value in self._session.get_inputs()):  # it has no default
            given["frozen"] = np.zeros(1, np.float32)
        self._settings = {name: given[name] for name in given.keys() & self._inputs}

    def run(self, x: Floats, state: Floats, exclude: Floats, frozen: bool = False) -> Step:
        inputs = {"x": x, "state": state, **self._settings}
        if "exclude" in self._inputs:
            inputs["exclude"] = exclude
        if frozen and "frozen" in self._inputs:
            inputs["frozen"] = _ON
        try:
            outputs = self._session.run(self._outputs, inputs)
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(
                f"The model cannot run on {x.shape[1]} channels and {self._n_sources} sources. "
                f"Check what it was exported for, or export it again. {_reason(error)}"
            ) from error
        return Step(*outputs) if self._instantaneous else without_matrices(x, *outputs)


@lru_cache(maxsize=16)
def _session(model: Model, arena: bool) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    # The optimiser would take most of the time to start, and the exporter leaves it little to do.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    # Each of these makes the default model about 2% faster. Buffers are still freed once spent.
    options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
    options.enable_mem_reuse = False
    options.enable_cpu_mem_arena = arena
    options.log_severity_level = _FATAL_ONLY
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:
        session = onnxruntime.InferenceSession(
            model.content, options, providers=["CPUExecutionProvider"], enable_fallback=False
        )
        inputs, outputs = _names(session)
    except Exception as error:
        raise InputError(
            f"The model is damaged. Write it again with `suresep export`. {_reason(error)}"
        ) from error
    needed = _OUTPUTS | _MATRIX_OUTPUTS if model.instantaneous else _OUTPUTS
    if not (inputs >= _INPUTS and outputs >= needed):
        raise InputError(
            "The model lacks the inputs and outputs of a suresep model. "
            "Write it again with `suresep export`."
        )
    return session


def _names(session: onnxruntime.InferenceSession) -> tuple[set[str], set[str]]:
    inputs = (*session.get_inputs(), *session.get_overridable_initializers())
    return {value.name for value in inputs}, {value.name for value in session.get_outputs()}


def _reason(error: Exception) -> str:
    return f"onnxruntime says: {str(error)[:300]!r}"
