"""Bring out the fetal beats in what is left, with filters that the tracker's beats teach.

With r the residual, m its middle band, and q the tracker's probability of a beat,

    R, N = fast and slow robust means of r rᵀ, in each band
    h[i] = mean of q r(t + i)       match = Σ h[i]ᵀ R⁻¹ r(t + i), and the same with N
    S = mean of q m mᵀ              v ← N⁻¹ S v,  lead = (N v)ᵀ R⁻¹ m

So `match` is a matched filter, and `lead` a minimum-variance beamformer (J. Capon, 1969) on the
strongest generalised eigenvector. Both only ever meet samples that they were not learned from, so
they cannot make a rhythm of the noise that they were fitted to.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal import filters
from suresep_train.cells.fetal.filters import by_frame, compressed, frame_means
from suresep_train.cells.fetal.maternal import Mother, channels_used
from suresep_train.cells.fetal.state import State

_OUTLIERS = torch.tensor([k.FAST_OUTLIER, k.SLOW_OUTLIER])[:, None, None, None]
_IS_SLOW = torch.tensor([0.0, 1.0])[:, None, None, None]
_MEMORIES = torch.tensor([k.FAST_HOPS, k.SLOW_HOPS])[:, None, None, None]
_MIDDLE = k.BANDS + 1  # the middle band by the slow covariance, among both covariances' bands


class Enhanced(NamedTuple):
    traces: Tensor  # both matched filters, log loudness and coverage: (4, HOP)
    sizes: Tensor  # of the fetal QRS in standard deviations, by R and by N: (2, 1)
    shares: Tensor  # of each in each band
    summary: Tensor  # logs of those sizes, of the lead's contrast and of the channels in use
    live: Tensor  # 1 if any channel is in use
    excess: Tensor  # the log of the hop's power over the usual one


def enhance(mother: Mother, s: State) -> Enhanced:
    past = s.delay("residual", mother.residual)
    bands, present = filters.bands_of(past), past[:, -k.HOP - 2 * k.HALF :].sign().abs()
    live = _update_covariances(present, bands, s)
    count, fast, slow = channels_used(s), s["whitener"][0, 1], s["whitener"][1, 1]
    power = (s["whitener"] @ bands).square().sum(2).flatten(0, 1) / count
    s.delay("middle", bands[1])

    # One step of the power iteration.
    lead = slow @ (s["fetal_covariance"] @ (s["lead"] + k.LEAD_SEED * slow.sum(0, True).T))
    contrast = _norm(lead)
    s["lead"] = _upright(slow.T @ (lead / contrast), s)
    field = s["covariance"][1, 1] @ s["lead"]
    steering = fast @ field
    lead = (steering / _norm(steering)).T @ fast @ bands[1]
    # The ECG is the lead on the whole band, as large as in the channel where it is largest.
    s["ecg"] = s["lead"].T @ mother.residual * (field.abs() * s["used"]).amax(0, True)

    match, sizes, shares = filters.matched(s["fetal_template"], s["whitener"], past)
    sharp = torch.cat([compressed(match), (1 + torch.cat([lead**2, power[1:2]])).log()])
    sharp = by_frame(sharp.clamp(-k.MAX_LOG_SIZE, k.MAX_LOG_SIZE))
    removed = (slow @ mother.removed).square().sum(0, keepdim=True) / count
    energies = (1 + frame_means(torch.cat([power, removed]))).log().clamp(max=12.0)

    # What is usual at this phase of her beat is what is left of her, and no fetus.
    phase = mother.phase[:, :: k.FRAME].float()
    seen = torch.cat([energies[_MIDDLE : _MIDDLE + 1], sharp[2:3].mean(2), sharp[:1].amax(2)])
    bins = (phase / k.FRAME).long().expand(3, -1)
    usual = s["usual"].gather(1, bins)
    s["usual"] = s["usual"].scatter_add(1, bins, (seen - usual) / k.USUAL_BEATS)

    coverage = s["used"].T @ present[:, k.HALF : -k.HALF] / count
    summary = (1 + torch.cat([sizes, contrast, count])).log().clamp(max=k.MAX_LOG_SIZE) - 1.5
    rows = [
        sharp.transpose(1, 2).flatten(0, 1),
        energies / 2,
        usual,
        (-((phase - (k.BEFORE + k.HALF)) / k.QRS).square()).exp(),
        phase / k.TEMPLATE,
        1 - frame_means(coverage),
        summary.expand(-1, k.FRAMES),
    ]
    s["fetal_inputs"] = torch.cat(rows).T
    loudness = power[_MIDDLE : _MIDDLE + 1]
    traces = torch.cat([match, (1 + loudness).log(), coverage])
    excess = loudness.mean(1, keepdim=True).clamp(min=0.1).log()
    return Enhanced(traces, sizes, shares, summary.T, live, excess)


def adapt(exact: Tensor, rough: Tensor, peaked: Tensor, enhanced: Enhanced, s: State) -> None:
    """Update h and S from the oldest hop, given q at each sample: sharp for h, and broad for S.

    h is blurred by the doubt in q, so that a tick looks like a QRS. A second mean, aligned on the
    matched filters' peak, tells them apart. h takes only a share, or it would confirm itself.
    """
    middle = s["middle"][:, : k.HOP]
    loudness = (s["whitener"][1, 1] @ middle).square().sum((0, 1), keepdim=True)
    loudness = (loudness / (k.HOP * channels_used(s))).clamp(min=k.FETAL_OUTLIER)
    weight = exact.sum(1, True) * enhanced.live * k.FETAL_OUTLIER / loudness
    s["fetal_total"] = s["fetal_total"] * (1 - 1 / k.FETAL_HOPS) + weight
    gain = weight / s["fetal_total"].clamp(min=1e-12)
    exact, rough = (q / q.sum(1, True).clamp(min=1e-20) for q in (exact, rough))
    oldest = s["residual"][:, None, : k.HOP + 2 * k.HALF]
    beat, qrs = (F.conv1d(oldest, q[None])[:, 0] for q in (exact, peaked))
    beat = beat + k.PEAKED_SHARE * (qrs - beat)
    news = {
        "fetal_template": beat,
        "fetal_qrs": qrs,
        "fetal_covariance": (middle * rough) @ middle.T,
    }
    for name, new in news.items():
        s[name] = s[name] + gain * (new - s[name])


def fetal_sharpness(s: State) -> Tensor:
    """That of the QRS's slope, which slow noise hardly lowers."""
    qrs = s["lead"].T @ s["fetal_qrs"]
    return filters.sharpness(qrs[:, 1:] - qrs[:, :-1], 1e-12).clamp(max=3.0)


