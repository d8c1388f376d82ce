"""The front end: centring, scaling and outlier rejection for a window of rows.

    x = (row - centre - w baseline) / scale        y = B x

One output that is large in a row is normal for a source, and several at once are a fault.
A glitch is a row that is too large in a channel, and an outlier one that is so in several outputs.
Time runs along the last axis of a window, where onnxruntime broadcasts fastest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.block import baseline, channels
from suresep_train.cells.block.algebra import choose
from suresep_train.cells.block.baseline import Baseline
from suresep_train.cells.block.constants import BLOCK, EPSILON, MAX_SAMPLE, TINY, WINDOW, Constants
from suresep_train.cells.block.state import Geometry, State, due_rows


class Window(NamedTuple):
    """The rows to learn from. Dropped rows and bad channels are zeros."""

    x: Tensor  # (l, t + 1)
    y: Tensor  # (m, t + 1)
    usable: Tensor  # (1, t): rows that are kept, and follow a kept row
    share: Tensor  # 1 over the number of rows that are kept
    fresh: Tensor  # how many of those rows no earlier window had
    mean: Tensor  # (1, l): of the rows that are kept, about the centre and in the channels' units
    jumps: Tensor  # (1, l): 1 for each channel that is new, or whose centre no longer holds
    size: Tensor  # (1, l): each channel's mean size over its scale, before loud rows are limited


class WindowStats(NamedTuple):
    """The window's baseline and level, in the channels' units and without its glitches."""

    bad: Tensor  # (1, l): 1 for each channel that is missing or flat in it
    inside: Tensor  # (1, t + 1): 1 for each row that is complete and no glitch
    rows: Tensor  # how many are
    baseline: Baseline
    spread: Tensor  # (1, l): the mean size of its deviations
    level: Tensor  # the largest of those, over its channel's scale
    unusual: Tensor  # true if that is too loud or faint
    hold: Tensor  # and if it has not been so for long enough to be learned from
    empty: Tensor  # true if too few rows are complete to learn from
    faded: Tensor  # true if a channel is far fainter in it than usual
    surge: Tensor  # true if an output may be loud enough in it to hold a new source
    outgrown: Tensor  # true if it is too loud, and an output was silent before it

    def scaled(self, scale: Tensor) -> Tensor:
        """Return the deviations (l, t + 1) in the rows that count, over `scale` (1, l)."""
        x = self.baseline.deviations * self.inside / scale.clamp_min(TINY).mT
        return x.clamp(-1 / EPSILON, 1 / EPSILON)


def prepare(
    rows: Tensor, s: State, dims: Geometry, k: Constants
) -> tuple[Window, WindowStats, State]:
    """Turn `rows` (ROWS, l) into a window, and fit the state's scale and B to it."""
    bad, complete = channels.find_bad_channels(rows, s.bad, k)
    good, started = 1 - bad, s.age.sign()
    known = ((good - s.bad) * started).relu()  # channels that have a centre and a scale
    toggled = (bad - s.bad).abs().sum(-1, keepdim=True) >= started  # always, in a fresh stream
    about_centre, new = rows[..., 1:, :].mT - s.centre.mT, good - known

    def after_toggle() -> tuple[Tensor, ...]:
        kept = _screen_new_channels(about_centre, complete, new, s, dims, k)
        return channels.adapt_to_channels(s, bad, dims, k), torch.zeros_like(s.memory), kept

    B, memory, complete = choose(toggled, after_toggle, lambda: (s.B, s.memory, complete))
    s, centred = s._replace(bad=bad, memory=memory), about_centre * (good.mT * complete)
    stats = _measure_window(centred, complete, known, s, dims, k)

    def rescaled() -> list[Tensor]:
        """An unusual level that lasts becomes the usual one."""
        scale = s.scale * torch.where(stats.unusual, stats.level, 1.0)
        return [torch.where(new > 0.0, stats.spread, scale).clamp_min(TINY)]

    (scale,) = choose(stats.unusual | toggled, rescaled, lambda: [s.scale])
    s, b = s._replace(B=B, scale=scale), stats.baseline
    # The centre's error, which was small beside the old level, is large beside a faint one.
    jumps = torch.where(stats.unusual & (stats.level < 1.0), 1.0, torch.maximum(new, b.stepped))
    shift = b.mean * torch.maximum(jumps, b.weight)
    residual = (b.deviations + (b.mean - shift).mT) * stats.inside
    x = (residual / s.scale.mT).clamp(-1 / EPSILON, 1 / EPSILON)
    y = s.B @ x
    kept, weight = _drop_outliers(y, stats, s, dims, k)

    n_kept = kept.sum(-1, keepdim=True).clamp_min(1.0)
    fresh = torch.minimum(s.hop.clamp_min(float(BLOCK)), n_kept)
    usable = kept[..., 1:] * kept[..., :-1]
    size, share, limited = stats.spread / s.scale, 1 / n_kept, x * weight
    mean = shift + share * (limited.sum(-1, keepdim=True).mT * s.scale)
    window = Window(limited, y * weight, usable, share, fresh, mean, jumps, size)
    return window, stats, _track_extremes(s, x * (known.mT * kept), residual * kept, fresh, k)


