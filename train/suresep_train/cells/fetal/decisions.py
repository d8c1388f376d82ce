"""Which beats to report, both rates, and why there is no fetal one.

Her gate gives two probabilities for each beat that is cancelled: that it is hers, and that the
median rate is right. The fetal gate gives six for each candidate: that it is a beat; that none was
missed since the candidate before; the error to expect of the interval, as a share of MAX_ERROR; and
three weights w. With dᵢ its deviation from a whole number of median intervals after the i-th
candidate before it, the beat's time is then

    t - w₁ d₁ - w₂ d₂ - w₃ d₃

since in a poor signal such a deviation is likelier an error of timing than the heart's own.

The rules that are set by hand can only veto the gates.
"""

import torch
from torch import Tensor

from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal.constants import Constants
from suresep_train.cells.fetal.enhancement import Enhanced, fetal_sharpness
from suresep_train.cells.fetal.filters import compressed, sharpness
from suresep_train.cells.fetal.maternal import Mother, qrs_of
from suresep_train.cells.fetal.networks import Gate
from suresep_train.cells.fetal.state import State
from suresep_train.cells.fetal.tracking import Tracked

_PER_MINUTE = 60.0 * k.RATE
_DECIDED = torch.tensor([k.FETAL_DECIDED, k.MATERNAL_DECIDED])


def advance_clock(s: State) -> None:
    for name in ("fetal_beats", "maternal_beats", "candidates"):
        s[name] = (s[name] - k.HOP).clamp(min=0.0)
    s["hops"] = (s["hops"] + 1).clamp(max=float(k.CONTEXT_HOPS))
    s["events"] = torch.zeros(1, 3)


def min_odds(limits: Constants, s: State) -> Tensor:
    is_lost = ~_is_followed(limits, s) & (s["age"] >= k.LEARNING_HOPS)
    return torch.where(is_lost, limits.min_search_odds, limits.min_odds)


def judge_maternal(
    gate: Gate, mother: Mother, enhanced: Enhanced, limits: Constants, s: State
) -> None:
    """If a beat was cancelled, decide it and her rate. Its event is its age."""
    beats = torch.cat([s["maternal_beats"][:, 1:], mother.time], 1)
    median, rate = _rhythm(beats)
    interval = (mother.time - beats[:, -2:-1]).clamp(max=float(k.MAX_INTERVAL))
    own = sharpness(qrs_of(s), k.TINY)
    shows_a_heart = (s["likeness"] > k.MIN_LIKENESS) & (own < k.MAX_SHARPNESS)
    sharpest = (own * shows_a_heart).amax(0, keepdim=True)
    likeness = s["likeness"].amax(0, keepdim=True)
    clues = [
        2 * torch.cat([mother.odds, mother.height, s["beat_likeness"], likeness], 1) - 1,
        3 * torch.cat([mother.shares[:, ::2], sharpest], 1) - 1,
        2 * fetal_sharpness(s) - 2,
        _log_size(mother),
        _log_intervals(median, s["candidate"][:, :1]),
        _log_distances(interval - median),
        compressed(k.MERIT_SCALE * torch.cat([s["rivalry"], s["merit"][:, 1:]], 1)),
        enhanced.summary[:, 1:2],
        1 - s["age"] / k.LEARNING_HOPS,
    ]
    inputs = torch.cat(clues, 1)
    chances, memory = gate.step(inputs, s["maternal_gate"])
    hers, right = (chances * sharpest.sign()).split(1, 1)

    looks_fetal = (median < k.FETAL_INTERVAL) & (sharpest > k.FETAL_SHARPNESS)
    is_halved = (rate < k.HALVED_RATE) & (s["rivalry"][:, :1] > k.MAX_RIVALRY)
    rate = rate * ((right > limits.min_right) & ~(looks_fetal | is_halved))
    age = (k.NOW + k.FILTER_LAG - mother.time) * ((hers > limits.min_hers) & ~looks_fetal)
    s.update_if(
        mother.found,
        maternal_beats=beats,
        maternal_rhythm=torch.cat([median, rate], 1),
        maternal_gate_inputs=inputs,
        maternal_gate=memory,
        maternal_trust=s["maternal_trust"] + (hers - s["maternal_trust"]) / k.MATERNAL_TRUST_BEATS,
        looks_fetal=looks_fetal.float(),
        events=age * torch.tensor([0.0, 1.0, 0.0]),
    )


