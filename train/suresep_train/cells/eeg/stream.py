"""The EEG cell on rows at any sample rate. A state here has no batch axis.

A hop is the whole number of rows nearest to a quarter of a second. Its ticks are the means over
its 32 equal parts, so a row may fill a share of several ticks.
"""

import torch
from torch import Tensor

from suresep_train.cells.eeg import constants as c
from suresep_train.cells.eeg import gates, hum
from suresep_train.cells.eeg.cell import EegCell
from suresep_train.cells.eeg.constants import LARGEST, TICKS
from suresep_train.cells.eeg.detector import overruled
from suresep_train.cells.eeg.state import State, when

FLOAT_MAX = torch.finfo(torch.float32).max
# Every overflow reaches one of these fields, and the cell then starts afresh.
CHECKED = ("line_power", "maps", "filters", "facts", "typical", "quiet_count", "quiet", "count")


def hop_rows(rate: Tensor) -> Tensor:
    return (rate / c.HOPS_A_SECOND + 0.5).floor()


def tick_weights(rows: Tensor, hop: Tensor) -> Tensor:
    """(TICKS, rows): the share of each tick that these rows of a hop of `hop` rows fill."""
    starts, ticks = rows * TICKS, torch.arange(TICKS).unsqueeze(-1) * hop
    overlap = torch.minimum(starts + TICKS, ticks + hop) - torch.maximum(starts, ticks)
    return overlap.relu() / hop


def rows_left(state: State, rate: Tensor) -> Tensor:
    """Until the end of the hop, or of a piece of a long one."""
    position = state["position"]
    return torch.minimum(hop_rows(rate) - position, c.PIECE - position.fmod(c.PIECE))


def corner(state: State, k: c.Constants) -> Tensor:
    """Of the cell's own high-pass, in radians a second."""
    return 1 / k.baseline_seconds + state["corner"]


def centre(x: Tensor, state: State, rate: Tensor, k: c.Constants) -> tuple[Tensor, State]:
    """The cell's own view of the rows: a one-pole high-pass of their steps, less the drift.

    A missing sample repeats the last one. A glitch, or a jump in the offset, is no step at all.
    A channel whose steps are all alike, such as a counter, has not moved.
    """
    values, last = x.clamp(-LARGEST, LARGEST), state["last"].unsqueeze(0)
    plain = {"held": values, "counted": torch.ones_like(x), "started": state["started"]}
    is_plain = (x.abs().flatten().sum(0, keepdim=True) <= FLOAT_MAX) & (
        state["started"].amin(0) > 0
    )
    held, counted, started = when(is_plain, plain, _bridged(x, values, state)).values()
    steps = (held - torch.cat([last, held])[:-1]) * counted
    limit = torch.where(state["age"] > 1, k.glitch * (state["recent"][0] / 2).exp(), FLOAT_MAX)
    moves, latest = steps.sign().abs(), steps[-1]
    passed = moves * (steps.abs() < limit)
    varies = steps != torch.cat([state["step"].unsqueeze(0), steps])[:-1]
    moved = torch.maximum(state["moved"], ((moves + passed) * varies).amax(0))
    steps = steps * passed - state["slope"] / rate

    time = torch.arange(x.shape[0]).float().unsqueeze(-1)
    decay = -corner(state, k) / rate
    sums = (steps * (time * -decay).exp()).cumsum(0) + state["centred"]
    centred = sums * ((time + 1) * decay).exp() * state["age"].sign()
    after = {"last": held[-1], "step": latest, "started": started, "moved": moved}
    return centred, after | {"centred": centred[-1]}


def _bridged(x: Tensor, values: Tensor, state: State) -> State:
    """The values held across gaps, and 1 where a row's step is from an earlier sample."""
    known, last = x.abs() <= FLOAT_MAX, state["last"].unsqueeze(0)
    count = known.long().cumsum(0)
    # The known samples move up to row `count` of a table, and the others to a spare last row.
    places = torch.where(known, count, x.shape[0] + 1)
    held = torch.cat([last, values, last]).scatter(0, places, values).gather(0, count)
    started = count + state["started"]
    return {"held": held, "counted": (started > 1).float(), "started": started[-1].clamp_max(1.0)}


def swings(rest: Tensor, state: State, rate: Tensor, info: Tensor, k: c.Constants) -> State:
    """The part of a huge swing that no map explains, such as the first blink, and its envelope.

    It takes two channels. One alone is only clipped, so that a pop is never cut down to a spike.
    """
    level = state["level"][0].exp().clamp_min(c.TINY)
    ratios = (rest.square() / level).clamp_max(LARGEST) * state["good"]
    ratios = ratios * (state["quiet_count"] >= k.warm_hops)
    seconds = torch.stack([ratios * (info[:, 3] < k.crown), ratios]).topk(2, -1)[0][..., 1].sqrt()
    heights, bound = seconds[0], (k.lone_ratio * seconds[1]).clamp_min(k.lone_height).unsqueeze(-1)
    time = torch.arange(rest.shape[0]).float() / (k.swing_seconds * rate)
    held = (heights * time.exp() * (time.unsqueeze(-1) >= time)).amax(-1)
    envelope = torch.maximum(held, state["swing"]) * (-time).exp()
    gate = ((envelope - k.swing_height) / k.swing_width).clamp(0.0, 1.0).unsqueeze(-1)
    following = envelope[-1:] * (-1 / (k.swing_seconds * rate)).exp()
    clipped = 1 - bound / torch.maximum(ratios.sqrt(), bound)
    share = torch.maximum(gate * ratios / (ratios + k.swing_floor), clipped)
    huge = {"part": share * rest, "swing": following * (following > k.swing_height)}
    is_huge = ratios.flatten().amax(0, keepdim=True) > min(k.lone_height, k.swing_height) ** 2
    usual = {"part": torch.zeros_like(rest), "swing": state["swing"]}
    return when(is_huge | (state["swing"] > 0), huge, usual)


