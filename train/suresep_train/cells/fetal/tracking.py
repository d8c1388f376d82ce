"""Follow a train of beats through the fetal network's evidence, and propose each as a candidate.

It is a hidden semi-Markov model with fixed-lag smoothing (L. Rabiner, "A tutorial on hidden Markov
models", 1989). With e the likelihood ratio of a beat in a frame, and A the weight of each interval
given the one before,

    f[t, j] = e[t] (Σ_i f[t - i, i] A[i, j] + ε)      a beat at t, and the next j frames later
    b[t, j] = e[t + j] Σ_i A[j, i] b[t + j, i]        or 1 if t + j is still to come
    q[t] ∝ Σ_j f[t, j] b[t, j]

A frame is 16 ms, but a fetal heart often keeps time to 2 ms, which is strong evidence of it.
So each frame also keeps δ, the place of a beat within it, and the mean m and variance v of the
interval that led there. Once frame t + j is seen, with S Student's density,

    f[t, j] *= S(d; v) / S(d; v + FRAME_VARIANCE),    d = j FRAME + δ[t + j] - δ[t] - m[t]

A tracker finds a rhythm in any noise. Whether a candidate is a beat is for the gate to say.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal.filters import by_frame, compressed
from suresep_train.cells.fetal.state import State
from suresep_train.cells.fetal.tables import LENGTHS

_COLUMNS = torch.arange(k.INTERVALS)
_DUE = k.LONGEST + torch.arange(k.FRAMES)[:, None] - LENGTHS
_DUE_PLACES, _IN_FRAME = _DUE.flatten().expand(3, -1), torch.arange(float(k.FRAME))
_PENDING = (torch.arange(k.LONGEST)[:, None] + LENGTHS >= k.LONGEST).float()
_SEEN = k.SMOOTHED - k.SHORTEST  # the frames in which a next beat can lie, and its intervals
_NEXT = (torch.arange(k.POSTERIOR)[:, None] + _COLUMNS).clamp(max=_SEEN)  # among those frames
# For those that the beat after may also be seen from, its frame at each interval
_AFTER_NEXT = (torch.arange(2 * k.SHORTEST, k.SMOOTHED)[:, None] + _COLUMNS).clamp(max=k.SMOOTHED)
_NEIGHBOURS = ((torch.arange(k.POSTERIOR)[:, None] - torch.arange(k.POSTERIOR)).abs() <= 1).float()
_NEIGHBOURS[:, [0, -1]] = 0
_MERIT_GAINS = 1 / torch.tensor([k.QUICK_MERIT_HOPS, k.SLOW_MERIT_HOPS])
_OLDEST = k.NOW - k.FETAL_LAG - k.SMOOTHED * k.FRAME  # the time of the first smoothed sample
_PLACES = torch.arange(k.RIVALS, k.RIVALS + k.CHOICES)
_AROUND = torch.arange(-k.FRAME, 2 * k.FRAME)  # the samples of a frame and of its neighbours
_TOO_SOON = torch.arange(k.ECHO_START, k.ECHO_END)
_NEAR = torch.arange(-3, 4)


class Tracked(NamedTuple):
    found: Tensor  # whether this hop has a candidate. It has no axes
    time: Tensor  # on the clock that shows NOW
    inputs: Tensor  # what the gate is told of it: (1, 13)
    heights: Tensor  # of both matched filters there
    has_echo: Tensor  # whether another beat follows too soon for the tracker
    exact: Tensor  # q at each sample of the hop that has settled
    rough: Tensor
    peaked: Tensor  # and q drawn to the matched filters' peak


def track(logits: Tensor, traces: Tensor, size: Tensor, transitions: Tensor, s: State) -> Tracked:
    fall = k.SHIFT_FALL * (size.clamp(k.FAINT_SIZE, k.CLEAR_SIZE) - k.FAINT_SIZE)
    log_ratio = k.EVIDENCE_SLOPE * (logits - k.PRIOR_LOGIT) + (k.EVIDENCE_SHIFT - fall)
    log_ratio = k.MAX_EVIDENCE * (log_ratio / k.MAX_EVIDENCE).tanh()
    traces = s.delay("traces", torch.cat([log_ratio.exp(), traces]))
    fine = by_frame(traces[:1, k.EVIDENCE_LAG :]) + k.MIN_EVIDENCE
    evidence = fine.mean(2)
    slope = k.PEAK_SLOPE * size.clamp(max=k.MAX_PEAK_SIZE)
    peaks = by_frame(slope * traces[1:3, : -k.EVIDENCE_LAG].mean(0, keepdim=True))
    within = (fine.log() + peaks)[0, -k.FRAMES :].softmax(1)
    _forward(evidence[:, -k.FRAMES :], _arrivals(within, s) @ transitions, s)
    posterior, support = _smooth(evidence, transitions, s)
    evidence = evidence[:, : k.POSTERIOR]
    exact = fine[:, : k.POSTERIOR] * (posterior / (k.FRAME * evidence))[..., None]
    mass = posterior @ _NEIGHBOURS

    score, inner = mass + posterior, slice(k.RIVALS, -k.RIVALS)
    is_top = score[:, inner] >= F.max_pool1d(score, 2 * k.RIVALS + 1, 1)
    is_new = s["candidates"][:, -1:] < _OLDEST + k.FRAME * (_PLACES - k.RIVALS - 1)
    top, frame = (mass[:, inner] * (is_top & is_new)).max(1, keepdim=True)
    frame = frame + k.RIVALS

    # The centroid of q gives the time roughly, and the matched filters' peak to a part of a sample.
    around = frame * k.FRAME + _AROUND
    weights = exact.flatten(1).gather(1, around).clamp(min=1e-20)
    centroid, variance = _moments(weights / weights.sum(1, keepdim=True), around)
    near = (centroid + 0.5).long() + _NEAR
    fast, slow, loudness, coverage = traces[1:].gather(1, near.expand(4, -1)).split(1)
    match = fast + slow
    peak = match[:, 1:-1].argmax(1, keepdim=True) + 1
    before, height, after = match.gather(1, peak + _NEAR[2:5]).split(1, 1)
    bend = (2 * height - before - after).clamp(min=1e-3)
    place = near.gather(1, peak) + (0.5 * (after - before) / bend).clamp(-0.5, 0.5)
    heights = torch.cat([fast.gather(1, peak), slow.gather(1, peak)], 1)

    echo = traces[2:3].gather(1, near.gather(1, peak) + _TOO_SOON).amax(1, keepdim=True)
    has_echo = echo > (k.ECHO_SHARE * heights[:, 1:]).clamp(min=k.MIN_ECHO)

    unexplained = (evidence * (1 - 4 * mass)).amax(1, keepdim=True).clamp(min=0.0)
    ratios = [evidence.gather(1, frame), support.gather(1, frame), 1 + unexplained]
    inputs = [
        2 * top - 1,
        torch.cat(ratios, 1).log() / 3,
        compressed(k.MERIT_SCALE * s["merit"]),
        variance.sqrt() - 1.5,
        (place - centroid).abs(),
        (1 + bend).log(),
        compressed(heights) - 1,
        loudness.mean(1, keepdim=True).clamp(max=k.MAX_LOG_SIZE) / 2,
        1 - coverage.mean(1, keepdim=True),
    ]
    settled = slice(k.SETTLED, k.SETTLED + k.FRAMES)
    sure = (exact * mass[..., None])[:, settled].flatten(1)
    rough = (score * mass)[:, settled, None].expand(-1, -1, k.FRAME).flatten(1)
    found = (top > k.MIN_POSTERIOR).reshape(())
    peaked = (sure.clamp(min=k.TINY).log() + peaks[:, settled].flatten(1)).softmax(1)
    time = _OLDEST + place
    return Tracked(found, time, torch.cat(inputs, 1), heights, has_echo, sure, rough, peaked)


def _arrivals(within: Tensor, s: State) -> Tensor:
    """f[t - i, i] for each new frame t, weighed by how well a beat there would keep time."""
    place, variance = _moments(within, _IN_FRAME)
    last_place, mean, last_variance = s["places"].gather(1, _DUE_PLACES).unflatten(1, _DUE.shape)
    intervals = k.FRAME * LENGTHS + (place - last_place)
    squares = (intervals - mean).square()
    narrow = last_variance + (variance + (k.STEADY_CHANGE * intervals).square())
    broad = narrow + k.FRAME_VARIANCE
    ratio = (broad / narrow).sqrt() * ((3 + squares / broad) / (3 + squares / narrow)).square()
    due = s["forward"].gather(0, _DUE)
    change = due * (k.STEADY_SHARE * (ratio - 1))
    s["forward"], due = s["forward"].scatter_add(0, _DUE, change), due + change

    # Squared weights favour the likeliest train. The next beat is expected at twice this one's time
    # less the last one's, so it inherits five times the variance of a place.
    weights = (due / due.amax(1, keepdim=True).clamp(min=k.TINY)).clamp(min=1e-6).square()
    mean, spread = _moments(weights / weights.sum(1, keepdim=True), intervals)
    new = torch.cat([place, mean, spread + 5 * variance], 1).T
    s["places"] = torch.cat([s["places"][:, k.FRAMES :], new], 1)
    return due


def _moments(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each row, by weights that sum to 1."""
    mean = (weights * values).sum(1, keepdim=True)
    return mean, (weights * (values - mean).square()).sum(1, keepdim=True)


