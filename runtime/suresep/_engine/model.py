"""Find a model by name or path, and refuse files that `suresep export` did not write."""

import json
import math
import os
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from suresep._engine.contract import Settings, whole_samples
from suresep._engine.onnx_file import has_external_data, metadata_entry
from suresep._support.errors import InputError

FOLDER = Path(__file__).parents[1] / "models"
DENOISER = "denoiser"  # it follows another model, so it is not one to choose
_NAMES = {file.stem for file in FOLDER.glob("*.onnx")} - {DENOISER}
SHIPPED = tuple(sorted(_NAMES, key=lambda name: (name != "default", name)))
FORMAT = 1
MAX_MODEL_BYTES = 2**28
MAX_CALL_ROWS = 2**20
MAX_LATENCY_S = 60
# What a model of each job does, and how to run it.
JOBS = {
    "separate": ("separates sources", "Separator or `suresep separate`"),
    "eeg": ("removes artefacts from EEG", "Separator.clean or `suresep clean`"),
    "fetal": ("finds fetal heartbeats", "FetalMonitor or `suresep fetal`"),
    "denoise": ("denoises another model's outputs", "denoise=True or --denoise"),
}
_COUNTS = (
    *("channels", "fewest_channels", "most_channels"),
    *("fewest_sources", "samples_per_layer", "channel_info"),
)
_REMEDY = "Write it again with `suresep export`."


@dataclass(frozen=True, eq=False)
class Model:
    """An ONNX file's bytes, and its "suresep" metadata."""

    content: bytes
    metadata: dict[str, Any]

    @property
    def name(self) -> str:
        return str(self.metadata.get("model"))

    @property
    def job(self) -> str:
        """One of JOBS."""
        return self.metadata.get("job", "separate")

    @property
    def kinds(self) -> tuple[str, ...]:
        """The artefacts that the places of `exclude` stand for. With none, those are sources."""
        return tuple(self.metadata.get("kinds", ()))

    @property
    def status_words(self) -> tuple[str, ...]:
        """The names of the words of `status` that follow the bad channels."""
        return tuple(self.metadata.get("status_words", ()))

    @property
    def info_per_channel(self) -> int:
        """How many numbers `Settings.channel_info` holds for each channel."""
        return self.metadata.get("channel_info") or 0

    @property
    def instantaneous(self) -> bool:
        """Whether each output sample is one matrix times one input sample."""
        return bool(self.metadata.get("instantaneous", True))

    @property
    def call_rows(self) -> int:
        """The rows that a fixed-depth file takes in each call, and 0 for a streaming file."""
        if self.metadata["form"] == "streaming":
            return 0
        return self.metadata["layers"] * self.metadata["samples_per_layer"]

    @property
    def default_sources(self) -> int | None:
        """The number of sources that the file was exported with, if any."""
        return self.metadata.get("defaults", {}).get("n_sources") or None

    @property
    def default_filters(self) -> list[float]:
        """The high-pass and notch that the file was exported with, in cycles a sample."""
        return self.metadata.get("defaults", {}).get("filters", [0.0, 0.0])

    @property
    def default_denoise(self) -> Any:
        """What the file was exported with, as Separator's `denoise`."""
        return self.metadata.get("defaults", {}).get("denoise")

    @property
    def default_latency(self) -> float | None:
        """The latency that the file was exported with, in seconds, if any."""
        return self.metadata.get("defaults", {}).get("latency")

    def width(self, settings: Settings) -> int:
        """The number of columns of `y`."""
        return len(self.metadata.get("outputs", ())) or settings.n_sources

    def mask_size(self, settings: Settings) -> int:
        """The length of `exclude`."""
        return len(self.kinds) or settings.n_sources

    def latency(self, settings: Settings) -> int:
        """The samples by which the outputs lag: a time, rounded to a multiple of samples.

        Asked for less, a model lags by that time, rounded down.
        """
        latency = self.metadata.get("latency")
        if latency is None:
            return 0
        multiple = latency["multiple"]
        own = multiple * math.floor(settings.sample_rate * latency["seconds"] / multiple + 0.5)
        if 0 < settings.latency < latency["seconds"]:
            return min(whole_samples(settings.latency, settings.sample_rate), own)
        return own

    def require_job(self, job: str) -> None:
        if self.job != job:
            does, runner = JOBS[self.job]
            raise InputError(
                f"The {self.name} model {does}, and this needs one that {JOBS[job][0]}. "
                f"Run it with {runner}."
            )

    def require_instantaneous(self, what: str) -> None:
        if not self.instantaneous:
            raise InputError(
                f"The {self.name} model separates with filters and not with one matrix, "
                f"so it has no {what}. It gives the sources alone."
            )