def emit(
    cell: EegCell, x: Tensor, state: State, rate: Tensor, exclude: Tensor, info: Tensor
) -> tuple[Tensor, State]:
    """Clean up to `rows_left` rows of the kinds in `exclude`, which has a last place for hum."""
    k, (kinds, hum_goes) = cell.k, exclude.sign().abs().split(len(c.KINDS))
    centred, after = centre(x, state, rate, k)
    mains, resonators = hum.hum_in(centred, state, rate, k)
    disturbing = (state["line_power"] * state["notched"]).sum() > k.disturbing_hum
    rows = centred - mains * (disturbing | (hum_goes > 0))
    after |= gates.artefacts(rows, state, rate, kinds, k)
    artefact, sizes = after.pop("artefact"), after.pop("sizes")
    swing = swings(rows - artefact, state, rate, info, k)
    # The high-pass has turned the hum's phase, by too much for a notch that is 60 dB deep.
    baseline = gates.one_pole(mains, state["hum_baseline"], 1 / corner(state, k), rate)
    whole_hum = mains + baseline * state["notched"].amax(0)
    # Swings go if all the kinds do.
    others = torch.stack([whole_hum * (state["good"] * hum_goes), swing["part"] * kinds.amin(0)])
    removal = artefact + others.sum(0)

    went = torch.cat([sizes, others.flatten(1).abs().amax(1)]) > 0
    numbers = state["position"] + torch.arange(x.shape[0]).float()
    return x - torch.where(removal.abs() <= LARGEST, removal, 0.0), state | after | {
        "position": numbers[-1:] + 1,
        "removals": state["removals"] + went * (1 - state["removals"].fmod(2)),
        "swing": swing["swing"],
        "hum_baseline": baseline[-1],
        "resonators": resonators,
        "ticks": state["ticks"] + tick_weights(numbers, hop_rows(rate)) @ rows,
    }


def follow_drift(state: State, k: c.Constants) -> State:
    """A DC amplifier's wander would hide the artefacts, so the high-pass rises to meet it.

    d slope / dt = slope_gain corner² centred, which takes out what a steady drift leaves.
    """
    window, good = state["window"], state["good"]
    shares = window.mean(0).square() / window.square().mean(0).clamp_min(c.TINY)
    excess = ((shares - k.drift_share) * good).sum() / good.sum().clamp_min(1.0)
    gain = state["corner"].square() * (k.slope_gain / c.HOPS_A_SECOND)
    return {
        "corner": (state["corner"] + k.drift_gain * excess).clamp(0.0, k.drift_corner),
        "slope": (state["slope"] + gain * state["ticks"].mean(0)) * state["age"].sign(),
    }


def update(cell: EegCell, state: State, rate: Tensor, frozen: Tensor, info: Tensor) -> State:
    """Learn, if a hop has just ended."""
    k, hop = cell.k, hop_rows(rate)
    after, views, context = cell.observe(state, info)
    logits = overruled(cell.detector(views, context), views, after, info, k)
    after = cell.learn(after, views, context, logits.sigmoid(), frozen)
    after = hum.retune(after, rate, hop, k) | gates.follow_loudness(after, hop, k)
    after |= follow_drift(after, k)
    after |= {name: state[name] * 0 for name in ("position", "moved", "ticks")}
    after["removals"] = 2 * state["removals"].fmod(2.0 ** (c.REMOVAL_HOPS - 1))
    running = after["filled"].sign()
    after |= {name: after[name] * running for name in ("centred", "slope", "resonators")}

    size = torch.cat([after[name].flatten() for name in CHECKED]).abs().sum(0, keepdim=True)
    afresh = {name: torch.zeros_like(field) for name, field in state.items()}
    after = when(size <= FLOAT_MAX, {name: after[name] for name in state}, afresh)
    return when(state["position"] >= hop, after, state)


def status(state: State, info: Tensor, k: c.Constants) -> Tensor:
    """Converged, two zeros, the loose and the dead channels, then `STATUS_WORDS`."""
    dead = (state["age"] == 0) & (state["age"].amax(0) > 0)
    bad = ((state["loose"] > 0) | dead) * (1 - info[:, 0])
    power = (state["line_power"] * state["notched"]).reshape(len(c.MAINS), -1)
    strongest = power[:, :2].amax(-1)
    mains = torch.where(strongest[:1] >= strongest[1:], *c.MAINS) * strongest.amax(0).sign()
    converged = (state["quiet_count"] >= k.warm_hops).float()
    share = (100 * power.sum().reshape(1) + 0.5).clamp(0.0, 100.0)
    words = [state["removals"], state["position"], mains, share]
    return torch.cat([converged, torch.zeros(2), bad, *words]).long()
