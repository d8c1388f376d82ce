"""Models given by path: exported, of fixed depth, damaged, or not ours."""

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper, numpy_helper

from separator_cases import assert_close, in_chunks, mixture, with_metadata
from suresep import Separator
from suresep._engine.model import FOLDER
from suresep._separator import stream_of

CONTENT = (FOLDER / "easi.onnx").read_bytes()
X = mixture(120, 3)[0]


def written(model, folder):
    path = folder / "model.onnx"
    path.write_bytes(model if isinstance(model, bytes) else model.SerializeToString())
    return path


def fixed_depth(folder):
    """easi, made to refuse any call that is not 8 rows of 3 channels."""
    model = with_metadata(CONTENT, form="fixed", layers=8, channels=3)
    rows, channels = model.graph.input[0].type.tensor_type.shape.dim
    rows.dim_value, channels.dim_value = 8, 3
    return written(model, folder)


def test_a_path_runs_like_the_name_and_shares_its_session(tmp_path):
    path = written(CONTENT, tmp_path)
    one, other = Separator(3, model=path), Separator(4, model=str(path))
    np.testing.assert_array_equal(one.process(X), Separator(3, model="easi").process(X))
    assert stream_of(one).cascade.engine._session is stream_of(other).cascade.engine._session


def test_a_file_that_is_written_again_is_read_again(tmp_path):
    Separator(3, model=written(CONTENT, tmp_path))
    path = written((FOLDER / "rls.onnx").read_bytes(), tmp_path)
    assert "model='rls'" in repr(Separator(3, model=path))


def test_options_fixed_at_export_apply_unless_others_are_given(tmp_path):
    defaults = {"n_sources": 2, "filters": [0.01, 0.0], "exclude": []}
    path = written(with_metadata(CONTENT, defaults=defaults), tmp_path)
    plain = Separator(3, 2, model="easi", sample_rate=100, highpass=1)
    assert_close(Separator(3, model=path).process(X + 50), plain.process(X + 50))
    options = {"sample_rate": 100, "highpass": 5}
    plain = Separator(3, model="easi", **options)
    assert_close(Separator(3, 3, model=path, **options).process(X), plain.process(X))


@pytest.mark.parametrize("lengths", [[120], [3, 0, 8, 21, 1]])
def test_a_fixed_depth_file_takes_any_chunks(tmp_path, lengths):
    x = X + 300
    x[43, 1] = np.nan
    fixed, streaming = Separator(3, model=fixed_depth(tmp_path)), Separator(3, model="easi")
    cleaned = in_chunks(lambda chunk: fixed.clean(chunk, [1]), x, lengths)
    assert_close(cleaned - 300, streaming.clean(x, [1]) - 300)
    assert fixed.status == streaming.status


def test_a_fixed_depth_stream_resumes_inside_a_call(tmp_path):
    path = fixed_depth(tmp_path)
    separator = Separator(3, model=path)
    separator.process(X[:43])
    separator.save(tmp_path / "state.npz")
    path.unlink()
    resumed = Separator.load(tmp_path / "state.npz")
    np.testing.assert_array_equal(resumed.process(X[43:]), separator.process(X[43:]))


def test_a_fixed_depth_file_names_what_it_needs(tmp_path):
    with pytest.raises(ValueError, match="exported for 3 channels, not 4"):
        Separator(4, model=fixed_depth(tmp_path))
    with pytest.raises(ValueError, match='backend="onnx"'):
        Separator(3, model=fixed_depth(tmp_path), backend="c")


def foreign(with_our_metadata):
    values = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in "xy"]
    graph = helper.make_graph([helper.make_node("Relu", ["x"], ["y"])], "g", values[:1], values[1:])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 18)])
    if with_our_metadata:
        model.metadata_props.extend(with_metadata(CONTENT).metadata_props)
    return model


def without_a_node():
    model = with_metadata(CONTENT)
    del model.graph.node[3]
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"", "not a suresep model"),
        (lambda: b"time,a,b\n0,1,2\n", "not ONNX"),
        (lambda: foreign(False), "not a suresep model"),
        (lambda: foreign(True), "lacks the inputs and outputs"),
        (without_a_node, "damaged"),
        (lambda: with_metadata(CONTENT, format=2), "Upgrade suresep"),
        (lambda: with_metadata(CONTENT, form="fixed", layers=10**12), "metadata is damaged"),
        (lambda: with_metadata(CONTENT, defaults={"filters": "on"}), "metadata is damaged"),
    ],
)
def test_other_files_are_refused_quietly(tmp_path, capfd, make, message):
    with pytest.raises(ValueError, match=message):
        Separator(3, model=written(make(), tmp_path))
    assert capfd.readouterr().err == ""


@given(st.integers(0, len(CONTENT) - 1))
def test_a_truncated_file_is_refused(tmp_path_factory, length):
    with pytest.raises(ValueError, match="suresep export"):
        Separator(3, model=written(CONTENT[:length], tmp_path_factory.mktemp("cut")))


def test_a_checkpoint_is_sent_to_export():
    with pytest.raises(ValueError, match="is a checkpoint"):
        Separator(3, model=FOLDER / "deep-rls.safetensors")


@pytest.mark.parametrize("nested", [False, True])
def test_external_data_is_never_read(tmp_path, monkeypatch, nested):
    model = with_metadata(CONTENT)
    bodies = [a.g for node in model.graph.node for a in node.attribute if a.HasField("g")]
    tensor = numpy_helper.from_array(np.ones(4, np.float32), "outside")
    (tmp_path / "weights.bin").write_bytes(tensor.raw_data)
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    tensor.ClearField("raw_data")
    (bodies[0] if nested else model.graph).initializer.append(tensor)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="data in other files"):
        Separator(3, model=written(model, tmp_path))
