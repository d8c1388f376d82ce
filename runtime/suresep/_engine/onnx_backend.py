"""Run a model's whole cascade on onnxruntime."""

from functools import lru_cache

import numpy as np
import onnxruntime

from suresep._engine.contract import Floats, Settings, Step
from suresep._engine.model import Model
from suresep._support.errors import InputError

_OUTPUTS = list(Step._fields)
_INPUTS = {"x", "state", "n_sources", "filters", "exclude"}
_FATAL_ONLY = 4


class OnnxEngine:
    """One stream's settings, on a session that all streams of the model share."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._session = _session(model)
        self._n_sources = np.array([settings.n_sources], np.int64)
        self._filters = np.array([settings.highpass, settings.notch], np.float32)

    def run(self, x: Floats, state: Floats, exclude: Floats) -> Step:
        inputs = {
            "x": x,
            "state": state,
            "n_sources": self._n_sources,
            "filters": self._filters,
            "exclude": exclude,
        }
        try:
            return Step(*self._session.run(_OUTPUTS, inputs))
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(
                f"The model cannot run on {x.shape[1]} channels and {self._n_sources[0]} sources. "
                f"Check what it was exported for, or export it again. {_reason(error)}"
            ) from error


@lru_cache(maxsize=16)
def _session(model: Model) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_ONLY
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:
        session = onnxruntime.InferenceSession(
            model.content, options, providers=["CPUExecutionProvider"], enable_fallback=False
        )
        inputs = {v.name for v in (*session.get_inputs(), *session.get_overridable_initializers())}
        outputs = {v.name for v in session.get_outputs()}
    except Exception as error:
        raise InputError(
            f"The model is damaged. Write it again with `suresep export`. {_reason(error)}"
        ) from error
    if not (inputs >= _INPUTS and outputs.issuperset(_OUTPUTS)):
        raise InputError(
            "The model lacks the inputs and outputs of a suresep model. "
            "Write it again with `suresep export`."
        )
    return session


def _reason(error: Exception) -> str:
    return f"onnxruntime says: {str(error)[:300]!r}"
