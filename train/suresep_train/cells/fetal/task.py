"""Training the fetal cell: run it on simulations, and teach each network from what it was given.

Each network's inputs depend on the others' decisions, so the rollouts keep being made again by the
newest weights (S. Ross, G. Gordon and J. Bagnell's DAgger, 2011). No gradient passes through the
adaptive filters or the tracker, and so every step runs in parallel over time. A second stage trains
the gates alone, on the finished detectors and on many more recordings with no fetus.
"""

import math
from collections import deque
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.nn.utils.rnn import pad_sequence

from suresep._engine import contract
from suresep._engine.c_backend import CEngine
from suresep._fetal.monitor import FETAL_DELAY, MATERNAL_DELAY, beats_in
from suresep._support.errors import InputError
from suresep_train.cells.fetal import conditioning
from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal.cell import FetalCell, FetalConfig
from suresep_train.cells.fetal.decisions import timing
from suresep_train.cells.fetal.networks import Detector, Gate
from suresep_train.cells.fetal.state import layout
from suresep_train.settings import Settings, options_as
from suresep_train.simulation.abdomen import Abdomen, Recorded, random_abdomen

TRAINING, VALIDATION, BATCH = 0, 1, 2  # what a random generator is for
MATERNAL_WIDTH, FETAL_WIDTH = 2.5, 1.3  # of the Gaussian that marks a beat, in samples
CROP = 512  # frames that a detector trains on at a time
TOLERANCE = 0.05 * k.RATE  # a candidate this near a beat is that beat
RATE_TOLERANCE = 0.04  # her median interval is right within this share
CANDIDATES = 100  # of a recording, that a gate trains on
SCORED_FROM = 10 * k.RATE
MAX_MISTAKES, MISTAKE_WEIGHT = 20, 0.2  # each false beat of hers makes a recording likelier drawn
GATE_TURN = 4  # while the detectors learn, the gates do so at one step in this many
# The weight of each other term, beside the fetal gate's cross-entropy
DETECTION_WEIGHT, MATERNAL_WEIGHT, TIMING_WEIGHT = 5.0, 0.5, 0.1


@dataclass(frozen=True)
class Options:
    gates_only: bool = False  # the detectors stay as they are, so all rollouts are made first
    channels: list[int] = field(default_factory=lambda: [4, 2])  # of the rollouts, in turn
    constants: dict[str, float] = field(default_factory=dict)  # theirs, where not the cell's own
    seconds: int = 40
    absent: float = 0.15  # the share of recordings with no fetus
    # What a false beat costs beside a missed one: if the heart dropped it, and if there is no fetus
    dropped_cost: float = 5.0
    invented_cost: float = 4.0
    recordings: int = 96  # in a rollout of up to four channels, and fewer with more
    steps_per_rollout: int = 160
    kept_rollouts: int = 24
    batch: int = 12  # recordings for each detector, and three times as many for each gate
    validation_recordings: int = 320

    def __post_init__(self) -> None:
        numbers = [getattr(self, f.name) for f in fields(self) if f.type is float]
        numbers += self.constants.values() if isinstance(self.constants, dict) else [None]
        counts = [getattr(self, f.name) for f in fields(self) if f.type is int]
        if not all(isinstance(n, int) and n > 0 for n in [*counts, *(self.channels or [0])]):
            raise InputError("The fetal task's counts must be whole numbers above 0.")
        if not all(isinstance(n, int | float) and n >= 0 for n in numbers):
            raise InputError(
                "The fetal task's share, costs and constants must be numbers, 0 or more."
            )


class Examples(NamedTuple):
    """One network's inputs and targets, of one recording or of a batch."""

    inputs: Tensor
    targets: Tensor
    priority: float = 1.0  # in being drawn


class Rollout(NamedTuple):
    maternal: list[Examples]
    fetal: list[Examples]
    maternal_gate: list[Examples]
    fetal_gate: list[Examples]


def _engine(model: FetalCell, channels: int) -> CEngine:
    settings = contract.Settings(channels, channels, sample_rate=k.RATE)
    return CEngine({"kernel": model.kernel()}, settings)


