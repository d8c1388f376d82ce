"""Mains hum: a resonator for each harmonic of 50 and of 60 Hz, which both finds and removes it.

    z[t] = rho exp(i w) z[t-1] + (1 - rho) x[t]
    hum[t] = sum over the notched lines of 2 Re z[t] - (1 - rho) x[t]

A line is notched while its z turns alike from hop to hop, as a sinusoid's does and noise's does
not. What it turns beyond w steers all the frequencies, so the stated sample rate may be wrong.
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.eeg.constants import HARMONICS, LINES, MAINS, TINY, Constants
from suresep_train.cells.eeg.state import State, when

NUMBERS = [float(number) for _ in MAINS for number in range(1, HARMONICS + 1)]
NOMINAL = [mains * number for mains in MAINS for number in range(1, HARMONICS + 1)]
PHASES = [0.0] * LINES + [math.pi / 2] * LINES  # so that one cosine gives cos and -sin
# Between two lines that fall together, the lower harmonic is the likelier.
PRECEDENCE = [1 - (number + line / LINES) / 50 for line, number in enumerate(NUMBERS)]
INCUMBENCY = 0.5  # a notched line counts this much stronger, so that two do not take turns
MAX_RATE = 0.5  # the most that one hop counts, in a line's power and coherence


def folded(hertz: Tensor, rate: Tensor) -> Tensor:
    return (hertz - rate * (hertz / rate + 0.5).floor()).abs()


def eligible(rate: Tensor, k: Constants) -> Tensor:
    """1 for each line that can appear at this rate, clear of the brain's rhythms."""
    nominal = torch.tensor(NOMINAL)
    seen = folded(nominal, rate)
    passed = (nominal < rate / 2) | (torch.tensor(NUMBERS) <= k.folded_harmonics)
    return (passed & (seen >= k.lowest_line) & (seen < rate / 2 - k.notch_width)).float()


def frequencies(state: State, rate: Tensor) -> Tensor:
    """Of each line, in radians a row."""
    return (1 + state["mains_error"]) * (2 * math.pi * torch.tensor(NOMINAL) / rate)


def twice(x: Tensor) -> Tensor:
    return torch.cat([x, x])


def hum_in(x: Tensor, state: State, rate: Tensor, k: Constants) -> tuple[Tensor, Tensor]:
    """The hum in (rows, channels), and the resonators after them."""
    time = torch.arange(x.shape[0]).float().unsqueeze(-1) + 1
    damping = math.pi * k.notch_width / rate
    waves = (time * twice(frequencies(state, rate)) + torch.tensor(PHASES)).cos()
    decayed = waves * (time * -damping).exp()
    fed = (waves * ((time * damping).exp() * (1 - (-damping).exp()))).T
    first, second = state["resonators"].unbind()
    sums = (first + fed @ x) * twice(eligible(rate, k)).unsqueeze(-1)

    notched = twice(state["notched"])
    heard = decayed * notched
    response = (heard @ fed) * ((time - time.T).sign() + 1)
    once = (2 * heard) @ first + response @ x
    passes = {
        "hum": once + (2 * heard) @ second + response @ (x - once),
        "sums": (second + fed @ (x - once)) * notched.unsqueeze(-1),
    }
    idle = {"hum": torch.zeros_like(x), "sums": second}
    passes = when(state["notched"].amax(0, keepdim=True) > 0, passes, idle)

    cos, minus_sin = decayed[-1].unsqueeze(-1).split(LINES)
    real, imaginary = torch.stack([sums, passes["sums"]]).split(LINES, 1)
    turned = real * cos + imaginary * minus_sin, imaginary * cos - real * minus_sin
    return passes["hum"], torch.cat(turned, 1)


def retune(state: State, rate: Tensor, hop: Tensor, k: Constants) -> State:
    """At the end of a hop of `hop` rows: the state, with the lines to notch and their frequency."""
    now, before = state["resonators"][0], state["phasors"]
    squares = now.square() + before.square()
    totals = (state["recent"][0].exp() + squares.sum(0)) * state["good"].sum().clamp_min(1.0)
    weights = state["good"] / totals.clamp_min(TINY)
    (real, imaginary), (was_real, was_imaginary) = now.split(LINES), before.split(LINES)
    along = (real * was_real + imaginary * was_imaginary) @ weights
    across = (imaginary * was_real - real * was_imaginary) @ weights
    power = (squares @ weights).reshape(2, LINES).sum(0)
    expected = frequencies(state, rate) * hop
    cos, sin = expected.cos(), expected.sin()
    turn = torch.stack([along * cos + across * sin, across * cos - along * sin])
    turn = 2 * turn / power.clamp_min(TINY)
    # At the start, a line with much of the power would spoil all that the cell learns, so it needs
    # little proof. Later, a burst of muscle could pass for one.
    rates = (power * (state["quiet_count"] < k.young_hops)).clamp(1 / k.hum_hops, MAX_RATE)
    turns = state["turns"] + rates * (turn - state["turns"])
    line_power = state["line_power"] + rates * (power - state["line_power"])
    least = k.coherence - k.coherence_slack * state["notched"]
    coherent = (turns.square().sum(0) > least.square()).float()

    # A strong line leaks into the other resonators, and is coherent there too.
    seen = folded(torch.tensor(NOMINAL) * (1 + state["mains_error"]), rate)
    rank = line_power * torch.tensor(PRECEDENCE) * (1 + INCUMBENCY * state["notched"])
    leaks = line_power / (1 + (2 * (seen.unsqueeze(-1) - seen) / k.notch_width).square())
    leak = (leaks * (rank > rank.unsqueeze(-1))).amax(-1)
    notched = coherent * (line_power > k.leak_margin * leak)

    pull = line_power * notched * (torch.tensor(NUMBERS) <= 2)
    error = (pull * turn[1] / expected).sum() / pull.sum().clamp_min(TINY)
    error = (state["mains_error"] + k.clock_gain * error).clamp(-k.clock_error, k.clock_error)
    tuned = {
        "resonators": torch.stack([now, state["resonators"][1] * twice(notched).unsqueeze(-1)]),
        "notched": notched,
        "mains_error": error,
    }
    any_line = (coherent + state["notched"]).amax(0, keepdim=True) > 0
    measured = {"phasors": now, "turns": turns, "line_power": line_power}
    return when(any_line, tuned, state) | measured