def judge_fetal(
    gate: Gate, mother: Mother, enhanced: Enhanced, tracked: Tracked, limits: Constants, s: State
) -> None:
    """If there is a candidate, decide it. Its events are its age, and its interval's rate."""
    candidates = torch.cat([s["candidates"][:, 1:], tracked.time], 1)
    candidate, inputs = _described(candidates, mother, enhanced, tracked, s)
    chances, memory = gate.step(inputs, s["fetal_gate"])
    real, unbroken = chances[:, :2].split(1, 1)
    error, shift = timing(chances, candidate[:, 2:])
    time = (tracked.time + shift).clamp(min=k.EARLIEST)
    interval = time - s["fetal_beats"][:, -1:]

    is_suspect = tracked.has_echo | (fetal_sharpness(s) > k.MAX_FETAL_SHARPNESS)
    trusted = real * torch.where(is_suspect, k.SUSPECT_TRUST, 1.0)
    trust = s["fetal_trust"] + (trusted - s["fetal_trust"]) / limits.trust_beats
    has_signal = tracked.inputs[:, -1:] < 1
    is_swapped = (s["looks_fetal"] > 0) & (candidate[:, :1] > s["maternal_rhythm"][:, :1])
    is_beat = _is_followed(limits, s) & ~is_swapped & has_signal & (interval > k.REFRACTORY)
    is_beat = is_beat & (real > limits.min_real) & (trust > limits.min_trust)

    unbroken, median = s["unbroken"] * unbroken, s["fetal_rhythm"][:, :1]
    enough = torch.where(interval > k.DOUBLED * median, k.SURELY_UNBROKEN, limits.min_unbroken)
    surprise = (interval - median).abs().clamp(max=float(k.MAX_SURPRISE))
    risk = error * surprise * (1 - torch.minimum(real, s["last_real"]) + limits.mistiming * error)
    is_timed = (error < limits.max_error) & (risk < limits.max_risk)
    has_rate = is_timed & (unbroken > enough) & (interval < k.MAX_INTERVAL)
    rate = _PER_MINUTE / interval.clamp(min=1.0) * has_rate
    events = torch.cat([k.NOW + k.FILTER_LAG - time, torch.zeros(1, 1), rate], 1) * is_beat
    beats = torch.cat([s["fetal_beats"][:, 1:], time], 1)
    clarity = real / (1 + (error / k.HALF_QUALITY).square())
    s.update_if(
        tracked.found,
        candidates=candidates,
        candidate=candidate,
        fetal_gate_inputs=inputs,
        fetal_gate=memory,
        fetal_trust=trust,
        unbroken=torch.where(is_beat, 1.0, (unbroken * (1 - real)).clamp(min=1e-6)),
        last_real=torch.where(is_beat, real, s["last_real"]),
        clarity=s["clarity"] + (clarity - s["clarity"]) / k.QUALITY_BEATS,
        fetal_beats=torch.where(is_beat, beats, s["fetal_beats"]),
        fetal_rhythm=torch.where(is_beat, torch.cat(_rhythm(beats), 1), s["fetal_rhythm"]),
        events=s["events"] + events,
    )


