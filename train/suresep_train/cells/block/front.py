"""The front end: from raw rows to a window that is safe to learn from.

    x = (row - centre - w mean) / scale        y = B x

The window's own mean counts, by w from 0 to 1, only when several outputs are off centre at once.
One output that is off centre, or large in a row, is a source doing what sources do. Several are
baseline wander, or a glitch. While it is in `doubt` that the outputs are sources, one is enough.

Time runs along the last axis of a window, where onnxruntime broadcasts fastest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block import channels
from suresep_train.cells.block.algebra import choose, toward
from suresep_train.cells.block.constants import (
    BLOCK,
    EPSILON,
    LARGEST,
    TINY,
    Constants,
)
from suresep_train.cells.block.state import Geometry, State


class Window(NamedTuple):
    """Rows that are not to be learned from, and bad channels, are zeros."""

    x: Tensor  # (l, t + 1)
    y: Tensor  # (m, t + 1)
    usable: Tensor  # (1, t): rows that are kept, and follow a kept row
    share: Tensor  # 1 over the number of rows that are kept
    fresh: Tensor  # how many of those rows no earlier window had
    wander: Tensor  # (1, l): the part of its mean that was taken from this window alone
    size: Tensor  # (1, l): each channel's mean size over its scale, before loud rows are limited


class Range(NamedTuple):
    """Where the window lies, in the channels' units and apart from its wild rows."""

    bad: Tensor  # (1, l): 1 for each channel that is missing or flat in it
    inside: Tensor  # (1, t + 1): 1 for each row that is whole and not wild
    rows: Tensor  # how many are
    mean: Tensor  # (1, l), about the centre
    shifted: Tensor  # true if that is more than a few large rows would make it
    deviations: Tensor  # (l, t + 1), about that mean
    spread: Tensor  # (1, l): their mean size
    level: Tensor  # the largest of those, over its channel's scale
    unusual: Tensor  # true if that is too loud or faint
    hold: Tensor  # and if it has not been so for long enough to be learned from
    empty: Tensor  # true if too few rows are whole to learn from
    fainted: Tensor  # true if a channel is far fainter in it than usual


def prepare(
    rows: Tensor, s: State, doubt: Tensor, shape: Geometry, k: Constants
) -> tuple[Window, Range, State]:
    bad, whole = channels.survey(rows, s.bad, k)
    good, begun = 1 - bad, s.age.sign()
    known = ((good - s.bad) * begun).relu()  # channels that have a centre and a scale
    flipped = (bad - s.bad).abs().sum(-1, keepdim=True) >= begun  # always, in a fresh stream
    about_centre = rows[..., 1:, :].mT - s.centre.mT

    def anew() -> tuple[Tensor, ...]:
        tame = _first_look(about_centre, whole, good - known, s, shape, k)
        return channels.rewired(s, bad, shape, k), torch.zeros_like(s.memory), tame

    B, memory, whole = choose(flipped, anew, lambda: (s.B, s.memory, whole))
    s = s._replace(bad=bad, B=B, memory=memory)
    centred = about_centre * (good.mT * whole)

    span = _located(centred, whole, known, s, shape, k)
    residual, wander, scale, centre, offset = choose(
        span.shifted | span.unusual | flipped,
        lambda: _refitted(centred, span, known, doubt, s, shape, k),
        lambda: (centred * span.inside, 0 * span.mean, s.scale.clamp_min(TINY), s.centre, s.offset),
    )
    s = s._replace(scale=scale, centre=centre, offset=offset)
    x = (residual / s.scale.mT).clamp(-1 / EPSILON, 1 / EPSILON)
    y = s.B @ x
    kept, weight = _screened(y, span, s, shape, k)

    n_kept = kept.sum(-1, keepdim=True).clamp_min(1.0)
    fresh = torch.minimum(s.hop.clamp_min(float(BLOCK)), n_kept)
    usable = kept[..., 1:] * kept[..., :-1]
    size = span.spread / s.scale
    window = Window(x * weight, y * weight, usable, 1 / n_kept, fresh, wander, size)
    return window, span, _with_extremes(s, x * (known.mT * kept), residual * kept, fresh, k)


def _may_drop(s: State, shape: Geometry, k: Constants) -> Tensor:
    """If nothing can be separated in what is kept, what looks like glitches is the signal."""
    due = k.due_rows * shape.sources.square()
    return (s.separation > k.least_separation) | (s.age < due)


def _tame(
    sizes: Tensor, whole: Tensor, n_whole: Tensor, s: State, shape: Geometry, k: Constants
) -> Tensor:
    """The whole rows that are not wild, unless so many are that the signal itself has moved."""
    wild = (sizes > k.wild_ratio * s.crest.clamp_min(k.least_crest)).to(whole.dtype)
    few = wild.sum(-1, keepdim=True) < k.wild_share * n_whole
    few = few & _may_drop(s, shape, k)
    return whole - wild * few.to(whole.dtype)


@torch.no_grad()
def _first_look(
    about_centre: Tensor, whole: Tensor, new: Tensor, s: State, shape: Geometry, k: Constants
) -> Tensor:
    """New channels have no scale to judge a row by, so the window's own stands in."""
    centred, n_whole = about_centre * (new.mT * whole), whole.sum(-1, keepdim=True)
    average = whole / n_whole.clamp_min(1.0)
    deviations = (centred - centred @ average.mT).abs() * whole
    sizes = deviations / (deviations @ average.mT).clamp_min(TINY)
    return _tame(sizes.amax(-2, keepdim=True), whole, n_whole, s, shape, k)


