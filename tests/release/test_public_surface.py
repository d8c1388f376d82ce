"""Every public name of version 0.1.0 is still there. The surface may grow, and never shrinks."""

import dataclasses
import inspect
import re

import onnxruntime
import pytest

import suresep
from command_line import succeed
from suresep._engine.model import FOLDER
from suresep.sklearn import SeparatorTransformer

MODELS = ["default", "rls", "easi", "deep-rls", "deep-easi"]

CALLS = [
    (
        suresep.Separator,
        "n_channels n_sources=None",
        "model='default' backend='onnx' sample_rate=None highpass=None notch=None",
    ),
    (suresep.Separator.process, "self x", ""),
    (suresep.Separator.clean, "self x exclude", ""),
    (suresep.Separator.reset, "self", ""),
    (suresep.Separator.save, "self path", ""),
    (suresep.Separator.load, "path", ""),
    (suresep.read, "path", "channels=None rate=None"),
    (SeparatorTransformer, "n_sources=None", "model='default' backend='onnx'"),
]

RECORDINGS = "-o --output --backend --causal --channels --highpass -j --jobs --model --notch "
RECORDINGS += "--plot --rate --scheduler --sources"
FLAGS = {
    "demo": "--backend --model -o --plot --seed",
    "separate": RECORDINGS,
    "clean": f"{RECORDINGS} --exclude",
    "stream": "--backend --channels --exclude --format --highpass --lsl --model --name --notch "
    "--out-format --pipe --rate --sources --state",
    "train": "--channels --config --from --highpass --loss --model -o --output --per-layer "
    "--recordings --resume --seed --steps",
    "export": "--boost --channels --delay --exclude --forgetting --format --highpass --layers "
    "--name --nonlinearity --notch -o --output --rate --sources --step",
    "evaluate": "--data --seed --trials",
    "reproduce": "-o --output --quick",
    "bench": "-c --channels --chunk --cpu-time --no-cpu-time --memory --no-memory --rounds "
    "--samples",
}

FLOAT, INT64 = "tensor(float)", "tensor(int64)"
ONNX_INPUTS = [("x", FLOAT, 2), ("state", FLOAT, 1)]
ONNX_OPTIONAL = {("n_sources", INT64, 1), ("filters", FLOAT, 1), ("exclude", FLOAT, 1)}
ONNX_OUTPUTS = [
    ("y", FLOAT, 2),
    ("next_state", FLOAT, 1),
    ("cleaned", FLOAT, 2),
    ("unmixing", FLOAT, 2),
    ("mixing", FLOAT, 2),
    ("status", INT64, 1),
]

C_HEADER = """
#define SURESEP_CHANNELS 3
#define SURESEP_SOURCES 2
float values[
} suresep_state;
int converged;
int changed;
int64_t skipped;
unsigned char bad[SURESEP_CHANNELS];
} suresep_status;
void suresep_init(suresep_state *state);
void suresep_process(suresep_state *state, const float *x, float *y, size_t samples);
void suresep_clean(suresep_state *state, const float *x, float *y, size_t samples,
const float exclude[SURESEP_SOURCES], float *cleaned);
void suresep_get_matrices(suresep_state *state, float *unmixing, float *mixing);
void suresep_get_status(suresep_state *state, suresep_status *status);
int suresep_self_test(void);
int suresep_self_test_in(suresep_state *state);
"""


def spelled(parameter):
    required = parameter.default is parameter.empty
    return parameter.name if required else f"{parameter.name}={parameter.default!r}"


@pytest.mark.parametrize(("function", "positional", "keywords"), CALLS)
def test_calls_take_the_same_arguments(function, positional, keywords):
    now = [spelled(parameter) for parameter in inspect.signature(function).parameters.values()]
    first, rest = now[: len(positional.split())], now[len(positional.split()) :]
    assert first == positional.split()
    assert set(rest) >= set(keywords.split())
    assert all("=" in parameter for parameter in rest)


def test_names_and_fields():
    assert set(suresep.__all__) >= {"Recording", "Separator", "Status", "read"}
    assert set(dir(suresep.Separator)) >= {"unmixing", "mixing", "status"}
    assert set(dir(SeparatorTransformer)) >= {"partial_fit", "transform", "inverse_transform"}
    for kind, names in (
        (suresep.Status, ["converged", "changed", "bad_channels", "skipped"]),
        (suresep.Recording, ["data", "sample_rate", "channel_names", "units", "notes"]),
    ):
        assert [field.name for field in dataclasses.fields(kind)][: len(names)] == names


@pytest.mark.parametrize("command", FLAGS)
def test_commands_and_flags(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert re.search(rf"\b{command}\b", succeed("--help").out)
    shown = re.findall(r"(?<![\w-])--?[a-z][\w-]*", succeed(command, "--help").out)
    assert set(shown) >= set(FLAGS[command].split())


@pytest.mark.parametrize("model", MODELS)
def test_onnx_inputs_and_outputs(model):
    def described(values):
        return [(value.name, value.type, len(value.shape)) for value in values]

    session = onnxruntime.InferenceSession(FOLDER / f"{model}.onnx")
    assert described(session.get_inputs()) == ONNX_INPUTS
    assert set(described(session.get_overridable_initializers())) >= ONNX_OPTIONAL
    assert described(session.get_outputs())[: len(ONNX_OUTPUTS)] == ONNX_OUTPUTS


def test_the_c_header(tmp_path):
    def squeezed(text):
        # A pointer that becomes const still takes what it took.
        return re.sub(r"\s+|const (?=suresep_state)", "", text)

    succeed("export", "easi", "-o", tmp_path, "--format", "c", "--channels", 3, "--sources", 2)
    header = squeezed((tmp_path / "suresep.h").read_text(encoding="utf-8"))
    assert [line for line in C_HEADER.splitlines() if squeezed(line) not in header] == []