def find_model(model: str | os.PathLike[str]) -> Model:
    """A shipped model by its name, or an exported one by its path."""
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be a name or a path, not {type(model).__name__}.")
    if isinstance(model, str) and model in SHIPPED:
        return shipped_model(model)
    label = repr(os.fspath(model))
    try:
        if not Path(model).is_file():
            raise InputError(
                f"Unknown model {label}. Choose one of {', '.join(SHIPPED)}, "
                "or give the path of a file from `suresep export`."
            )
        if Path(model).suffix.lower() == ".safetensors":
            raise InputError(f"{label} is a checkpoint. Make a model of it with `suresep export`.")
        if Path(model).stat().st_size > MAX_MODEL_BYTES:
            raise InputError(f"{label} is over {MAX_MODEL_BYTES >> 20} MB, too large for a model.")
        content = Path(model).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model {label}: {error.strerror}.") from error
    try:
        return model_from_bytes(content)
    except ValueError as error:
        raise InputError(f"Cannot use {label}: {error}") from error


@lru_cache(maxsize=8)
def model_from_bytes(content: bytes) -> Model:
    """Check a file from outside the package. Equal files share one Model, and so one session."""
    try:
        entry, external = metadata_entry(content, "suresep"), has_external_data(content)
    except ValueError as error:
        raise InputError(f"the model is damaged, or is not ONNX. {_REMEDY}") from error
    if external:
        raise InputError(f"the model refers to data in other files, which are not read. {_REMEDY}")
    return Model(content, _checked_metadata(entry))


@cache
def shipped_model(name: str) -> Model:
    content = (FOLDER / f"{name}.onnx").read_bytes()
    return Model(content, _checked_metadata(metadata_entry(content, "suresep")))


def _checked_metadata(entry: bytes | None) -> dict[str, Any]:
    if entry is None:
        raise InputError(f"it is not a suresep model, or is cut short. {_REMEDY}")
    damaged = InputError(f"the model's metadata is damaged. {_REMEDY}")
    try:
        metadata = json.loads(entry)
    except (ValueError, RecursionError) as error:
        raise damaged from error
    if not isinstance(metadata, dict) or not _is_count(metadata.get("format")):
        raise damaged
    if metadata["format"] > FORMAT:
        raise InputError(
            f"the model has format {metadata['format']}, and this suresep reads up to {FORMAT}. "
            "Upgrade suresep."
        )
    if metadata.get("static"):
        raise InputError(
            "it was exported with --static, for other runtimes. Export it again without that."
        )
    if not all(metadata.get(name) is None or _is_count(metadata[name]) for name in _COUNTS):
        raise damaged
    if str(metadata.get("job", "separate")) not in JOBS:
        raise damaged
    for names in (metadata.get(key, []) for key in ("outputs", "kinds", "status_words")):
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise damaged
    if metadata.get("form") == "fixed":
        layers, rows = metadata.get("layers", 0), metadata.get("samples_per_layer", 0)
        if not (_is_count(layers) and _is_count(rows) and layers * rows <= MAX_CALL_ROWS):
            raise damaged
    elif metadata.get("form") != "streaming":
        raise damaged
    match metadata.get("defaults"):
        case {"n_sources": int(), "filters": [int() | float(), int() | float()] as filters}:
            if not all(0 <= cycles < 0.5 for cycles in filters):
                raise damaged
        case _ if "defaults" in metadata:
            raise damaged
    if not isinstance(metadata.get("shortest_latency", 0.0), float):
        raise damaged
    match metadata.get("sample_rates", [0, 0]), metadata.get("latency"):
        case [int() | float(), int() | float()], None:
            pass
        case [int() | float(), int() | float()], {"seconds": float(seconds), "multiple": multiple}:
            if not (0 <= seconds <= MAX_LATENCY_S and _is_count(multiple)):
                raise damaged
        case _:
            raise damaged
    return metadata


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 1