def _may_drop(s: State, dims: Geometry, k: Constants) -> Tensor:
    """Return false if the kept rows cannot be separated: the glitches are then the signal."""
    return (s.separation > k.min_separation) | (s.age < due_rows(dims, k))


def _drop_glitches(
    sizes: Tensor, complete: Tensor, n_complete: Tensor, s: State, dims: Geometry, k: Constants
) -> Tensor:
    """Return 1 for each row to keep. If glitches are many, the signal has moved, and all stay."""
    glitches = (sizes > k.glitch_ratio * s.crest.clamp_min(k.min_crest)).to(complete.dtype)
    few = glitches.sum(-1, keepdim=True) < k.glitch_share * n_complete
    few = few & _may_drop(s, dims, k)
    return complete - glitches * few.to(complete.dtype)


@torch.no_grad()
def _screen_new_channels(
    about_centre: Tensor, complete: Tensor, new: Tensor, s: State, dims: Geometry, k: Constants
) -> Tensor:
    """Drop glitches by the window's own spread, since a new channel has no scale yet."""
    centred, n_complete = about_centre * (new.mT * complete), complete.sum(-1, keepdim=True)
    average = complete / n_complete.clamp_min(1.0)
    deviations = (centred - centred @ average.mT).abs() * complete
    sizes = deviations / (deviations @ average.mT).clamp_min(TINY)
    return _drop_glitches(sizes.amax(-2, keepdim=True), complete, n_complete, s, dims, k)


def _measure_window(
    centred: Tensor,
    complete: Tensor,
    known: Tensor,
    s: State,
    dims: Geometry,
    k: Constants,
) -> WindowStats:
    per_scale = known / s.scale.clamp_min(TINY)
    n_complete = complete.sum(-1, keepdim=True)
    sizes = (centred.abs() * per_scale.mT).amax(-2, keepdim=True)
    inside = _drop_glitches(sizes, complete, n_complete, s, dims, k)
    n_inside = inside.sum(-1, keepdim=True).clamp_min(1.0)
    average = inside / n_inside
    one_row = (sizes * average).amax(-1, keepdim=True)
    b = baseline.fit(centred, average, n_inside, one_row, per_scale, s, dims, k)
    spread = average @ b.deviations.abs().mT

    levels = spread * per_scale
    level = levels.amax(-1, keepdim=True).clamp_max(MAX_SAMPLE)
    faded = (k.faded_level * known - levels).amax(-1, keepdim=True) > 0.0
    unusual = (level > k.loud_level) | ((level < k.faint_level) & (level > 0.0))
    hold = unusual & (s.held < s.memory.clamp_max(k.max_hold) * s.settled)
    empty = n_complete < (k.rows_per_source * dims.sources).clamp(k.min_rows, k.enough_rows)
    # Even a white source has a baseline, of a few parts in WINDOW of its power.
    large, outgrown = b.largest > k.new_source_power / WINDOW, level * s.silent > k.loud_level
    surge = (large | outgrown) & (s.memory > 0.0) & ~empty
    loudness = spread, level, unusual, hold
    return WindowStats(s.bad, inside, n_inside, b, *loudness, empty, faded, surge, outgrown)


def _drop_outliers(
    y: Tensor, stats: WindowStats, s: State, dims: Geometry, k: Constants
) -> tuple[Tensor, Tensor]:
    """Return the rows to keep, and a weight for each that limits its power."""
    squares = y.square()
    each = dims.sources.reciprocal()
    power = each.expand(-1, y.shape[-2]) @ squares  # in onnxruntime, quicker than a mean
    others = (power - squares.amax(-2, keepdim=True) * each).detach()
    usual = (others.sum(-1, keepdim=True) / stats.rows).clamp_min(1.0)
    outliers = stats.inside * (others >= k.outlier_power * usual).to(y.dtype)
    few = outliers.sum(-1, keepdim=True) < k.outlier_share * stats.rows
    few = few & _may_drop(s, dims, k)
    kept = stats.inside - outliers * few.to(y.dtype)
    return kept, kept * k.max_rms / power.clamp_min(k.max_rms**2).sqrt()


@torch.no_grad()
def _track_extremes(s: State, x: Tensor, residual: Tensor, fresh: Tensor, k: Constants) -> State:
    """Update the crest and the peak from the kept rows, so spikes count and glitches do not."""
    decayed = s.crest / (1 + fresh / s.age.clamp(1.0, k.usual_span))
    crest = torch.maximum(x.abs().amax((-2, -1), keepdim=True), decayed)
    powers = residual.square().sum(-2, keepdim=True)
    peak = powers.amax(-1, keepdim=True).sqrt().clamp_max(MAX_SAMPLE)
    return s._replace(crest=crest, peak=torch.maximum(s.peak, peak))


def track_scale(window: Window, s: State, rate: Tensor) -> State:
    """Move the scale at `rate`, and rescale B and R to match."""
    ratio = (1 + rate.detach() * (window.size + s.bad - 1)).clamp_min(EPSILON)
    return s._replace(scale=s.scale * ratio, B=s.B * ratio, R=s.R / ratio.mT)
