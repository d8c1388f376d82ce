"""A rollout: a run of the cell on one scene, kept at a sample of bins for training to replay."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from suresep_train.cells.room import bands, swaps
from suresep_train.cells.room.cell import RoomCell
from suresep_train.cells.room.constants import BANDS, BINS, OVERLAP, RADIX, TRAINING_RATE
from suresep_train.cells.room.state import indices, unflatten
from suresep_train.cells.room.transform import basis, frame_length
from suresep_train.simulation.room_scenes import Scene

FRAME = frame_length(TRAINING_RATE)
HOP = FRAME // OVERLAP
SEGMENTS = 4  # the loss is the mean over these, in dB
TILT = (1 + bands.HERTZ / 300) ** 0.35  # 1 dB an octave: high bins matter more than their power
ODDS_EXPONENT, EVEN_ODDS = 0.6, 0.1  # bins are drawn by this power of their energy, or else evenly
# A talker's lowest bands can stick in another's filter, too seldom to learn from. So in this share
# of rollouts they are put there: from two bands, or 100 Hz, to nine, or 700 Hz.
SWAPPED_SHARE, SWAPPED_BANDS = 0.35, (2, 10)


class Rollout(NamedTuple):
    """Each field starts (bins, frames). A talker axis follows a covariance through any swaps."""

    features: Tensor  # (..., K, features), in half precision
    variance: Tensor  # (..., K)
    learning: Tensor  # (..., 1)
    age: Tensor  # (..., 1), before the frame
    x: Tensor  # (..., M), complex
    targets: Tensor  # (..., K), complex: the talker whom that output should hold
    own: Tensor  # (..., K): the microphone at which they are wanted
    importance: Tensor  # (..., 1): makes the mean over bins an error relative to the talkers' power
    error: Tensor  # (bins, SEGMENTS, K): the run's own, by that measure. The same in every bin


def by_segment(squares: Tensor) -> Tensor:
    """Average (..., bins, frames, K) to (..., SEGMENTS, K)."""
    return squares.unflatten(-2, (SEGMENTS, -1)).mean((-4, -2))


def power(z: Tensor) -> Tensor:
    return z.real.square() + z.imag.square()


@torch.no_grad()
def roll_out(cell: RoomCell, scene: Scene, n_bins: int, rng: np.random.Generator) -> Rollout:
    microphones, talkers = scene.x.shape[1], scene.images.shape[1]
    tables = basis(torch.arange(FRAME // RADIX)), indices(microphones, talkers)
    spectra = spectra_of(scene.images)
    odds = (power(spectra).mean((0, 1)) * TILT).double().clamp_min(1e-30) ** ODDS_EXPONENT
    odds = (1 - EVEN_ODDS) * odds / odds.sum() + EVEN_ODDS / BINS
    bins = torch.as_tensor(rng.choice(BINS, n_bins, p=odds.numpy()))

    state, not_frozen, kept = unflatten(torch.zeros(0), microphones, talkers), torch.zeros(1), []
    output_of = torch.arange(talkers)[:, None].expand(-1, n_bins)
    frames = frames_of(scene.x)
    is_swapped = talkers > 1 and rng.random() < SWAPPED_SHARE
    swapped_at = rng.integers(len(frames) // 8, len(frames) // 2) if is_swapped else None
    with torch.inference_mode():
        for number, frame in enumerate(frames):
            age, forced = state.age, None
            if number == swapped_at:
                forced = _low_swap(rng, microphones, talkers)
                state = swaps.undo(state, *forced, tables[1])
            state, analysis, inputs, swap = cell.step(frame, state, not_frozen, *tables)
            for swapped, moves in filter(None, (forced, swap)):
                output_of = moves[output_of].where(swapped[bands.BAND_OF_BIN[bins]] > 0, output_of)
            filters = state.unmixing[:talkers], state.mixing[:, :talkers]
            by_bin = inputs.in_bins, analysis.scale, *(v.complex() for v in (analysis.x, *filters))
            rest = inputs.in_bands, inputs.variance, analysis.learning, age, output_of
            kept.append([*(v.gather(-1, bins.expand(*v.shape[:-1], -1)) for v in by_bin), *rest])
    # Frames now come first, and bins last.
    in_bins, scale, x, unmixing, mixing, in_bands, variance, learning, age, output_of = (
        torch.stack(field) for field in zip(*kept, strict=True)
    )

    targets = spectra[..., bins] / scale[:, None]
    importance = (scale.square() * (TILT / odds.float())[bins])[:, None]
    importance = importance / (importance * power(targets)).mean().clamp_min(1e-30)
    y, own = mixing * (unmixing * x[:, None]).sum(2)[:, None], torch.as_tensor(scene.own)

    def squares(order: list[int]) -> Tensor:
        return importance * power(y[:, own[order], torch.arange(talkers)] - targets[:, order])

    # One order serves all bins and frames, so that a swapped band counts as an error.
    orders = map(list, permutations(range(talkers)))
    order = min(orders, key=lambda order: float(squares(order)[len(y) // SEGMENTS :].sum()))
    error = by_segment(squares(order).movedim(-1, 0)).mean(1, True)

    def by_talker(v: Tensor) -> Tensor:
        """Undo the swaps in (frames, n, K, bins), and reorder it to (bins, frames, K, n)."""
        chosen = output_of[:, None].expand(-1, v.shape[1], -1, -1)
        return v.expand_as(chosen).gather(2, chosen).permute(3, 0, 2, 1).contiguous()

    return Rollout(
        by_talker(torch.cat([in_bins, in_bands @ bands.INTERPOLATION[:, bins]], 1).half()),
        by_talker(variance[:, None])[..., 0],
        learning.expand(n_bins, -1, -1),
        age.expand(n_bins, -1, -1),
        x.movedim(-1, 0).contiguous(),
        by_talker(targets[:, None, order])[..., 0],
        by_talker(own[None, None, order, None])[..., 0],
        importance.movedim(-1, 0).contiguous(),
        error.expand(n_bins, -1, talkers),
    )


def _low_swap(rng: np.random.Generator, microphones: int, talkers: int) -> tuple[Tensor, Tensor]:
    """Return the bands (B,) and the order (M,) that exchange two talkers at low frequencies."""
    order, pair = torch.arange(microphones), torch.as_tensor(rng.choice(talkers, 2, replace=False))
    order[pair] = pair.flip(0)
    return (torch.arange(BANDS) < int(rng.integers(*SWAPPED_BANDS))).float(), order


def spectra_of(signal: np.ndarray) -> Tensor:
    """Return the STFT (frames, channels, BINS) of (samples, channels), as the cell takes it."""
    frames, window = frames_of(signal), basis(torch.arange(FRAME // RADIX)).window
    frames = frames - frames @ window[:, None] / window.sum()
    return torch.fft.rfft(frames * window)[..., :BINS] / FRAME


def frames_of(signal: np.ndarray) -> Tensor:
    """Cut (samples, channels) into (frames, channels, FRAME), as the stream does."""
    padded = torch.nn.functional.pad(torch.as_tensor(signal).T, (FRAME - HOP, 0))
    return padded.contiguous().unfold(1, FRAME, HOP).transpose(0, 1)
