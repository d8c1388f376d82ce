"""Updates of the per-sample and room cells, most in a drawn signal with a drawn mishap.

The fastest backend runs up to the update. Some fields of its state are then drawn too, since a
long memory, say, would take minutes to reach.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

import drawn_signals
import room_scenes
from backends import engines
from drawn_signals import MISHAPS, between
from single_steps import Update
from suresep._engine.contract import FILTER_ROWS, Settings
from suresep_export.verify import FRESH, mixture
from suresep_train.cells.room import state as room_state
from suresep_train.cells.room.constants import OVERLAP
from suresep_train.cells.room.transform import frame_length
from suresep_train.cells.sample import state as sample_state
from suresep_train.cells.sample.constants import SHORTEST_HOP

CRAFTED_SHARE = 0.2  # of updates, for each craft


class Draws(NamedTuple):
    models: tuple[str, ...]
    seeds: int
    layout: Callable[[Settings], dict[str, int]]  # each field's size
    next_update: Callable[[dict, Settings], int]  # in rows
    signal: Callable[[np.random.Generator], tuple[Settings, np.ndarray, int]]  # and the warm-up
    crafts: dict[str, tuple[float, float]]  # fields that are set within a range, or *scaled by it
    sigmoids: tuple[str, ...] = ()  # fields whose error counts against 1: onnxruntime's is absolute

    def fields(self, state, stream):
        """Views of the stage's part of a state."""
        layout = self.layout(stream)
        own = state[FILTER_ROWS * stream.n_channels :]
        assert len(own) == sum(layout.values())
        return dict(zip(layout, np.split(own, np.cumsum([*layout.values()])[:-1]), strict=True))

    def compared(self, state, stream):
        fields = self.fields(state, stream)
        return fields | {name: 1 + fields[name] for name in self.sigmoids}

    def drawn(self):
        for seed in range(self.seeds):
            yield from self.updates(seed)

    def updates(self, seed):
        """One stream's updates as a mishap begins, while it lasts, and once it has ended."""
        rng, model = np.random.default_rng(seed), self.models[seed % len(self.models)]
        stream, x, start = self.signal(rng)
        mishap, spoilt = rng.choice(MISHAPS), x[start:].copy()
        mishap(rng, spoilt)
        found, nothing = engines(model, stream), np.zeros(stream.n_sources, np.float32)
        fastest = found.get("vector C", found["onnx"])
        state, at = fastest.run(x[:start].astype(np.float32), FRESH, nothing).next_state, start
        lasts = int(between(rng, 1, 16))
        compared = {0, int(rng.integers(lasts + 1)), lasts + int(rng.integers(3))}
        for turn in range(max(compared) + 1):
            rows = at + np.arange(self.next_update(self.fields(state, stream), stream))
            chunk = spoilt.take(rows - start, 0, mode="wrap") if turn < lasts else x[rows % len(x)]
            chunk, at = chunk.astype(np.float32), at + len(rows)
            if turn in compared:
                crafted = state.copy()
                _craft(rng, self.crafts, self.fields(crafted, stream))
                label = f"{model}, seed {seed}, {mishap.__name__}, update {turn} of {lasts}"
                yield Update(label, model, stream, chunk, crafted, self.compared)
            state = fastest.run(chunk, state, nothing).next_state


def _craft(rng, crafts, views):
    for name, limits in crafts.items():
        value, view = between(rng, *limits), views[name.removeprefix("*")]
        if rng.random() < CRAFTED_SHARE and view.any():  # zeros mean that it has not begun
            view[:] = view * value if name.startswith("*") else value


def _sizes(shapes):
    return {name: math.prod(shape) for name, shape in shapes.items()}


def _sample_signal(rng):
    channels, sources = rng.choice([(4, 4), (3, 3), (2, 2), (6, 4), (11, 10)])
    warm_up = int(between(rng, 2, 3000))
    x = drawn_signals.instantaneous(rng, warm_up + 3000, channels, sources)
    x *= rng.choice([1, 1, 1, 1e5, 1e-14])
    x[:, 0] *= rng.choice([1, 1, 1, 1e-7])
    return Settings(int(channels), int(sources)), x, warm_up