def reported(model: FetalCell, cases: list[Abdomen]) -> list[list[np.ndarray]]:
    """Each case's fetal and maternal beats, in samples."""
    engine, mask = _engine(model, len(cases[0].x)), np.zeros(len(cases[0].x), np.float32)
    outputs = (
        engine.run(case.x.T, np.zeros(0, np.float32), mask).y.astype(float) for case in cases
    )
    return [[beats_in(y[:, at], 0)[1] for at in (FETAL_DELAY, MATERNAL_DELAY)] for y in outputs]


def roll_out(model: FetalCell, cases: list[Abdomen]) -> Rollout:
    """Run the C kernel, which is far faster, and keep what each network was given."""
    channels, length = cases[0].x.shape
    engine, mask = _engine(model, channels), np.zeros(channels, np.float32)
    grid = conditioning.grid_at(torch.tensor([float(k.RATE)]))
    ends = np.arange(int(grid.bins), length, k.HOP)
    first = float(grid.first) + 0.5 - k.FILTER_LAG  # the row of the cell's first sample
    zeros = first + k.HOP * np.arange(1, len(ends) + 1) - k.NOW  # and of its clock's 0 at each hop
    sizes = {name: math.prod(shape) for name, shape in layout(channels).items()}
    names = list(sizes)[list(sizes).index("maternal_beats") :]
    tails = np.zeros((len(ends), sum(sizes[name] for name in names)), np.float32)
    parts = np.split(tails, np.cumsum([sizes[name] for name in names])[:-1], 1)
    seen = dict(zip(names, parts, strict=True))

    def marked(name: str, beats: np.ndarray, lag: int, width: float) -> Examples:
        inputs = torch.as_tensor(seen[name]).half().reshape(len(ends) * k.FRAMES, -1)
        targets = _marks(beats - first + lag, len(ends) * k.HOP, width)
        return Examples(inputs, torch.as_tensor(targets))

    def events(clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hops in which this time was renewed, and the rows that it then stood for."""
        (hops,) = np.nonzero((np.diff(clock, prepend=0) > 1 - k.HOP) & (clock > 0))
        return hops[:CANDIDATES], (zeros + clock)[hops[:CANDIDATES]]

    def judged(inputs: np.ndarray, targets: np.ndarray) -> Examples:
        return Examples(torch.as_tensor(inputs), torch.as_tensor(targets).float())

    rollout = Rollout([], [], [], [])
    for case in cases:
        state = np.zeros(0, np.float32)
        for tail, rows in zip(tails, np.split(case.x.T.copy(), ends), strict=False):
            state = engine.run(rows, state, mask).next_state
            tail[:] = state[-len(tail) :]
        rollout.fetal.append(marked("fetal_inputs", case.fetal, k.FETAL_LAG, FETAL_WIDTH))
        hops, times = events(seen["maternal_beats"][:, -1])
        targets = _maternal_targets(times, seen["maternal_rhythm"][hops, 0], case.maternal)
        rollout.maternal_gate.append(judged(seen["maternal_gate_inputs"][hops], targets))
        hers = marked("maternal_inputs", case.maternal, k.MATERNAL_LAG, MATERNAL_WIDTH)
        mistakes = min((1 - targets[:, 0]).sum(), MAX_MISTAKES)
        rollout.maternal.append(hers._replace(priority=1 + MISTAKE_WEIGHT * mistakes))
        hops, times = events(seen["candidates"][:, -1])
        targets = np.c_[_fetal_targets(times, case.fetal), seen["candidate"][hops, 2:]]
        rollout.fetal_gate.append(judged(seen["fetal_gate_inputs"][hops], targets))
    return rollout


def _marks(times: np.ndarray, length: int, width: float) -> np.ndarray:
    marks = np.zeros(length + 2, np.float16)
    near = np.rint(times).astype(int)[:, None] + np.arange(-8, 9)
    marks[near.clip(-1, length) + 1] = np.exp(-0.5 * ((near - times[:, None]) / width) ** 2)
    return marks[1:-1]


def _maternal_targets(times: np.ndarray, medians: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """For each cancelled beat: whether it is hers, whether the median is right, and a weight."""
    beats = np.r_[-1e6 * np.arange(k.KEPT_BEATS, 0, -1), beats]
    nearest = np.abs(times[:, None] - beats).argmin(1)
    true = np.median(np.diff(beats[nearest[:, None] + np.arange(1 - k.KEPT_BEATS, 1)]), 1)
    hers = np.abs(times - beats[nearest]) < TOLERANCE
    return np.c_[hers, np.abs(medians / true - 1) < RATE_TOLERANCE, np.ones(len(times))]


def _fetal_targets(times: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """For each candidate: whether it is real and unbroken, its kind, and its error.

    The kinds are usual, in a pause of the heart, and far from any beat.
    """
    beats = np.r_[-1e6, beats, 1e6]
    distances = times[:, None] - beats
    error = distances[np.arange(len(times)), np.abs(distances).argmin(1)]
    real = np.abs(error) < TOLERANCE
    missed = beats[np.abs(distances).min(0, initial=np.inf) >= TOLERANCE]
    unbroken = np.diff(np.searchsorted(missed, times), prepend=1) == 0
    invented = np.abs(error) > k.RATE
    after = np.searchsorted(beats, times)
    usual = np.median(np.diff(beats))
    is_pause = (beats[after] - beats[after - 1] > 1.6 * usual) & (np.abs(error) > 0.5 * usual)
    kinds = np.c_[~is_pause & ~invented, is_pause & ~invented, invented]
    return np.c_[real, unbroken, kinds, error * real]


def f1(found: np.ndarray, beats: np.ndarray, end: float) -> float:
    near = np.abs(found[:, None] - beats) <= TOLERANCE
    wanted, scored = ((times > SCORED_FROM) & (times < end) for times in (beats, found))
    hits, false = near.any(0)[wanted].sum(), (~near.any(1))[scored].sum()
    return float((2 * hits + 1e-9) / (hits + false + wanted.sum() + 1e-9))


class FetalTask:
    def __init__(self, model: FetalCell, settings: Settings, recorded: Recorded) -> None:
        self.model, self.seed, self.recorded = model, settings.seed, recorded
        self.options = options_as(Options, settings.task)
        constants = options_as(partial(replace, model.config.constants), self.options.constants)
        self._actor = FetalCell(FetalConfig(constants))  # it makes the rollouts
        self._pools: list[deque[list[Examples]]] = [
            deque(maxlen=self.options.kept_rollouts) for _ in Rollout._fields
        ]
        self._drawable: list[Pool] = []
        # By number, the weights that made each kept rollout, from which it can be made again
        self._weights: dict[int, Tensor] = {}

    def loss(self, step: int) -> Tensor:
        options = self.options
        due = options.kept_rollouts if options.gates_only else 1 + step // options.steps_per_rollout
        for number in range(max(self._weights, default=-1) + 1, due):
            self._roll_out(number)
        rng = np.random.default_rng([self.seed, BATCH, step])
        model, (hers, its, her_gate, its_gate) = self.model, self._drawable
        loss = torch.zeros(())
        if not options.gates_only:
            loss = loss + _detection_loss(model.maternal, hers.drawn(rng, options.batch, CROP))
            loss = loss + _detection_loss(model.fetal, its.drawn(rng, options.batch, CROP))
        if options.gates_only or step % GATE_TURN == 0:
            count = 3 * options.batch
            loss = loss + _maternal_gate_loss(model.maternal_gate, her_gate.drawn(rng, count))
            loss = loss + _fetal_gate_loss(model.fetal_gate, its_gate.drawn(rng, count), options)
        return loss

    def validate(self) -> float:
        """In dB below 1: the shortfall of the worse heart's F1, on average and in the worse half.

        A heart that is absent scores 1 if nothing is reported of it, and otherwise 0.
        """
        cases, end = self._validation_cases, (self.options.seconds - 1.2) * k.RATE
        scores = sorted(
            min(f1(fetal, case.fetal, end), f1(maternal, case.maternal, end))
            for (fetal, maternal), case in zip(reported(self.model, cases), cases, strict=True)
        )
        score = (np.mean(scores) + np.mean(scores[: len(scores) // 2 + 1])) / 2
        return float(-10 * np.log10(1.001 - score))

    @cached_property
    def _validation_cases(self) -> list[Abdomen]:
        return self._cases([0, VALIDATION], 4, self.options.validation_recordings)

    def carried(self) -> dict[str, Tensor]:
        return {str(number): weights for number, weights in self._weights.items()}

    def restore(self, carried: dict[str, Tensor]) -> None:
        now = parameters_to_vector(self.model.parameters()).detach()
        for number in sorted(map(int, carried)):
            vector_to_parameters(carried[str(number)].clone(), self.model.parameters())
            self._roll_out(number)
        vector_to_parameters(now, self.model.parameters())

    def _roll_out(self, number: int) -> None:
        options = self.options
        channels = options.channels[number % len(options.channels)]
        count = max(1, options.recordings * 4 // max(channels, 4))
        cases = self._cases([self.seed, TRAINING, number], channels, count)
        self._actor.load_state_dict(self.model.state_dict())
        rollout = roll_out(self._actor, cases)
        if options.gates_only:
            rollout = rollout._replace(maternal=[], fetal=[])
        for pool, examples in zip(self._pools, rollout, strict=True):
            pool.append(examples)
        # The first rollouts came from poor detectors, so each serves for half the time so far.
        oldest = 0 if options.gates_only else -1 - number // 2
        self._drawable = [Pool(list(pool)[oldest:]) for pool in self._pools]
        self._weights[number] = parameters_to_vector(self.model.parameters()).detach()
        self._weights.pop(number - options.kept_rollouts, None)

    def _cases(self, seed: list[int], channels: int, count: int) -> list[Abdomen]:
        rngs = (np.random.default_rng([*seed, number]) for number in range(count))
        seconds, absent = self.options.seconds, self.options.absent
        return [random_abdomen(rng, channels, seconds, self.recorded, absent) for rng in rngs]


class Pool:
    """One network's examples from several rollouts."""

    def __init__(self, rollouts: list[list[Examples]]) -> None:
        self._examples = [examples for rollout in rollouts for examples in rollout]
        priorities = np.array([examples.priority for examples in self._examples])
        self._chances = priorities / priorities.sum()

    def drawn(self, rng: np.random.Generator, count: int, crop: int = 0) -> Examples:
        """A batch of recordings, cut to `crop` frames if that is given."""
        drawn = []
        for chosen in rng.choice(len(self._examples), count, p=self._chances):
            inputs, targets, _ = self._examples[chosen]
            if crop:
                start = max(int(rng.integers(-crop // 4, max(len(inputs) - crop, 0) + 1)), 0)
                inputs, targets = (
                    inputs[start:][:crop],
                    targets[start * k.FRAME :][: crop * k.FRAME],
                )
            drawn.append((inputs, targets))
        inputs, targets = (pad_sequence(list(parts), True) for parts in zip(*drawn, strict=True))
        if not crop:  # padding has no weight, and one more row keeps a batch from being empty
            inputs, targets = (F.pad(part, (0, 0, 0, 1)) for part in (inputs, targets))
        return Examples(inputs.float(), targets.float())


def _detection_loss(network: Detector, examples: Examples) -> Tensor:
    logits = network(examples.inputs)
    return DETECTION_WEIGHT * F.binary_cross_entropy_with_logits(logits, examples.targets)


def _maternal_gate_loss(gate: Gate, examples: Examples) -> Tensor:
    targets, weights = examples.targets.split([2, 1], 2)
    logits = gate(examples.inputs)
    return MATERNAL_WEIGHT * F.binary_cross_entropy_with_logits(logits, targets, weights)


def _fetal_gate_loss(gate: Gate, examples: Examples, options: Options) -> Tensor:
    """Cross-entropy, and the Laplace likelihood of the error of each interval between real beats.

    An interval is right if both of its beats are off by the same, so a shared bias is no error.
    """
    targets, kinds, errors, deviations = examples.targets.split([2, 3, 1, k.DEVIATIONS], 2)
    costs = [[1.0, 0.5], [options.dropped_cost, 0.5], [options.invented_cost, 0.0]]
    weights = kinds @ torch.tensor(costs)
    logits = gate(examples.inputs)
    decided = F.binary_cross_entropy_with_logits(logits[..., :2], targets, weights)
    expected, shifts = timing(logits.sigmoid(), deviations)
    real = targets[..., 0] > 0
    errors, expected = (errors + shifts)[real], expected[real][1:]
    has_last = real.cumsum(1)[real][1:, None] > 1
    timed = (errors.diff(dim=0).abs() / expected + expected.log()) * has_last
    return decided + TIMING_WEIGHT * timed.sum() / real.numel()