def _update_covariances(present: Tensor, bands: Tensor, s: State) -> Tensor:
    """Choose the channels to use, and update R, N and their whiteners."""
    loudness = (s["whitener"] @ bands).square().sum(2, keepdim=True) / channels_used(s)
    weighted = bands * (_OUTLIERS / torch.maximum(loudness, _OUTLIERS))

    present = present.sum(1, keepdim=True)
    whole = (present >= (present.amax(0, True) - k.MAX_MISSING).clamp(min=float(k.HALF))).float()
    likeness = s["likeness"] * whole
    middle, eye = s["covariance"][1, 1], filters.identity(s["covariance"])
    scale = (middle * eye).sum(1, keepdim=True).clamp(min=k.TINY).rsqrt()
    shared = (middle * scale * scale.T * (1 - eye)).square().amax(1, keepdim=True)
    is_ecg = (likeness >= k.MIN_LIKENESS_SHARE * likeness.amax(0, True)) | (shared > k.MIN_SHARED)
    s["used"] = whole * is_ecg
    live = s["used"].amax(0, keepdim=True)
    s["age"] = (s["age"] + live).clamp(max=float(k.LEARNING_HOPS))

    memories = _MEMORIES + (1 - _IS_SLOW) * channels_used(s)
    gain = live / torch.minimum(memories, s["age"].clamp(min=1.0))
    quietness = (loudness.mean(3, keepdim=True) / k.QUIET).clamp(k.MAX_SHRINKAGE, 1.0)
    old = s["covariance"] * (1 - live * _IS_SLOW * (1 - quietness))
    s["covariance"] = old + gain * (weighted @ bands.mT / k.HOP - old)
    floor = k.POWER_FLOOR * s["log_level"].exp()
    s["whitener"] = filters.whitener(s["covariance"], floor, s["used"])
    return live


def _upright(lead: Tensor, s: State) -> Tensor:
    """The R wave is the first lobe after the high-pass filter, so it sets the integral's sign."""
    integral = (lead.T @ s["fetal_template"]).cumsum(1)
    high, low = integral.amax(1, True), integral.amin(1, True)
    return torch.where(high + low < -k.CLEAR_LEAN * (high - low), -lead, lead)


def _norm(vector: Tensor) -> Tensor:
    return vector.square().sum(0, keepdim=True).clamp(min=1e-20).sqrt()
