"""Find each of the mother's beats, and subtract it.

No unmixing matrix can do this, since her heart alone fills three of an abdomen's dimensions. With
φ the time since the start of her beat, and B the whitened QRS of each channel and its slope,

    r = x - T[φ] - fit,    T[φ] += μ (x - T[φ]),    fit = (x - T) Bᵀ (B Bᵀ + I)⁻¹ B

T is an adaptive impulse-correlated filter (P. Laguna and others, IEEE Trans. Biomed. Eng., 1992).
The ridge fit follows her QRS as it turns with her breath.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal import tables
from suresep_train.cells.fetal.filters import bands_of, frame_means, identity, matched, whitener
from suresep_train.cells.fetal.networks import Detector
from suresep_train.cells.fetal.state import State

_WAITING = torch.arange(k.SIGNAL_LINE)
_SHIFTS = torch.arange(2 * k.SEARCH + 1)
_OLDEST_ODDS = k.ODDS_LINE + k.MATERNAL_LAG - k.SIGNAL_LINE  # those of the signal's oldest sample


class Mother(NamedTuple):
    found: Tensor  # whether this hop has a beat. It has no axes
    time: Tensor  # of that beat, on the clock that shows NOW
    odds: Tensor  # that her network gave it
    height: Tensor  # in her matched filter
    size: Tensor  # of her QRS, in standard deviations of the noise
    shares: Tensor  # of that in each band
    residual: Tensor  # this and the rest are RESIDUAL_LAG samples late
    removed: Tensor
    phase: Tensor  # φ, which is TEMPLATE between beats


def cancel(x: Tensor, network: Detector, min_odds: Tensor, s: State) -> Mother:
    past = s.delay("signal", x)
    match, size, shares = matched(qrs_of(s), s["whitener"][1:], past)
    match = (match / size.clamp(min=1.0)).clamp(-3.0, 3.0)
    s["maternal_inputs"] = inputs = _network_inputs(past, match, s)
    logits, s["maternal_memory"] = network.step(inputs, s["maternal_memory"], s["hops"])

    # onnxruntime's own sigmoid is far from exact where the odds are small.
    odds = s.delay("maternal_odds", 1 / (1 + (-logits).exp()))
    middle = odds[:, k.SINCE : -k.UNTIL]
    is_peak = middle >= F.max_pool1d(odds, k.SINCE + k.UNTIL + 1, 1)
    top, start = (middle * is_peak).max(1, keepdim=True)
    found = (top > min_odds).reshape(())
    near = s.delay("maternal_match", match).gather(1, start + _SHIFTS)
    height, shift = (near - k.SHIFT_COST * (_SHIFTS - k.SEARCH).abs()).max(1, keepdim=True)
    start = start + shift
    time = start + (k.NOW - k.SIGNAL_LINE + k.BEFORE)

    s.delay("fit", torch.zeros_like(x))
    s.delay("remaining", (s["remaining"][:, -1:] - (1 + tables.SAMPLES)).clamp(min=0.0))
    s.update_if(found, **_fit_qrs(past, start, height, s))

    x = past[:, : k.HOP]
    phase = (k.TEMPLATE - s["remaining"][:, : k.HOP]).clamp(0.0, float(k.TEMPLATE))
    is_between, phase = (phase - k.BEFORE).abs() > k.QRS, phase.long()
    _count_rivals(x, odds, is_between, s)
    residual = _subtract(x, phase, is_between, s)
    return Mother(found, time, top, height, size, shares, residual, x - residual, phase)


def qrs_of(s: State) -> Tensor:
    return s["maternal_template"][:, k.BEFORE - k.HALF : k.BEFORE + k.HALF + 1]


def channels_used(s: State) -> Tensor:
    return s["used"].sum(0, keepdim=True).clamp(min=1.0)


def _network_inputs(past: Tensor, match: Tensor, s: State) -> Tensor:
    """Log energies that no scale or order of the channels changes, and her matched filter."""
    bands = bands_of(past)
    valid = past[:, -k.HOP :].sign().abs()
    live = valid.amax(1, keepdim=True).sum(0, keepdim=True).clamp(min=1.0)
    own = (1 + frame_means(bands.square()) / s["log_level"].exp()).log()
    white = (s["whitener"][1] @ bands).square().sum(1) / channels_used(s)
    white = (1 + frame_means(white)).log()
    energies = torch.cat([own.sum(1) / live, own.amax(1), white]).clamp(max=k.MAX_LOG_ENERGY).T
    lowest = energies.amax(0, keepdim=True)[:, :: 2 * k.BANDS]
    s["peaks"] = torch.maximum(s["peaks"] - k.PEAK_DECAY, lowest)
    slow = torch.cat([energies, s["peaks"].expand(k.FRAMES, -1)], 1) / 3 - 0.5
    summary = torch.cat([s["likeness"].amax(0, keepdim=True), 3 * s["rivalry"]], 1)
    summary = summary.expand(k.FRAMES, -1)
    coverage = frame_means(valid.sum(0, keepdim=True)).T / live
    return torch.cat([slow, match.reshape(k.FRAMES, -1), summary, 1 - coverage], 1)


def _fit_qrs(past: Tensor, start: Tensor, height: Tensor, s: State) -> dict[str, Tensor]:
    """What a beat at `start` makes of the state."""
    first, template = k.BEFORE - k.QRS, s["maternal_template"]
    early, qrs, late = (template[:, first + i : first + i + 2 * k.QRS] for i in (-1, 0, 1))
    qrs, slope = qrs * tables.QRS_TAPER, (late - early) * (tables.QRS_TAPER / 2)
    rows = (start + (first + _WAITING[: 2 * k.QRS])).expand_as(qrs)
    beat = past.gather(1, rows) * tables.QRS_TAPER
    valid = beat.sign().abs()

    energy, usual = (v.square().sum(1, keepdim=True).clamp(min=k.TINY) for v in (beat, qrs))
    likeness = (beat * qrs).sum(1, keepdim=True) / energy.sqrt() / usual.sqrt()
    seen = valid.amax(1, keepdim=True)
    memory = s["template_total"][:, k.BEFORE : k.BEFORE + 1].clamp(1.0, float(k.LIKENESS_BEATS))
    mean = (s["likeness"] + seen * (likeness - s["likeness"]) / memory).clamp(min=0.0)
    is_large = template.square().mean(1, keepdim=True) > energy * (k.SPOILED_POWER / (2 * k.QRS))
    is_spoiled = is_large & (seen > 0) & (mean < k.SPOILED_LIKENESS)
    shrinkage = torch.where(is_spoiled, k.SPOILED_SHRINKAGE, 1.0)
    qrs, slope = qrs * shrinkage, slope * shrinkage

    white = s["whitener"][1, 0] * (k.FITTED_CHANNELS / channels_used(s)).clamp(max=1.0).square()
    basis = torch.cat([k.GAIN_PRIOR * (white @ qrs), k.SHIFT_PRIOR * (white @ slope)])
    gram = basis @ basis.T
    basis = whitener(gram + identity(gram), 0.0, 1.0) @ basis
    fit = ((beat - qrs) * valid) @ basis.T @ basis
    forgetting = (height - 1).square().clamp(max=k.MAX_FORGETTING)
    since = (_WAITING - start).float()
    return {
        "beat_likeness": likeness.amax(0, keepdim=True),
        "likeness": mean,
        "maternal_template": template * shrinkage,
        "template_total": s["template_total"] * (1 - forgetting),
        "fit": s["fit"].scatter_add(1, rows, fit),
        "remaining": torch.where(since >= 0, k.TEMPLATE - since, s["remaining"]),
    }


def _count_rivals(x: Tensor, odds: Tensor, is_between: Tensor, s: State) -> None:
    gain = (-s["log_level"]).exp().T
    power, hers = gain @ x.square(), gain @ s["maternal_template"].square()
    is_rival = power > k.RIVAL_POWER * hers.amax(1, keepdim=True)
    signs = torch.cat([is_rival.float(), odds[:, _OLDEST_ODDS : _OLDEST_ODDS + k.HOP]])
    s["rivalry"] = s["rivalry"] + ((signs * is_between).amax(1) - s["rivalry"]) / k.RIVAL_HOPS


def _subtract(x: Tensor, phase: Tensor, is_between: Tensor, s: State) -> Tensor:
    """The residual. The template is a running mean at each phase, where loud hops count less."""
    valid, phases = x.sign().abs(), phase.expand_as(x)
    total = s["template_total"].gather(1, phase)
    error = (x - s["maternal_template"].gather(1, phases)) * valid
    # Her first QRS meets no template, and so counts as missing.
    residual = (error - s["fit"][:, : k.HOP] * valid) * (is_between | (total > 0))

    white = s["whitener"][1, 0] @ residual
    loudness = white.square().sum((0, 1), keepdim=True) / (k.HOP * channels_used(s))
    weight = (k.TEMPLATE_OUTLIER / loudness.clamp(min=k.TEMPLATE_OUTLIER)).sqrt()
    weight = weight * (phase < k.TEMPLATE)
    growth = weight - total / k.TEMPLATE_BEATS
    s["template_total"] = s["template_total"].scatter_add(1, phase, growth)
    step = error * (weight / (total + growth).clamp(min=1e-12))
    s["maternal_template"] = s["maternal_template"].scatter_add(1, phases, step)
    return residual
