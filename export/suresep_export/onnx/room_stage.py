"""The stage of the room model: the STFT's buffers, and an update for each frame.

It mirrors suresep_train.cells.room.stream and RoomCell.step, whose parts are traced.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import onnx
import torch
from torch import Tensor

from suresep._engine.contract import SAMPLE_SLACK, Settings
from suresep_export.form import Form
from suresep_export.onnx import driver
from suresep_export.onnx.graph import BOOL, END, FLOAT, INT64, Graph, Value, Values
from suresep_export.onnx.layout import Layout
from suresep_export.onnx.parts import ROWS, Part, Tensors, fields, named
from suresep_export.onnx.stage import Given, Results, Stage
from suresep_train.cells.room import constants, short_delay, spatial, stream, swaps
from suresep_train.cells.room.cell import Analysis, RoomCell
from suresep_train.cells.room.complex_arrays import Complex
from suresep_train.cells.room.constants import FRAME_SECONDS, MAX_SAMPLE, MISSING, OVERLAP, RADIX
from suresep_train.cells.room.state import Indices, State, indices, shapes, unflatten
from suresep_train.cells.room.transform import Basis, basis, frame_length, synthesis_window
from suresep_train.simulation.room_sounds import babble

# Stand-ins for the sizes while tracing. No fixed axis has any of these lengths.
MICROPHONES, TALKERS, COVARIANCES, COLUMNS, GROUPS = 9, 6, 7, 50, 26
LENGTH, WHOLE_BINS = RADIX * COLUMNS, RADIX * GROUPS
FILTERS = [f"State.{name}_{part}" for name in ("unmixing", "mixing") for part in ("re", "im")]
RESPONSES = dict.fromkeys(["responses_re", "responses_im"], (2, TALKERS, MICROPHONES, WHOLE_BINS))
LAYOUT = {"pending": (1,), "history": (LENGTH, MICROPHONES), "overlap": (LENGTH, TALKERS)}
LAYOUT |= RESPONSES
LAYOUT |= {f"State.{name}": s for name, s in shapes(MICROPHONES, TALKERS, COVARIANCES).items()}
HEAD = [*LAYOUT][: [*LAYOUT].index("State.bad") + 1]  # all that the status and `emit` need
TRIAL_FRAMES = 10  # lengths of a frame in the signal that a file is verified on


class WholeBasis(Basis):
    """The tables for all bins up to the Nyquist frequency, under a name of their own."""


class Parts(NamedTuple):
    basis: Part
    refine_inverse: Part
    find: Part
    undo: Part
    analyse_frame: Part
    load_covariances: Part
    steer: Part
    seat: Part
    samples: Part
    whole_basis: Part
    responses: Part
    filtered: Part
    faded: Part
    status: Part


def traced(cell: RoomCell) -> Parts:
    def state(t: Tensors) -> State:
        return fields(State, t)

    def index(t: Tensors) -> Indices:
        return fields(Indices, t)

    def refine_inverse(t: Tensors) -> Tensors:
        return named(spatial.refine_inverse(state(t), index(t), cell.k))

    def find(t: Tensors) -> Tensors:
        found = swaps.find(state(t), index(t), cell.delays, cell.k)
        return dict(zip(("found", "swapped", "order"), found, strict=True))

    def undo(t: Tensors) -> Tensors:
        return named(swaps.undo(state(t), t["swapped"], t["order"], index(t)))

    def analyse_frame(t: Tensors) -> Tensors:
        tables = fields(Basis, t), index(t)
        return named(*cell.analyse_frame(t["frame"], state(t), t["frozen"], *tables)[:2])

    def load_covariances(t: Tensors) -> Tensors:
        loaded = spatial.load_covariances(state(t), index(t), cell.k)
        turns = dict(
            zip(("turns", "steps"), spatial.steered_outputs(state(t), index(t)), strict=True)
        )
        return {"half_scale": loaded.half_scale, "loading": loaded.loading} | turns

    def steer(t: Tensors) -> Tensors:
        old = state(t)
        loaded = spatial.Loaded(old.covariances, t["half_scale"], t["loading"])
        filters = spatial.steer(t["output"], loaded, old.unmixing, old.mixing, index(t))
        return named(old.with_filters(*filters))

    def seat(t: Tensors) -> Tensors:
        return named(cell.seat(fields(Analysis, t), state(t), index(t)))

    def frame_basis(t: Tensors) -> Tensors:
        made = basis(t["columns"])
        return named(made) | {"synthesis_window": synthesis_window(made.window, t["lag"])}

    def whole_basis(t: Tensors) -> Tensors:
        return named(WholeBasis(*basis(t["columns"], t["groups"])))

    def responses(t: Tensors) -> Tensors:
        analysis, tables = fields(Analysis, t), (fields(Basis, t), fields(WholeBasis, t), index(t))
        given = cell.outputs(analysis, state(t), index(t)), analysis.enough, state(t), t["lag"]
        both = short_delay.after(old_and_new(t), short_delay.responses(*given, *tables))
        return dict(zip(RESPONSES, (both.re, both.im), strict=True))

    def old_and_new(t: Tensors) -> Complex:
        return Complex(*(t[name] for name in RESPONSES))

    def filtered(t: Tensors) -> Tensors:
        return {"both": short_delay.filtered(t["history"], old_and_new(t), fields(WholeBasis, t))}

    def faded(t: Tensors) -> Tensors:
        return {"y": short_delay.faded(t["both"], t["pending"], t["hop"])}

    def samples(t: Tensors) -> Tensors:
        talkers = cell.samples(fields(Analysis, t), state(t), fields(Basis, t), index(t))
        return {"talkers": (talkers * t["synthesis_window"]).T}

    def status(t: Tensors) -> Tensors:
        return {"status": stream.status(cell, t["pending"], state(t))}

    def part(function: Callable[[Tensors], Tensors], *examples: Tensors) -> Part:
        sizes = [MICROPHONES, TALKERS, COVARIANCES, COLUMNS, GROUPS, LENGTH, WHOLE_BINS, ROWS]
        return Part(function, reduce(dict.__or__, examples), sizes, cell)

    counts = {name: torch.ones(1, dtype=torch.long) for name in ("lag", "pending", "hop")}
    tables = part(frame_basis, counts, {"columns": torch.arange(COLUMNS)})
    always = named(unflatten(torch.zeros(0), MICROPHONES, TALKERS), indices(MICROPHONES, TALKERS))
    frame = torch.zeros(MICROPHONES, LENGTH)
    finding, loading = part(find, always), part(load_covariances, always)
    analysing = part(analyse_frame, always, tables.made, {"frame": frame, "frozen": torch.zeros(1)})
    whole = part(whole_basis, {"columns": torch.arange(COLUMNS), "groups": torch.arange(GROUPS)})
    short = {name: torch.zeros(shape) for name, shape in RESPONSES.items()} | whole.made
    return Parts(
        tables,
        part(refine_inverse, always),
        finding,
        part(undo, always, finding.made),
        analysing,
        loading,
        part(steer, always, loading.made, {"output": torch.zeros(1, dtype=torch.long)}),
        part(seat, always, analysing.made),
        part(samples, always, tables.made, analysing.made),
        whole,
        part(responses, always, tables.made, analysing.made, short, counts),
        part(filtered, short, {"history": torch.zeros(LENGTH, MICROPHONES)}),
        part(faded, counts, {"both": torch.zeros(ROWS, 2, TALKERS)}),
        part(status, always, {"pending": frame[:, :ROWS]}),
    )


class RoomStage(Stage):
    name = "room"
    sample_rates = constants.MIN_RATE, constants.MAX_RATE
    sample_rate = constants.TRAINING_RATE
    latency = FRAME_SECONDS, RADIX
    shortest_latency = constants.SHORTEST_LATENCY
    most_channels = constants.MAX_MICROPHONES
    fewest_sources = 1
    # A covariance is as ill-conditioned as its loading of 2e-5 allows, so one rounding in float32
    # can move a bin's filter by 5e-3, in PyTorch as in onnxruntime.
    tolerance = 1e-2

    def __init__(self, cell: RoomCell) -> None:
        self.cell = cell

    def trial(self, settings: Settings) -> tuple[np.ndarray, int]:
        """Synthetic voices through short random responses, and calls of no whole number of hops."""
        rng = np.random.default_rng(0)
        length = frame_length(settings.sample_rate or constants.TRAINING_RATE)
        x = 1e-3 * rng.normal(size=(TRIAL_FRAMES * length, settings.n_channels))
        for _ in range(settings.n_sources):
            voice = babble(rng, len(x))
            for channel in x.T:
                channel += np.convolve(voice, rng.normal(size=16), "same")
        return x, length - 7

    def reference(self, given: Given[Tensor]) -> Results:
        options = int(given.sources), float(given.sample_rate), bool(given.frozen)
        latency = round(float(given.latency), 6)
        return Results(*stream.run(self.cell, given.rows, given.state, *options, latency))

    def build(self, g: Graph, given: Given[Value], form: Form) -> Results:
        return Call(g, self.parts, given).results(g)

    @cached_property
    def parts(self) -> Parts:
        return traced(self.cell)


class Call:
    """The nodes of one call.

    The driver's state is the count of `pending` rows since the last frame, the `history` of one
    frame's rows, the `overlap`-add buffer, the `responses` of a short delay and the cell's fields.
    """

    def __init__(self, g: Graph, parts: Parts, given: Given[Value]) -> None:
        self.parts, self.given = parts, given
        # In double precision, so that a rate on the edge rounds as it does in `frame_length`.
        rate = g.Cast(given.sample_rate, to=onnx.TensorProto.DOUBLE)
        columns = g.Div(g.Mul(rate, np.array([FRAME_SECONDS])), np.array([float(RADIX)]))
        columns = g.Cast(g.Add(columns, np.array([0.5])), to=INT64)
        self.hop, length = g.Mul(columns, [RADIX // OVERLAP]), g.Mul(columns, [RADIX])
        is_asked = g.And(g.Greater(given.latency, 0.0), g.Less(given.latency, FRAME_SECONDS))
        asked = g.Cast(g.Add(g.Mul(given.latency, given.sample_rate), SAMPLE_SLACK), to=INT64)
        self.lag = g.Where(is_asked, g.Min(asked, length), length)
        self.is_short = g.Less(self.lag, g.Mul(self.hop, [constants.MASKED_HOPS]))
        groups = g.Add(g.Div(columns, [2]), [1])
        self.lengths = {
            MICROPHONES: given.channels,
            TALKERS: given.sources,
            COVARIANCES: g.Min(g.Add(given.sources, [1]), given.channels),
            COLUMNS: columns,
            GROUPS: groups,
            LENGTH: length,
            WHOLE_BINS: g.Where(self.is_short, g.Mul(groups, [RADIX]), [1]),
        }
        self.rows = g.bounded(given.rows, MAX_SAMPLE, MISSING)

    def results(self, g: Graph) -> Results:
        """The cell's state is large, so only a call in which a frame falls takes it apart."""
        whole = Layout(LAYOUT, self.lengths)
        head = Layout({name: LAYOUT[name] for name in HEAD}, self.lengths)
        flat, rows = g.or_zeros(self.given.state, whole.size(g)), g.Shape(self.rows, end=1)
        # Clip: even a damaged state gives a place in a hop.
        pending = g.Cast(g.Slice(flat, [0], [1]), to=INT64)
        place = {"pending": g.Clip(pending, 0, g.Squeeze(g.Sub(self.hop, [1])))}

        def joined(g: Graph, layout: Layout, state: Values) -> Value:
            return layout.joined(g, state | {"pending": g.Cast(state["pending"], to=FLOAT)})

        def between_frames(g: Graph) -> list[Value]:
            start, rest = g.Split(
                flat, g.Concat(size, g.Sub(whole.size(g), size), axis=0), outputs=2
            )
            (y,), after = self.emit(g, head.split(g, start) | place, g.constant([0]), rows)
            return [y, g.Concat(joined(g, head, after), rest, axis=0), self._status(g, after)]

        def with_frames(g: Graph) -> list[Value]:
            (y,), after = driver.streamed(g, self, whole.split(g, flat) | place, rows, self.hop)
            return [y, joined(g, whole, after), self._status(g, after)]

        size = head.size(g)
        return Results(*g.branch(g.Less(rows, self.left(g, place)), between_frames, with_frames))

    def left(self, g: Graph, state: Values) -> Value:
        return g.Sub(self.hop, state["pending"])

    def emit(self, g: Graph, state: Values, start: Value, end: Value) -> driver.Emitted:
        """Give out the hop that the last frame finished, or else filter the newest rows."""
        length = g.Sub(end, start)
        pending = g.Add(state["pending"], length)
        kept = g.Slice(state["history"], length, [END])
        history = g.Concat(kept, g.Slice(self.rows, start, end), axis=0)

        def filtered(g: Graph) -> list[Value]:
            values = self._whole_basis(g) | state | {"history": history, "hop": self.hop}
            both, last = self.parts.filtered(g, values, self.lengths)["both"], g.Neg(self.lag)
            newest = {"both": g.Slice(both, g.Sub(last, length), last)}
            return [self.parts.faded(g, values | newest, self.lengths)["y"]]

        def finished(g: Graph) -> list[Value]:
            first = g.Sub(self.lengths[LENGTH], self.lag)
            return [
                g.Slice(state["overlap"], g.Add(first, state["pending"]), g.Add(first, pending))
            ]

        y = g.branch(self.is_short, filtered, finished, seldom=True)
        return y, state | {"pending": pending, "history": history}

    def update(self, g: Graph, state: Values) -> Values:
        parts, lengths = self.parts, self.lengths
        sizes = MICROPHONES, TALKERS, COVARIANCES, COLUMNS
        *index, columns = (g.Range(0, g.Squeeze(lengths[size]), 1) for size in sizes)
        values = parts.basis(g, {"columns": columns, "lag": self.lag}, lengths)
        values |= named(Indices(*index))
        values |= {"frozen": self.given.frozen, "frame": g.Transpose(state["history"])}
        values = parts.seat(g, self._step(g, state | values), lengths)

        def cut(g: Graph) -> list[Value]:
            made = parts.responses(g, values | self._whole_basis(g), lengths)
            return [state["overlap"], *(made[name] for name in RESPONSES)]

        def overlapped(g: Graph) -> list[Value]:
            silence = g.ConstantOfShape(g.Concat(self.hop, self.given.sources, axis=0))
            shifted = g.Concat(g.Slice(state["overlap"], self.hop, [END]), silence, axis=0)
            overlap = g.Add(shifted, parts.samples(g, values, lengths)["talkers"])
            return [overlap, *(state[name] for name in RESPONSES)]

        made = g.branch(self.is_short, cut, overlapped, seldom=True)
        buffers = dict(zip(["overlap", *RESPONSES], made, strict=True))
        return values | buffers | {"pending": g.constant([0])}

    def _whole_basis(self, g: Graph) -> Values:
        columns, groups = (g.Range(0, g.Squeeze(self.lengths[n]), 1) for n in (COLUMNS, GROUPS))
        return self.parts.whole_basis(g, {"columns": columns, "groups": groups}, self.lengths)

    def _step(self, g: Graph, before: Values) -> Values:
        parts, lengths = self.parts, self.lengths

        def checked(g: Graph) -> Values:
            found = parts.find(g, parts.refine_inverse(g, before, lengths), lengths)
            return g.updated_if(found["found"], found, lambda g: parts.undo(g, found, lengths))

        def swept(g: Graph) -> Values:
            values = parts.load_covariances(g, analysis, lengths)

            def turn(g: Graph, step: Value, *carried: Value) -> list[Value]:
                output = g.Gather(values["turns"], step)
                given = values | dict(zip(FILTERS, carried, strict=True)) | {"output": output}
                steered, step = parts.steer(g, given, lengths), g.Add(step, [1])
                more = g.Squeeze(g.Less(step, values["steps"]))
                return [more, step, *(steered[name] for name in FILTERS)]

            _, *filters = g.loop(turn, [g.constant([0]), *(values[name] for name in FILTERS)])
            return dict(zip(FILTERS, filters, strict=True))

        due = g.Equal(g.Mod(before["State.clock"], float(constants.CHECK_EVERY), fmod=1), 0.0)
        held = g.And(g.Cast(before["frozen"], to=BOOL), g.Greater(before["State.age"], 0.0))
        aligned = g.updated_if(g.And(due, g.Not(held)), before, checked)
        analysis = parts.analyse_frame(g, aligned, lengths)
        return g.updated_if(g.Cast(analysis["Analysis.learning"], to=BOOL), analysis, swept)

    def _status(self, g: Graph, state: Values) -> Value:
        counted = g.Sub(self.lengths[LENGTH], state["pending"])
        pending = g.Transpose(g.Slice(state["history"], counted, [END]))
        return self.parts.status(g, state | {"pending": pending}, self.lengths)["status"]