def _forward(evidence: Tensor, due: Tensor, s: State) -> None:
    """Add a hop's rows to f, and scale it so that the trains that are under way sum to 1."""
    new = evidence.T * (due + k.RESTART / k.INTERVALS)
    forward = torch.cat([s["forward"][k.FRAMES :], new])
    total = (forward * _PENDING).sum((0, 1), keepdim=True).clamp(min=1e-12)
    s["forward"] = (forward / total).clamp(min=k.MIN_FORWARD)
    s["merit"] = s["merit"] + _MERIT_GAINS * (total.log().clamp(-3.0, k.MAX_EVIDENCE) - s["merit"])


def _smooth(evidence: Tensor, transitions: Tensor, s: State) -> tuple[Tensor, Tensor]:
    """q in the oldest POSTERIOR frames, and the factor by which later frames changed it."""
    known = torch.cat([evidence, torch.ones(1, 1)], 1)  # the last is for all that are to come
    ahead = known.expand(len(_AFTER_NEXT), -1).gather(1, _AFTER_NEXT) @ transitions.T
    ahead = torch.cat([ahead, torch.ones(k.SHORTEST + 1, k.INTERVALS)])
    backward = (known[:, k.SHORTEST :].T * ahead).gather(0, _NEXT)
    forward = s["forward"][-k.SMOOTHED : k.POSTERIOR - k.SMOOTHED]
    posterior = (forward * backward).sum(1)[None]
    return posterior.clamp(1e-12, 1.0), posterior / forward.sum(1)