def timing(chances: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """From the fetal gate's outputs and d: an interval's expected error, and its beat's shift."""
    error = k.MIN_ERROR + k.MAX_ERROR * chances[..., 2:3]
    return error, -(chances[..., 3:] * deviations).sum(-1, keepdim=True)


def show(mother: Mother, enhanced: Enhanced, limits: Constants, s: State) -> None:
    """Both rates, unless a beat is overdue; the quality; and the reason for no fetal rate."""
    medians, rates = torch.cat([s["fetal_rhythm"], s["maternal_rhythm"]]).T.split(1)
    newest = torch.cat([s["fetal_beats"][:, -1:], s["maternal_beats"][:, -1:]], 1)
    fetal, maternal = (rates * (_DECIDED - newest < k.OVERDUE * medians)).split(1, 1)
    is_followed = _is_followed(limits, s)
    has_rate = is_followed & (fetal > 0) & ((fetal - maternal).abs() >= k.IN_STEP * maternal)
    s["shown"] = torch.cat([fetal * has_rate, maternal, s["clarity"] * has_rate], 1)

    is_learning = s["age"] < k.LEARNING_HOPS
    s["noise"] = s["noise"] + (enhanced.excess * ~is_learning - s["noise"]) / k.NOISE_HOPS
    causes = {
        "noise": (s["noise"] > limits.noisy) | (mother.size < limits.min_maternal_size),
        "no mother": ~is_followed | (s["looks_fetal"] > 0),
        "still learning": is_learning,
        "no signal": s["signal"].abs().sum((0, 1), keepdim=True) == 0,
        None: has_rate,
    }
    s["reason"] = torch.full((1, 1), k.REASONS.index("no fetus found") - 1.0)
    for reason, holds in causes.items():  # a later one overrules
        s["reason"] = torch.where(holds, k.REASONS.index(reason) - 1.0, s["reason"])


def _described(
    candidates: Tensor, mother: Mother, enhanced: Enhanced, tracked: Tracked, s: State
) -> tuple[Tensor, Tensor]:
    """The state's record of this candidate, and the fetal gate's inputs."""
    offsets = tracked.time - s["maternal_beats"]
    offset = offsets.gather(1, offsets.abs().argmin(1, keepdim=True))
    offset = offset.clamp(-float(k.RATE), float(k.RATE))
    last_interval, last_offset = s["candidate"][:, :2].split(1, 1)
    since, median = tracked.time - s["candidates"][:, -k.DEVIATIONS :], _rhythm(candidates)[0]
    interval = since[:, -1:].clamp(1.0, float(k.MAX_INTERVAL))
    deviations = _wrapped(since, median).clamp(-k.MAX_DEVIATION, k.MAX_DEVIATION)
    slip = _wrapped(offset - last_offset, s["maternal_rhythm"][:, :1].clamp(min=1.0))
    inputs = [
        tracked.inputs,
        2 * fetal_sharpness(s) - 2,
        3 * torch.cat([enhanced.shares[1:, ::2], mother.shares[:, :1]], 1) - 1,
        enhanced.summary,
        (tracked.heights / enhanced.sizes.T.clamp(min=1.0)).clamp(-1.0, 3.0),
        _log_size(mother),
        _log_intervals(interval, s["maternal_rhythm"][:, :1]),
        _log_distances(interval - last_interval, offset, slip, deviations[:, 1:]),
        2 * torch.cat([s["likeness"].amax(0, keepdim=True), s["maternal_trust"]], 1) - 1,
        2 * s["usual"][2:, :-1].amax(1, keepdim=True) - 2,  # high if the beats keep step with hers
        1 - s["age"] / k.LEARNING_HOPS,
    ]
    return torch.cat([interval, offset, deviations], 1), torch.cat(inputs, 1)


def _wrapped(time: Tensor, period: Tensor) -> Tensor:
    """Its distance from the nearest whole number of periods."""
    return time - period * (time / period + 0.5).floor()


def _is_followed(limits: Constants, s: State) -> Tensor:
    """Unless she is being cancelled, her beats are in the residual, whatever the gate says."""
    is_recent = s["maternal_beats"][:, -1:] > k.MATERNAL_DECIDED - k.MAX_INTERVAL
    return is_recent & (s["maternal_trust"] > limits.min_maternal_trust)


def _log_size(mother: Mother) -> Tensor:
    return (1 + mother.size).log().clamp(max=10.0) / 2 - 2


def _log_intervals(*intervals: Tensor) -> Tensor:
    return 2 * (torch.cat(intervals, 1).clamp(min=float(k.REFRACTORY)) / 120).log()


def _log_distances(*distances: Tensor) -> Tensor:
    return (0.5 + torch.cat(distances, 1).abs()).log() / 2 - 1


def _rhythm(beats: Tensor) -> tuple[Tensor, Tensor]:
    """The median interval, and the beats a minute or 0 if the intervals disagree."""
    intervals = beats[:, 1:] - beats[:, :-1]
    median = intervals.topk(k.KEPT_BEATS // 2, 1).values[:, -1:].clamp(1.0, float(k.MAX_INTERVAL))
    agreeing = ((intervals - median).abs() < k.AGREEMENT * median).float().sum(1, keepdim=True)
    # After a long gap, the intervals from before it say nothing of the rate.
    is_recent = intervals[:, -k.MIN_AGREEING :].mean(1, keepdim=True) < k.OVERDUE * median
    is_known = (agreeing >= k.MIN_AGREEING) & is_recent & (median < k.MAX_INTERVAL)
    return median, _PER_MINUTE / median * is_known
