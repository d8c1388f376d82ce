"""The front end: bad-microphone detection, activity detection and each bin's level."""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room import bands, microphones
from suresep_train.cells.room.constants import DIGIT, MAX_SAMPLE, OVERLAP, TINY, Constants
from suresep_train.cells.room.state import Indices, State


class Screened(NamedTuple):
    samples: Tensor  # (M, N): centred, and zero where missing or bad
    bad: Tensor  # (M,)
    gram: Tensor  # (M, M): the products of all microphones, bad ones too
    enough: Tensor  # there are as many good microphones as talkers
    usable: Tensor  # the frame is not digital silence, and no hop of it is mostly missing


def incomplete_rows(rows: Tensor, bad: Tensor) -> Tensor:
    """Return 1 for each of the `rows` (M, n) that a good microphone lacks: (n,)."""
    return ((1 - bad) @ (rows > MAX_SAMPLE).float()).clamp_max(1.0)


def count_skipped(frame: Tensor, state: State) -> Tensor:
    """Return the two digits of the skipped count, with the newest hop of `frame` (M, N) added."""
    newest = frame.reshape(frame.shape[0], OVERLAP, -1)[:, -1]
    low = state.skipped[:1] + incomplete_rows(newest, state.bad).sum()
    carry = (low >= DIGIT).float()
    return torch.cat([low - DIGIT * carry, state.skipped[1:] + carry])


def screen(frame: Tensor, window: Tensor, state: State, index: Indices, k: Constants) -> Screened:
    """Centre `frame` (M, N), and find microphones that are flat, missing or a copy in any hop."""
    present = (frame <= MAX_SAMPLE).float()
    mean = (frame * present) @ window[:, None] / (present @ window[:, None]).clamp_min(TINY)
    centred = (frame - mean) * present
    hops = centred.reshape(frame.shape[0], OVERLAP, -1).transpose(0, 1)  # (4, M, hop)
    mostly_present = present.reshape(frame.shape[0], OVERLAP, -1).mean(2).T > 0.5
    extent = (hops.amax(2) - hops.amin(2)) * mostly_present.float()
    flat = extent < k.flat_range * extent.amax(1, keepdim=True)

    hops = hops - hops.mean(2, keepdim=True)
    gram, energy = hops @ hops.mT, (hops * hops).sum(2)
    total = energy[:, :, None] + energy[:, None]
    same = (total - 2 * gram < k.duplicate_distance * total) & (extent[:, None] > 0)
    same = same | (microphones.scaled_copies(state, index, k) & (extent[:, None] > 0))
    copies = (same & (index.microphones[:, None] > index.microphones)).float().amax(2)

    bad = torch.maximum(flat.float(), copies).amax(0)
    good, not_silent = 1 - bad, extent.amax((0, 1)) > 0
    # A row is dropped whole: a gap in one microphone alone would look like another source.
    kept = (1 - incomplete_rows(frame, bad)) * not_silent.float()
    enough = good.sum() > index.talkers.max()
    # The edge of a long gap smears the spectrum, which the network would take for a move.
    usable = not_silent & (mostly_present.float().amax(1).amin(0) > 0)
    return Screened(centred * good[:, None] * kept, bad, gram.sum(0), enough, usable)


def track_activity(power: Tensor, state: State, k: Constants) -> State:
    """Track how much the spectrum `power` (F,) fluctuates, whatever its level.

    Steady noise holds nothing that tells its sources apart, so a pause is not learned from.
    """
    in_bands = bands.band_means(power)
    logarithm = (in_bands + k.empty_bin * in_bands.amax(0)).clamp_min(TINY).log()
    deviation = (logarithm - state.band_powers).clamp(-k.max_deviation, k.max_deviation)
    fluctuation = (deviation.square() * bands.BAND_WEIGHTS).sum().clamp_max(1.0)
    return state._replace(
        band_powers=logarithm - (1 - k.spectrum_step) * deviation,
        activity=state.activity + k.activity_step * (fluctuation - state.activity),
    )


def track_transients(power: Tensor, state: State, k: Constants) -> tuple[State, Tensor]:
    """Also return whether `power` (F,) is a transient: far over the level, as few frames are.

    It would lift the level of faint bins for many seconds. A sound that stays loud is followed.
    """
    loudness = _loudness(power, state.level.clamp_min(TINY))
    loud = (loudness > k.transient_level) & (state.age >= k.settled_after)
    transients = state.transients * (1 - 1 / k.level_memory) + loud.float()
    return state._replace(transients=transients), loud & (transients < k.max_transients)


def _loudness(power: Tensor, level: Tensor) -> Tensor:
    return bands.broadband((power / level).clamp_max(MAX_SAMPLE))


def track_level(power: Tensor, active: Tensor, state: State, k: Constants) -> tuple[State, Tensor]:
    """Track each bin's mean `power` (F,) while `active`, and return this frame's divisor (F,).

    That is the level, or more if the frame is far louder.
    """

    def floored(level: Tensor) -> Tensor:
        return torch.maximum(level, k.empty_bin * level.mean()).clamp_min(TINY)

    def divisor(level: Tensor) -> tuple[Tensor, Tensor]:
        loudness = _loudness(power, level)
        raised = level * (loudness / k.max_frame_level).clamp_min(1.0)
        return torch.maximum(raised, power / k.max_bin_level), loudness

    fresh = (state.age == 0).float()
    level = floored(fresh * power + (1 - fresh) * state.level)
    limit, loudness = divisor(level)
    step = 1 / (state.age + 1).clamp_max(k.level_memory)
    step = active * torch.maximum(step, k.level_fall * (loudness < k.faint).float())
    level = floored(level * (1 + step * (power / limit - 1)))
    return state._replace(level=level), divisor(level)[0]
