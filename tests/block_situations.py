"""States of the default cell on both sides of its thresholds, with the rows to the next update.

A situation starts as a moment in one of a few streams. Edits then move fields of its state, or
spoil its rows, by an amount from 0 to 1 that spans the thresholds.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.linalg import expm
from scipy.signal import lfilter

from backends import engines
from separator_cases import crowded, mixture
from single_steps import Update
from suresep._engine.contract import FILTER_ROWS, Settings
from suresep_export.verify import FRESH
from suresep_train.cells.block.constants import ROWS, WINDOW
from suresep_train.cells.block.state import cell_size, unpack, unpack_cell


def smooth(samples, pole):
    return lfilter([1], [1, -pole], mixture(samples, 3)[0], axis=0)


def sparse(samples):
    rng = np.random.default_rng(0)
    clicks = rng.normal(size=(samples, 4)) * np.where(rng.random((samples, 4)) < 0.01, 1, 0.01)
    return clicks @ rng.normal(size=(4, 4))


def tall(samples):
    rng = np.random.default_rng(0)
    x = mixture(samples, 4)[0] @ rng.normal(size=(4, 7)) + 0.05 * rng.normal(size=(samples, 7))
    return x * [1, 30, 1, 0.1, 1, 3, 1]


def short_of_rank(samples):
    x = mixture(samples, 5)[0]
    return x - x.mean(1, keepdims=True)


# Each stream's signal, its number of sources, and the samples after which a situation begins.
STREAMS = {
    "plain": (lambda n: mixture(n)[0], 4, [0, 64, 300, 700, 2000, 30_000]),
    "smooth": (lambda n: smooth(n, 0.9), 3, [200, 20_000]),
    "oversampled": (lambda n: lfilter([1], [1, -0.99], smooth(n, 0.99), axis=0), 3, [200_000]),
    "sparse": (sparse, 4, [400, 10_000]),
    "faint": (lambda n: mixture(n)[1] * [1, 1, 0.1, 0.03] @ mixture(9)[2], 4, [1500, 10_000]),
    "tall": (tall, 4, [100, 8000]),
    "short of rank": (short_of_rank, 5, [32, 6000]),
    "crowded": (lambda n: crowded(n)[0], 4, [3000, 70_000]),
    "twelve": (lambda n: mixture(n, 12)[0], 12, [100, 8000]),
    "wide": (lambda n: mixture(n, 110, kinds=["laplace"])[0], 110, [2000]),
}
MOMENTS = [(name, at) for name, (_, _, times) in STREAMS.items() for at in times]
LONGEST_CALL = 256 * 256


@dataclass
class Situation:
    settings: Settings
    state: np.ndarray
    rows: np.ndarray
    rng: np.random.Generator

    def __post_init__(self):
        """`s`, `fallback`, `pending` and `snapshot` are views of `state`."""
        self.s, self.fallback, self.pending = cell_of(self.state, self.settings)
        self.snapshot = unpack(self.fallback.snapshot, *sizes_of(self.settings))


def sizes_of(settings):
    return settings.n_channels, settings.n_sources


def cell_of(state, settings):
    size = cell_size(*sizes_of(settings))
    return unpack_cell(torch.from_numpy(state[-size:]), *sizes_of(settings))


@cache
def moment(name, at):
    """The state after the first update from sample `at` on, and the rows up to the next."""
    signal, sources, _ = STREAMS[name]
    x = np.float32(signal(at + (2 * LONGEST_CALL if at > LONGEST_CALL else 2048)))
    settings = Settings(x.shape[1], sources)
    engine, nothing = engines("default", settings)["vector C"], np.zeros(sources, np.float32)
    state, done = engine.run(x[:0], FRESH, nothing).next_state, 0
    while True:
        s = cell_of(state, settings)[0]
        rows = x[done : done + int(s.hop * s.stride)]
        if done >= at:
            return settings, state, rows
        state, done = engine.run(rows, state, nothing).next_state, done + len(rows)


def between(low, high, amount):
    return low * (high / low) ** amount


def scaled(*fields, low, high):
    def edit(now, amount):
        for field in fields:
            getattr(now.s, field).mul_(between(low, high, amount))

    return edit


def set_to(field, low, high):
    return lambda now, amount: getattr(now.s, field).fill_(low + (high - low) * amount)


def remembered(now, amount):
    ratio = between(60, 2e6, amount) / float(now.s.memory.clamp_min(1))
    for field in (now.s.memory, now.s.count, now.s.curvature):
        field.mul_(ratio)
    now.s.age.copy_(now.s.memory.clamp_max(65536))


def turned(now, amount, least=0.01):
    m = now.settings.n_sources
    spin = now.rng.normal(size=(m, m)) * between(least, 2, amount) / np.sqrt(m)
    return torch.from_numpy(expm(spin - spin.T)).float()


def away_for(now, rows):
    """Only a stream with a snapshot can be away from it."""
    return now.fallback.disturbed_rows.copy_(rows * now.fallback.snapshot_memory.sign())


def astray(now, amount):
    """The stream has left its snapshot."""
    turn = turned(now, amount)
    now.s.unmixing.copy_(turn @ now.s.unmixing)
    now.s.mixing.copy_(now.s.mixing @ turn.T)
    now.s.B.copy_(turn @ now.s.B)
    now.s.R.copy_(now.s.R @ turn.T)
    now.fallback.lost.copy_(away_for(now, 1))


def reordered(now, amount):
    """The snapshot has the outputs in another order, and one upside down."""
    m = now.settings.n_sources
    turn = turned(now, amount, 0.1)[[1, 0, *range(2, m)]]
    turn[-1] *= -1
    now.snapshot.unmixing.copy_(turn @ now.snapshot.unmixing)
    now.snapshot.mixing.copy_(now.snapshot.mixing @ turn.T)
    now.snapshot.usual_correlation.fill_(-1)  # so that it never fits
    away_for(now, 1)


def long_away(now, amount):
    away_for(now, between(3000, 30_000, amount))
    now.fallback.snapshot_memory.mul_(between(0.5, 4, now.rng.random()))
    now.snapshot.usual_correlation.fill_(-1)


def stale(now, amount):
    reordered(now, 0)
    now.fallback.stale_rows.fill_(between(500, 5000, amount))


def quiet_before(now, amount):
    """The snapshot had a silent output."""
    now.snapshot.silent.fill_(1)
    now.snapshot.usual_correlation.fill_(-1)
    away_for(now, between(1000, 16_000, amount))


def doubted(now, amount):
    """The snapshot expects less correlation, so that it may no longer fit."""
    now.snapshot.usual_correlation.fill_(0.004 * amount - 0.002)
    away_for(now, 1)


def outdone(now, amount):
    """The snapshot was less well separated."""
    now.snapshot.separation.sub_(0.2 * amount)
    now.snapshot.usual_correlation.fill_(-1)
    away_for(now, 1)


def off_centre(now, amount):
    """The centre has left the offset behind."""
    now.s.offset.sub_(between(0.05, 20, amount) * now.s.scale)


def collapsed(now, amount):
    now.fallback.snapshot_memory.mul_(between(1, 30, amount))


def summing(now, amount):
    """The window may be only summed, and the sums so far show a change of this size."""
    now.pending.allowed_rows.fill_(WINDOW * float(now.pending.scores.any()))
    now.pending.summed_gradient.add_(100 * amount)


def alike(now, amount):
    """Two outputs have become almost the same."""
    move = torch.eye(now.settings.n_sources)
    move[1, :2] = torch.tensor([1, between(0.003, 3, amount)])
    move[1] /= move[1].norm()
    now.s.B.copy_(move @ now.s.B)
    now.s.R.copy_(now.s.R @ move.T)
    now.s.C.copy_(move @ now.s.C @ move.T)


def misplaced(now, amount):
    """An output hardly responds to its published column."""
    now.s.mixing[:, 0] = now.s.mixing[:, 1] + between(0.01, 1, amount) * now.s.mixing[:, 0]


def some_rows(now, share):
    return now.rng.permutation(len(now.rows)) < share * len(now.rows)


def noise(now, size):
    return size * now.rows.std(0) * now.rng.normal(size=now.rows.shape)


def louder(now, amount):
    now.rows *= between(0.005, 30, amount)


def faded(now, amount):
    """One channel alone."""
    centre = float(now.s.centre[0, 0])
    now.rows[:, 0] = centre + (now.rows[:, 0] - centre) * between(1e-3, 1, amount)


def stepped(now, amount):
    now.rows += noise(now, between(0.05, 5, amount))[0]


def wandering(now, amount):
    ramp = np.linspace(-1, 1, len(now.rows))[:, None]
    now.rows += noise(now, between(0.03, 30, amount))[0] * (ramp + ramp**2)


def swelling(now, amount):
    """One output has a large baseline, and it has had one for about long enough to be a source."""
    now.s.slow_fraction.fill_(0.7)
    now.s.converged.zero_()
    ramp, column = np.linspace(-1, 1, len(now.rows)), (now.s.R[:, 0] * now.s.scale[0]).numpy()
    now.rows += np.outer(3 * ramp, column + noise(now, between(0.01, 1, amount))[0])


def newcomer(now, amount):
    """The first output has held nothing, and an event comes in its direction."""
    now.s.power[0] = 0
    event = np.exp(-(np.linspace(-3, 3, len(now.rows)) ** 2)) * between(30, 1000, amount)
    now.rows += np.outer(event, now.s.R[:, 0] * now.s.scale[0])


def remixed(now, amount):
    mixing = (now.s.R * now.s.scale.T).numpy()
    now.rows[:] = now.rows @ (mixing @ turned(now, amount).numpy() @ np.linalg.pinv(mixing)).T


def silenced(now, amount):
    """One source becomes faint."""
    if float(now.s.age) > 0:
        source = now.rows @ now.s.unmixing[0].numpy()
        now.rows -= (1 - between(0.01, 1, amount)) * np.outer(source, now.s.mixing[:, 0])


def glitched(now, amount):
    now.rows += noise(now, between(2, 60, amount)) * some_rows(now, 0.03)[:, None]


def spiked(now, amount):
    """In one source alone."""
    size = between(5, 100, amount) * now.rows.std()
    now.rows[len(now.rows) // 2] += size * now.s.mixing[:, 0].numpy()


def garbled(now, amount):
    now.rows += noise(now, 100) * some_rows(now, 0.1 + 0.6 * amount)[:, None]


def patchy(now, amount):
    now.rows[some_rows(now, 0.7 * amount), 1] = np.nan


def returning(now, amount):
    now.s.bad[0, 1] = 1
    patchy(now, amount / 3)


def stuck(now, amount):
    now.rows[int(8 * amount) :, 0] = now.rows[0, 0]


def scarce(now, amount):
    now.rows[~some_rows(now, between(0.05, 1, amount))] = np.nan


def lasting(now, amount):
    """The two rows before these, which every window has, were like them."""
    channels = now.settings.n_channels
    now.state[: (FILTER_ROWS + ROWS) * channels].reshape(-1, channels)[-2:] = now.rows[-2:]


EDITS = {
    "age": scaled("age", low=0.1, high=10),
    "crest": scaled("crest", low=0.1, high=30),
    "roughness": scaled("roughness", low=0.01, high=2),
    "peak": scaled("peak", low=1e-3, high=1),
    "unmixing": scaled("unmixing", low=1, high=100),
    "usual correlation": scaled("usual_correlation", low=0.01, high=10),
    "usual shift": scaled("usual_shift", low=1e-3, high=3),
    "wander": set_to("wander", -5, 3),
    "trends": scaled("trends", low=0.3, high=10),
    "held": set_to("held", 0, 10_000),
    "misfit": set_to("misfit_fraction", 0.25, 0.5),
    "dependence": set_to("dependence", -0.3, 0.3),
    "separation": set_to("separation", 0, 1),
    "elapsed": set_to("elapsed", 0, 4096),
    "slow sources": lambda now, amount: now.s.slow_sources.fill_(round(4 * amount)),
    "unsettled": set_to("settled", 0, 0),
    "unreliable": set_to("mismatched", 1, 1),
    **{
        edit.__name__: edit
        for edit in (
            *(remembered, astray, reordered, long_away, alike, louder, stepped, remixed, silenced),
            *(glitched, spiked, garbled, patchy, returning, stuck, scarce, faded, misplaced),
            *(doubted, outdone, off_centre, lasting, collapsed, summing, wandering, newcomer),
            *(swelling, stale, quiet_before),
        )
    },
}


def fields(state, stream):
    s, fallback, pending = cell_of(state, stream)
    snapshot = unpack(fallback.snapshot, *sizes_of(stream))
    named = s._asdict() | fallback._asdict() | pending._asdict() | {"snapshot": snapshot.unmixing}
    named = {name: field.numpy() for name, field in named.items()}
    # An empty output's column is rounding error, scaled up to norm 1.
    gains = np.abs(named["unmixing"]).max(1)
    named["mixing"] = named["mixing"] * (gains > 1e-9 * gains.max())
    # An offset is as good as exact once its error is small beside the signal.
    named |= {name: named[name] / named["scale"].clip(1e-30) + 10 for name in ("centre", "offset")}
    named["wander"] = named["wander"] + 30  # a logarithm, so its error is absolute
    return named | {"window": state[: -cell_size(*sizes_of(stream))]}


def update(name, at, edits, seed=0):
    """`edits` gives the amount of each edit to make."""
    settings, state, rows = moment(name, at)
    now = Situation(settings, state.copy(), rows.copy(), np.random.default_rng(seed))
    now.pending.allowed_rows.zero_()
    for edit in EDITS:
        if edit in edits:
            EDITS[edit](now, edits[edit])
    return Update(f"{name} at {at}, {edits}", "default", settings, now.rows, now.state, fields)


SETTLED = "plain", 30_000
AMOUNTS = np.linspace(0, 1, 9).tolist()

# For the constants that no moment reaches, and no single edit of the settled stream.
CRAFTED = {
    "slow_leak": (*SETTLED, {"slow sources": 0.25, "swelling": 0.75}),
    "slow_onset": (
        *SETTLED,
        {"remembered": 0, "unsettled": 0, "age": 1, "wandering": 1, "swelling": 1},
    ),
    "rows_per_source": ("twelve", 8000, {"scarce": 0.25}),
    "enough_rows": ("wide", 2000, {"scarce": 0.843}),
    "min_crest": (*SETTLED, {"crest": 0, "glitched": 0.4}),
    "faint_level": (*SETTLED, {"louder": 0.3}),
    "max_hold": (*SETTLED, {"louder": 1, "held": 0.6}),
    "startup_rows": ("plain", 2000, {"age": 0.58, "silenced": 0}),
    "alarm_limit": (*SETTLED, {"usual correlation": 0, "alike": 0.4}),
    "short_memory": (*SETTLED, {"dependence": 0, "remembered": 0.13}),
    "robust_sources": ("twelve", 8000, {"misfit": 1}),
    "shift_limit": (*SETTLED, {"misfit": 1, "usual shift": 0.42}),
    "near_white": (*SETTLED, {"alike": 0.935}),
    "min_root": (*SETTLED, {"misfit": 1, "alike": 0.1}),
    "whitening_tolerance": (*SETTLED, {"misfit": 1, "alike": 0.33}),
    "min_separation": ("plain", 700, {"separation": 0.15, "glitched": 0.5}),
    "due_rows": ("plain", 700, {"separation": 0, "glitched": 0.5}),
    "faded_level": (*SETTLED, {"elapsed": 0.25, "faded": 0.85}),
    "max_excited_power": ("wide", 2000, {"age": 0.8, "silenced": 0.5}),
    "fit_scatter": (*SETTLED, {"doubted": 0.425}),
    "stride_rows": ("oversampled", 200_000, {"remembered": 0.29}),
    "slow_rows": ("oversampled", 200_000, {"remembered": 0.4, "slow sources": 1}),
    "few_sources": ("twelve", 8000, {"long_away": 0, "outdone": 0.6}),
    "min_loudest": (*SETTLED, {"louder": 0.3, "silenced": 0.55, "lasting": 1}),
    "leak_power": (*SETTLED, {"alike": 0.45, "louder": 0.53}),
    "min_response": (*SETTLED, {"misplaced": 0.42}),
    "settled_memory": (*SETTLED, {"unsettled": 0, "remembered": 0.1}),
    "min_level": (*SETTLED, {"astray": 0.5, "louder": 0.5}),
    "unchanged_match": (*SETTLED, {"long_away": 0, "unsettled": 0, "remembered": 0}),
}


def every_update():
    yield from (update(*at, {}) for at in MOMENTS)
    yield from (update(*crafted) for crafted in CRAFTED.values())
    yield from (update(*SETTLED, {edit: amount}) for edit in EDITS for amount in AMOUNTS)
