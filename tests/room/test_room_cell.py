"""The room cell's parts in PyTorch, and the exported graph beside them."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from backends import engines, run_chunks, stage_of
from room_scenes import RATE, images, mixed
from suresep._engine.contract import FILTER_ROWS, Settings
from suresep_export.verify import FRESH, difference
from suresep_train.cells.room import spatial, swaps, transform
from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import BANDS, BINS, CHECK_EVERY, RADIX, Constants
from suresep_train.cells.room.state import indices, unflatten

NONE = np.zeros(0, np.float32)


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100])
def test_the_transform_is_the_dft(rate):
    length = transform.frame_length(rate)
    basis, kept = transform.basis(torch.arange(length // RADIX)), min(BINS, length // 2 + 1)
    x = torch.randn(2, length, generator=torch.Generator().manual_seed(0))
    spectrum, wanted = transform.analyse(x, basis), torch.fft.rfft(x)[:, :kept]
    torch.testing.assert_close(spectrum.complex()[:, :kept], wanted / length, atol=1e-7, rtol=0)
    back = transform.synthesise(spectrum, basis)
    torch.testing.assert_close(back, torch.fft.irfft(wanted, length), atol=1e-5, rtol=0)


@pytest.mark.parametrize("lag", [2048, 2500, 3072, 4096])
def test_the_newest_samples_of_the_frames_add_up_to_one(lag):
    window = transform.basis(torch.arange(4096 // RADIX)).window
    weights = window * transform.synthesis_window(window, torch.tensor(lag))
    assert not weights[: 4096 - lag].any()
    torch.testing.assert_close(weights.view(4, -1).sum(0), torch.ones(1024))


@pytest.mark.parametrize(("microphones", "talkers"), [(3, 3), (4, 2)])
def test_steering_reaches_the_fixed_point_of_auxiva_and_keeps_the_inverse(microphones, talkers):
    torch.manual_seed(0)
    k, index = Constants(), indices(microphones, talkers)
    state = spatial.refine_inverse(unflatten(torch.zeros(0), microphones, talkers), index, k)
    columns = torch.eye(microphones) + 0.3 * torch.randn(microphones, microphones) * 1j
    covariances, own = state.covariances, torch.arange(len(index.covariances))[:, None]
    for source, column in enumerate(columns):
        x = Complex(column.real, column.imag).map(lambda v: v[:, None].expand(-1, BINS))
        weight = torch.where(own == min(source, talkers), 0.05, 1.0)
        covariances = spatial.accumulate(covariances, x, weight, 0 * weight)
    state = state._replace(covariances=covariances, age=torch.tensor([99.0]))
    loaded = spatial.load_covariances(state._replace(covariances=covariances[..., :1]), index, k)
    filters = state.unmixing[..., :1], state.mixing[..., :1]
    for output in index.microphones.repeat(12)[:, None]:
        filters = spatial.steer(output, loaded, *filters, index)
    unmixing, mixing = (v.complex()[..., 0] for v in filters)
    assert (unmixing @ mixing - torch.eye(microphones)).abs().max() < 1e-4
    gains = (unmixing[:talkers] @ columns.T).abs()
    assert (gains / gains.diagonal()[:, None] - torch.eye(talkers, microphones)).abs().max() < 0.01


@pytest.fixture(scope="module")
def adapted():
    """The exported model's flat state after five seconds, and where the cell's part starts."""
    x = mixed(images(5)).astype(np.float32)
    step = engines("room", Settings(2, 2, sample_rate=RATE))["onnx"].run(x, FRESH, NONE)
    return step.next_state, 2 * FILTER_ROWS + 1 + 4 * transform.frame_length(RATE) + 16


def test_a_band_swap_is_found_and_undone_on_both_sides_of_the_export(adapted):
    flat, start = adapted
    cell, index = stage_of("room").cell, indices(2, 2)
    right = unflatten(torch.tensor(flat[start:]), 2, 2)._replace(clock=torch.tensor([0.0]))
    assert not swaps.find(right, index, cell.delays, cell.k)[0]
    top, exchange = (torch.arange(BANDS) >= 22).float(), torch.tensor([1, 0])
    wrong = swaps.undo(right, top, exchange, index)
    found, swapped, order = swaps.find(wrong, index, cell.delays, cell.k)
    assert found
    assert torch.equal(swapped, top)
    assert all(map(torch.equal, swaps.undo(wrong, swapped, order, index), right))

    x = mixed(images(CHECK_EVERY * 0.064)).astype(np.float32)
    states = [np.r_[flat[:start], *(v.flatten().numpy() for v in s)] for s in (right, wrong)]
    for engine in engines("room", Settings(2, 2, sample_rate=RATE)).values():
        assert difference(*(engine.run(x, state, NONE).y for state in states)) < 1e-3


@settings(max_examples=10)
@given(
    sizes=st.sampled_from([(2, 2), (2, 1), (3, 2), (3, 3), (4, 3)]),
    rate=st.sampled_from([8000, 11025, 16000, 22125, 48000]),
    gain=st.sampled_from([1e-4, 1.0, 3e4]),
    warm_up=st.sampled_from([0, 0.4, 1.2]),
    cuts=st.lists(st.floats(0, 1), max_size=3),
    missing=st.lists(st.floats(0, 0.99), max_size=2),
    frozen=st.booleans(),
    latency=st.sampled_from([0.0, 0.02, 0.15]),
)
def test_onnx_agrees_with_pytorch(sizes, rate, gain, warm_up, cuts, missing, frozen, latency):
    x = gain * resample_poly(mixed(images(warm_up + 0.4, sizes[0])), rate, RATE)
    before, x = np.split(x.astype(np.float32), [round(warm_up * rate)])
    x[[int(at * len(x)) for at in missing], -1] = np.nan
    both = engines("room", Settings(*sizes, sample_rate=rate, latency=latency))
    state = both["onnx"].run(before, FRESH, NONE).next_state if warm_up else FRESH
    wanted = both["torch"].run(x, state, NONE, frozen)
    if frozen:
        got = both["onnx"].run(x, state, NONE, frozen)
    else:
        got = run_chunks(
            both["onnx"], np.split(x, sorted(int(c * len(x)) for c in cuts)), NONE, state
        )
    assert difference(got.y, wanted.y) < 2e-3
    np.testing.assert_array_equal(got.status, wanted.status)
    assert got.next_state.shape == wanted.next_state.shape
