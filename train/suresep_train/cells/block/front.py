"""The front end: which rows and channels to trust, and their offset and scale."""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block.state import DITHER, MISSING, Geometry, State

FEWEST_ROWS = 24.0
LOUDEST = 8.0  # a row's outputs are scaled down to at most this root mean square


class Window(NamedTuple):
    """A window made ready to learn from. Unusable rows and bad channels are zeros."""

    x: Tensor  # (t + 1, l), centred and scaled
    y: Tensor  # (m, t + 1)
    usable: Tensor  # (1, t): rows that are whole, and follow a whole row
    rows: Tensor  # how many rows of x are whole
    idle: Tensor  # true if that is too few to learn from


def survey(window: Tensor, was_bad: Tensor) -> tuple[Tensor, Tensor]:
    """The bad channels, and the rows that moved and are whole in the other channels."""
    missing = (window >= MISSING).to(window.dtype)
    lost = missing[..., 1:, :]
    moved = (window[..., 1:, :] - window[..., :-1, :]).abs().sign() * (1 - lost)
    live = moved.amax(-1, keepdim=True)
    n_live = live.sum(-2, keepdim=True)
    # A bad channel needs a better record to return than a good one needs to stay.
    patchy = live.mT @ lost > n_live * (0.3 - 0.2 * was_bad)
    flat = moved.sum(-2, keepdim=True) < 3.0
    bad = torch.where(n_live < FEWEST_ROWS, was_bad, (patchy | flat).to(window.dtype))
    return bad, live * (1 - lost @ (1 - bad).mT).relu()


def rewired(s: State, bad: Tensor, shape: Geometry) -> tuple[Tensor, Tensor]:
    """B for the channels that are good now, and 1 if they are not those of before."""
    flipped = torch.where(s.age > 0.0, (bad - s.bad).abs(), 1.0)
    filters = torch.where(s.age > 0.0, s.filters, shape.seed)
    columns = filters / filters.square().sum(-2, keepdim=True).clamp_min(1e-30).sqrt()
    # With no channel to spare, a dead one's column becomes an empty output. Projecting it out of
    # the others predicts that channel from the rest.
    short = ((1 - bad).sum(-1, keepdim=True) < shape.sources).to(bad.dtype)
    died = columns @ (short * bad * (1 - s.bad)).mT
    projected = filters - died @ (died.mT @ filters) / (died.mT @ died).clamp_min(1e-6)
    boost = 1 - bad + bad * short * (1 / DITHER + 1)
    filters = torch.where(flipped > 0.0, columns * boost, projected)
    restart = flipped.amax(-1, keepdim=True)
    # In ONNX this becomes a branch, so that the usual update skips the lines above.
    return torch.where(restart > 0.0, filters, s.filters), restart


def astray(mean: Tensor, spread: Tensor, s: State) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the centre must leap, the channels whose scale is stale too, and the next lean.

    It leaps when a window lies far outside the usual range, or well to one side for long.
    """
    beyond = mean.abs() - 4 * spread - 0.003 * s.scale
    side = mean.sign() * beyond.sign().relu()
    lean = side * ((side * s.lean).relu() + s.hop)
    far = beyond > 8 * spread + 2.5 * s.scale
    leaps = far | (lean.abs() > (s.age / 2).clamp(128.0, 2048.0))
    leaps = leaps.to(mean.dtype).amax(-1, keepdim=True) > 0.0
    stale = leaps & (10 * spread < s.scale * (1 - s.bad))
    return leaps, stale, torch.where(leaps, 0.0, lean)


def prepare(window: Tensor, s: State, shape: Geometry) -> tuple[Window, State]:
    bad, whole = survey(window, s.bad)
    filters, restart = rewired(s, bad, shape)
    good, rows = 1 - bad, whole.sum(-2, keepdim=True)
    idle = rows < (1.5 * shape.sources).clamp(FEWEST_ROWS, 160.0)
    rows, mask = rows.clamp_min(1.0), whole * good

    centred = (window[..., 1:, :] - s.centre) * mask
    mean = centred.sum(-2, keepdim=True) / rows
    spread = whole.mT @ (centred - mean).abs() / rows
    leaps, stale, lean = astray(mean, spread, s)
    new = (torch.where(s.age > 0.0, good * s.bad, 1.0) > 0.0) | stale
    scale = torch.where(new, spread, s.scale).clamp_min(1e-30)
    leap = torch.where(new | leaps, mean, 0.0)
    restart = torch.maximum(restart, stale.to(mean.dtype).amax(-1, keepdim=True))
    x = ((centred - leap * mask) / scale).clamp(-1e6, 1e6)

    y = filters @ x.mT
    shrink = LOUDEST / y.square().mean(-2, keepdim=True).clamp_min(LOUDEST**2).sqrt()
    usable = (whole[..., 1:, :] * whole[..., :-1, :]).mT
    s = s._replace(
        bad=bad,
        centre=s.centre + leap,
        lean=lean,
        scale=scale,
        filters=filters,
        memory=s.memory * (1 - restart),
    )
    return Window(x * shrink.mT, y * shrink, usable, rows, idle), s


def follow(window: Window, s: State, fresh: Tensor, gain: Tensor) -> State:
    """Track the offset and scale, and carry B and E[x yᵀ] to the new scale."""
    age = (s.age + fresh).clamp_max(65536.0)
    centre = s.centre + window.x.sum(-2, keepdim=True) * (fresh / (age * window.rows)) * s.scale
    # A wandering offset would be noise in the outputs, so it moves early, or when far out.
    gap = ((centre - s.offset) * (1 - s.bad) / s.scale).clamp(-1e6, 1e6)
    far = (gap @ s.filters.mT).square().amax(-1, keepdim=True).clamp_max(1e6).square()
    stay = 1 / (1 + far + (512 / age).square())
    size = window.x.abs().sum(-2, keepdim=True) / window.rows + s.bad
    ratio = (1 + gain * (size - 1)).clamp_min(0.01).detach()
    return s._replace(
        age=age,
        centre=centre.detach(),
        offset=(centre + stay * (s.offset - centre)).detach(),
        scale=s.scale * ratio,
        filters=s.filters * ratio,
        cross=s.cross / ratio.mT,
    )