SAMPLE = Draws(
    ("deep-rls", "deep-easi", "rls", "easi"),
    48,
    lambda stream: _sizes(sample_state.shapes(stream.n_channels, stream.n_sources)),
    lambda s, stream: int(max(s["hop"][0], SHORTEST_HOP) - s["since"][0]),
    _sample_signal,
    {"age": (10, 1e5), "stale": (30, 64), "*gains": (1, 100), "*anchor": (0.5, 1)},
    sigmoids=("heaviness",),
)


def _bad_channel(s, x):
    s["stale"][0] = 64


def _return_at_another_offset(s, x):
    _bad_channel(s, x)
    x[:, 0] += 30 * s["level"][0]


def _faint_opening(count, power):
    def edit(s, x):
        s["count"][:] = count
        x[:] = s["mean"] + (x - x.mean(0)) / x.std(0) * s["level"] * np.sqrt(power)

    return edit


def _far_from_white(factor):
    def edit(s, x):
        s["V"][: x.shape[1]] *= factor
        s["A"][:: len(s["gains"])] *= factor

    return edit


def _long_and_smooth(s, x):
    s["emphasis"][:], s["count"][:] = 0.99, 1e5


def _vanishing_row(s, x):
    s["B"][: len(s["gains"])] /= 1200
    x[2:] = x[1]  # so that it has no time to grow back


# For the constants that the draws seldom reach: a model, its sizes, and an edit of a settled block.
SAMPLE_CRAFTS = {
    "stale_limit": ("deep-rls", 3, 3, _bad_channel),
    "jump": ("deep-rls", 3, 3, _return_at_another_offset),
    "opening": ("deep-easi", 3, 3, _faint_opening(24, 5e-5)),
    "faint": ("deep-easi", 3, 3, _faint_opening(8, 1.5e-4)),
    "whitened": ("deep-easi", 5, 3, _far_from_white(0.281)),
    "most_emphasis": ("deep-rls", 3, 3, _long_and_smooth),
    "few_sources": ("deep-easi", 10, 10, lambda s, x: s["age"].fill(2000)),
    "row_range": ("deep-easi", 3, 3, _vanishing_row),
}


def _crafted_sample(label, model, channels, sources, edit):
    stream = Settings(channels, sources)
    x, engine = mixture(3000, stream), engines(model, stream)["vector C"]
    at, nothing = 2500, np.zeros(sources, np.float32)
    midway = engine.run(x[:at], FRESH, nothing).next_state
    at += SAMPLE.next_update(SAMPLE.fields(midway, stream), stream)
    state = engine.run(x[:at], FRESH, nothing).next_state
    s = SAMPLE.fields(state, stream)
    x = x[at : at + SAMPLE.next_update(s, stream)]
    edit(s, x)
    return Update(f"{model}, crafted for {label}", model, stream, x, state, SAMPLE.compared)


def sample_updates():
    yield from (_crafted_sample(label, *craft) for label, craft in SAMPLE_CRAFTS.items())
    yield from SAMPLE.drawn()


def _room_layout(stream):
    channels, sources, length = stream.n_channels, stream.n_sources, _frame(stream)
    shapes = room_state.shapes(channels, sources, room_state.n_covariances(channels, sources))
    return {"since": 1, "history": length * channels, "overlap": length * sources} | _sizes(shapes)


def _frame(stream):
    return frame_length(stream.sample_rate)


def _room_signal(rng):
    microphones, rate = rng.choice([(2, 8000), (2, 8000), (2, 16000), (3, 8000), (2, 24000)])
    stream = Settings(int(microphones), 2, sample_rate=float(rate))
    warm_up = int(between(rng, 1, 40)) * _frame(stream) // OVERLAP
    x = room_scenes.mixed(_talkers(microphones))
    return stream, np.roll(x, rng.integers(len(x)), 0), warm_up


@cache
def _talkers(microphones):
    return room_scenes.images(8, microphones)


ROOM = Draws(
    ("room",),
    24,
    _room_layout,
    lambda s, stream: int(_frame(stream) // OVERLAP - s["since"][0]),
    _room_signal,
    {"age": (10, 200), "forgetting": (0.02, 0.2), "activity": (0.02, 0.3)},
)
