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
from suresep_train.cells.room.constants import BANDS, BINS, OVERLAP, SEAT_BLOCKS
from suresep_train.cells.room.transform import frame_length
from suresep_train.cells.sample import state as sample_state
from suresep_train.cells.sample.constants import MIN_HOP

CRAFTED_SHARE = 0.2  # of updates, for each craft


class Draws(NamedTuple):
    models: tuple[str, ...]
    seeds: int
    layout: Callable[[Settings], dict[str, int]]  # each field's size
    next_update: Callable[[dict, Settings], int]  # in rows
    signal: Callable[[np.random.Generator], tuple[Settings, np.ndarray, int]]  # and the warm-up
    crafts: dict[str, tuple[float, float]]  # fields that are set within a range, or *scaled by it
    comparable: Callable[[dict], dict]  # new forms of the fields that rounding would dominate

    def fields(self, state, stream):
        """Views of the stage's part of a state."""
        layout = self.layout(stream)
        own = state[FILTER_ROWS * stream.n_channels :]
        assert len(own) == sum(layout.values())
        return dict(zip(layout, np.split(own, np.cumsum([*layout.values()])[:-1]), strict=True))

    def compared(self, state, stream):
        fields = self.fields(state, stream)
        return fields | self.comparable(fields)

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
    lambda s, stream: int(max(s["hop"][0], MIN_HOP) - s["since"][0]),
    _sample_signal,
    {"age": (10, 1e5), "stale": (30, 64), "*gains": (1, 100), "*anchor": (0.5, 1)},
    lambda s: {"heaviness": 1 + s["heaviness"]},  # onnxruntime's sigmoid has an absolute error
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
    buffers = {"since": 1, "history": length * channels, "overlap": length * sources}
    return buffers | {"responses": 4 * sources * channels} | _sizes(shapes)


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


def _above_lowest_band(s):
    """A frame's mean is taken out, so the features of bin 0 are ratios of rounding errors."""
    talkers = len(s["dominance_mean"]) // BANDS
    signatures = "recent_sums", "recent_weights", "seat_sums", "seat_weights"
    covariance = s["dominance_covariance"].reshape(talkers, BANDS, talkers, BANDS)
    return {
        "averages": s["averages"].reshape(-1, BINS)[:, BINS // BANDS :],
        "dominance_mean": s["dominance_mean"].reshape(-1, BANDS)[:, 1:],
        "dominance_covariance": covariance[:, 1:, :, 1:],
        **{name: s[name].reshape(SEAT_BLOCKS, -1)[1:] for name in signatures},
    }


ROOM = Draws(
    ("room",),
    24,
    _room_layout,
    lambda s, stream: int(_frame(stream) // OVERLAP - s["since"][0]),
    _room_signal,
    {"age": (10, 200), "forgetting": (0.02, 0.2), "activity": (0.02, 0.3)},
    _above_lowest_band,
)


def _copied(gain):
    """The second microphone hears what the first does, over the whole frame."""

    def edit(s, x):
        for part in (s["history"].reshape(-1, 2), x):
            part[:, 1] = gain * part[:, 0]

    return edit


def _barely_active(nepers):
    def edit(s, x):
        s["activity"][:] = 0
        s["band_powers"] += nepers

    return edit


def _level_scaled(factor, bins=slice(None)):
    def edit(s, x):
        s["age"][:] = 100
        s["level"][bins] *= factor

    return edit


def _stays_loud(s, x):
    _level_scaled(1e-3)(s, x)
    s["transients"][:] = 10


def _inverse_off(s, x):
    s["clock"][:] = 0
    s["mixing_re"] *= 1.42
    s["mixing_im"] *= 1.42


def _seems_swapped(age, variance):
    """Whoever dominates the lower bands is absent from the upper ones."""

    def edit(s, x):
        s["clock"][:], s["age"][:] = 0, age
        signs = np.outer([1, -1], np.sign(np.arange(BANDS) - 7.5))
        s["dominance_covariance"][:] = variance * np.outer(signs, signs).ravel()

    return edit


# For the constants that the draws seldom reach: an edit of a settled frame.
ROOM_CRAFTS = {
    "flat_range": _copied(4.3e-3),
    "duplicate_distance": _copied(1.0017),
    "min_activity": _barely_active(1.07),
    "faint": _level_scaled(1600),
    "transient_level": _level_scaled(1 / 21),
    "max_transients": _stays_loud,
    "max_bin_level": _level_scaled(1e-6, 300),
    "max_inverse_error": _inverse_off,
    "swaps_from": _seems_swapped(20, 1),
    "dominance_floor": _seems_swapped(40, 2.3e-3),
}


@cache
def _settled_room():
    stream = Settings(2, 2, sample_rate=16000.0)
    x, hop = room_scenes.mixed(_talkers(2)).astype(np.float32), _frame(stream) // OVERLAP
    step = engines("room", stream)["onnx"].run(x[: 40 * hop], FRESH, np.zeros(2, np.float32))
    return stream, x[40 * hop : 41 * hop], step.next_state


def _crafted_room(label, edit):
    stream, x, state = _settled_room()
    x, state = x.copy(), state.copy()
    edit(ROOM.fields(state, stream), x)
    return Update(f"room, crafted for {label}", "room", stream, x, state, ROOM.compared)


def room_updates():
    yield from (_crafted_room(label, edit) for label, edit in ROOM_CRAFTS.items())
    yield from ROOM.drawn()