def _located(
    centred: Tensor, whole: Tensor, known: Tensor, s: State, shape: Geometry, k: Constants
) -> Range:
    per_scale = known / s.scale.clamp_min(TINY)
    n_whole = whole.sum(-1, keepdim=True)
    sizes = (centred.abs() * per_scale.mT).amax(-2, keepdim=True)
    inside = _tame(sizes, whole, n_whole, s, shape, k)
    n_inside = inside.sum(-1, keepdim=True).clamp_min(1.0)
    average = inside / n_inside
    mean = average @ centred.mT
    deviations = centred - mean.mT
    spread = average @ deviations.abs().mT

    levels = spread * per_scale
    level = levels.amax(-1, keepdim=True).clamp_max(LARGEST)
    fainted = (k.fainted_level * known - levels).amax(-1, keepdim=True) > 0.0
    unusual = (level > k.loud_level) | ((level < k.faint_level) & (level > 0.0))
    hold = unusual & (s.held < s.memory.clamp_max(k.longest_hold) * s.settled)
    empty = n_whole < (k.rows_per_source * shape.sources).clamp(k.fewest_rows, k.enough_rows)
    one_row = (sizes * average).amax(-1, keepdim=True)
    shifted = (mean.abs() * per_scale).amax(-1, keepdim=True) > k.mean_rows * one_row
    loudness = spread, level, unusual, hold
    return Range(s.bad, inside, n_inside, mean, shifted, deviations, *loudness, empty, fainted)


def _refitted(
    centred: Tensor,
    span: Range,
    known: Tensor,
    doubt: Tensor,
    s: State,
    shape: Geometry,
    k: Constants,
) -> tuple[Tensor, ...]:
    """The window less a leap of the centre and less its wander, that wander, scale, centre, offset.

    An unusual level that lasts becomes the new usual one.
    """
    scale = s.scale * torch.where(span.unusual, span.level, 1.0)
    scale, mean = torch.where(1 - s.bad > known, span.spread, scale).clamp_min(TINY), span.mean
    scaled = torch.where(span.shifted, mean * known / scale, 0.0).clamp(-1 / EPSILON, 1 / EPSILON)
    power = (scaled @ s.B.mT).square()
    others = power.sum(-1, keepdim=True) - (1 - doubt) * power.amax(-1, keepdim=True)
    odds = (others / (k.wander_power * shape.sources)).clamp_max(1 / EPSILON).square()
    off_centre = (power / (power + k.off_centre_power)).mean(-1, keepdim=True)
    offset_step = (off_centre > k.step_share) & (s.memory > k.step_memory)
    leap = torch.where(offset_step, mean, mean * (1 - known))
    wander = ((mean - leap) * (odds / (1 + odds))).detach()
    centre = s.centre + leap
    residual = (centred - (leap + wander).mT) * span.inside
    return residual, wander, scale, centre, torch.where(offset_step, centre, s.offset)


def _screened(
    y: Tensor, span: Range, s: State, shape: Geometry, k: Constants
) -> tuple[Tensor, Tensor]:
    """The rows to keep, and a weight for each that limits its power."""
    squares = y.square()
    each = shape.sources.reciprocal()
    power = each.expand(-1, y.shape[-2]) @ squares  # in onnxruntime, quicker than a mean
    others = (power - squares.amax(-2, keepdim=True) * each).detach()
    usual = others.sum(-1, keepdim=True) / span.rows
    usual = torch.maximum(usual, (s.crest / k.sparse_crest).square()).clamp_min(1.0)
    outliers = span.inside * (others >= k.outlier_power * usual).to(y.dtype)
    few = outliers.sum(-1, keepdim=True) < k.outlier_share * span.rows
    few = few & _may_drop(s, shape, k)
    kept = span.inside - outliers * few.to(y.dtype)
    return kept, kept * k.loudest / power.clamp_min(k.loudest**2).sqrt()


@torch.no_grad()
def _with_extremes(s: State, x: Tensor, residual: Tensor, fresh: Tensor, k: Constants) -> State:
    """The crest grows only by rows that were kept, so it takes in spikes but not glitches."""
    decayed = s.crest / (1 + fresh / s.age.clamp(1.0, k.crest_span))
    crest = torch.maximum(x.abs().amax((-2, -1), keepdim=True), decayed)
    powers = residual.square().sum(-2, keepdim=True)
    peak = powers.amax(-1, keepdim=True).sqrt().clamp_max(LARGEST)
    return s._replace(crest=crest, peak=torch.maximum(s.peak, peak))


def follow(window: Window, s: State, gain: Tensor, k: Constants) -> State:
    """Track the centre and the scale, and carry B and R to the new scale."""
    age = (s.age + window.fresh).clamp_max(k.longest_age)
    with torch.no_grad():
        mean = window.share * (window.x.sum(-1, keepdim=True).mT * s.scale) + window.wander
        centre = s.centre + mean * torch.maximum(window.fresh / age, k.centre_gain * gain)
        # A wandering offset would be noise in the outputs, so it moves early, or when far out.
        gap = ((centre - s.offset) * (1 - s.bad) / s.scale).clamp(-1 / EPSILON, 1 / EPSILON)
        far = (gap @ s.B.mT).square().amax(-1, keepdim=True).clamp_max(1 / EPSILON).square()
        offset = toward(centre, s.offset, 1 / (1 + far + (k.offset_age / age).square()))
        ratio = (1 + gain * (window.size + s.bad - 1)).clamp_min(k.least_scale_ratio)
    return s._replace(
        elapsed=(s.elapsed + window.fresh).clamp_max(k.longest_age),
        age=age,
        held=torch.zeros_like(s.held),
        centre=centre,
        offset=offset,
        scale=s.scale * ratio,
        B=s.B * ratio,
        R=s.R / ratio.mT,
    )
