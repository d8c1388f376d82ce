"""Training the room cell: replay recent rollouts, and keep replacing the oldest.

The seats do not act on the filters and masks, so each of the two parts is trained on its own.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from suresep._support.errors import InputError
from suresep_train.cells import Task
from suresep_train.cells.room import seat_replay, stream
from suresep_train.cells.room.cell import RoomCell
from suresep_train.cells.room.constants import TRAINING_RATE
from suresep_train.cells.room.loss import FRAME_STEP, loss
from suresep_train.cells.room.rollout import HOP, SEGMENTS, Rollout, roll_out
from suresep_train.cells.room.seat_replay import Examples, Meeting
from suresep_train.settings import Settings, options_as
from suresep_train.simulation import meetings, rooms
from suresep_train.simulation.room_scenes import MAX_TALKERS, RUMBLE, Scene, random_scene
from suresep_train.simulation.room_sounds import Sound

TRAINING, VALIDATION = 0, 1
ROOM, SCENE, BATCH = 0, 1, 2  # what a random generator is for
HELD_OUT = 10  # one talker in this many, and at least three, serves only for validation

Kept = TypeVar("Kept", Rollout, Examples)


@dataclass(frozen=True)
class Options:
    part: str = "filters"  # or "seats"
    # [microphones, outputs] of the rollouts, in turn
    sizes: list[list[int]] = field(default_factory=lambda: [[2, 2], [3, 2]])
    frames: int = 256  # in a scene
    rooms: int = 160
    rumble: float = RUMBLE  # the share of talkers who have some
    kept_bins: int = 320  # of a rollout
    first_rollouts: int = 12
    kept_rollouts: int = 48
    steps_per_rollout: int = 20
    batch: int = (
        5  # rollouts in a step: of two by two for the filters, and of any size for the seats
    )
    other_batch: int = 1  # and of other sizes, for the filters
    batch_bins: int = 16  # of each rollout, for the filters
    batch_frames: int = 256  # of each, for the seats
    meetings: int = 64  # that the seats are trained on
    validation_scenes: int = 24  # each in a room of its own

    def __post_init__(self) -> None:
        if self.part not in TASKS:
            raise InputError(f"part is {' or '.join(TASKS)}, not {self.part!r}.")
        if not (isinstance(self.rumble, int | float) and 0 <= self.rumble <= 1):
            raise InputError(f"rumble is a share from 0 to 1, not {self.rumble!r}.")
        for name, value in vars(self).items():
            if name not in ("part", "sizes", "rumble") and not (
                isinstance(value, int) and value > 0
            ):
                raise InputError(f"{name} must be a whole number above 0. It is {value!r}.")
        if self.frames % (SEGMENTS * FRAME_STEP):
            raise InputError(f"frames must be a multiple of {SEGMENTS * FRAME_STEP}.")
        most = MAX_TALKERS if self.part == "filters" else rooms.MICROPHONES
        allowed = [
            [microphones, outputs]
            for microphones in range(2, rooms.MICROPHONES + 1)
            for outputs in range(1, min(microphones, most) + 1)
        ]
        if not (isinstance(self.sizes, list) and self.sizes) or any(
            size not in allowed for size in self.sizes
        ):
            raise InputError(f"sizes is a list of [microphones, outputs], from {allowed}.")
        if self.part == "seats" and self.meetings < len(self.sizes):
            raise InputError("meetings must be at least the number of entries in sizes.")


def room_task(model: RoomCell, settings: Settings, voices: Sequence[Sound]) -> Task:
    options = options_as(Options, settings.task)
    return TASKS[options.part](model, settings.seed, options, voices)


def gain_db(scene: Scene, y: np.ndarray) -> float:
    """Return the SI-SDR that y (n, K) gains over the talkers' microphones in the second half."""
    part = slice(len(scene.x) // 2, len(y))
    speaks = scene.images[part].any(0)
    if not speaks.any():
        return 0.0
    images = scene.images[part][:, speaks].astype(float)
    estimates = np.c_[y[part], scene.x[part][:, scene.own[speaks]]]
    energies = np.outer((images**2).sum(0), (estimates.astype(float) ** 2).sum(0))
    shared = ((images.T @ estimates) ** 2 / (energies + 1e-300)).clip(1e-9, 1 - 1e-9)
    ratios, before = np.hsplit(10 * np.log10(shared / (1 - shared)), [y.shape[1]])
    after = ratios[linear_sum_assignment(ratios, maximize=True)]
    return float(after.mean() - before.diagonal().mean())


class RoomTask(ABC, Generic[Kept]):
    new_room: Callable[..., rooms.Room] = staticmethod(rooms.random_room)
    new_scene: Callable[..., Scene] = staticmethod(random_scene)

    def __init__(
        self, model: RoomCell, seed: int, options: Options, voices: Sequence[Sound]
    ) -> None:
        self.model, self.seed = model, seed
        self.options: Options = options
        order = np.random.default_rng(0).permutation(len(voices))
        held_out = max(len(voices) // HELD_OUT, MAX_TALKERS)
        self._voices = [[voices[i] for i in part] for part in (order[held_out:], order[:held_out])]
        self._rooms: dict[tuple[int, int], rooms.Room] = {}
        self._validation = [
            self._scene(VALIDATION, number)[0] for number in range(self.options.validation_scenes)
        ]
        # By number: each rollout, and the weights that made it, from which it can be made again.
        self._rollouts: dict[int, tuple[Kept, Tensor]] = {}

    def loss(self, step: int) -> Tensor:
        options = self.options
        due = options.first_rollouts + step // options.steps_per_rollout
        for number in range(max(self._rollouts, default=-1) + 1, due):
            self._roll_out(number, self._weights())
            self._rollouts.pop(number - options.kept_rollouts, None)
        rng = np.random.default_rng([self.seed, TRAINING, BATCH, step])
        return self._loss([kept for kept, _ in self._rollouts.values()], rng)

    def carried(self) -> dict[str, Tensor]:
        return {str(number): weights for number, (_, weights) in self._rollouts.items()}

    def restore(self, carried: dict[str, Tensor]) -> None:
        for number in sorted(map(int, carried)):
            self._roll_out(number, carried[str(number)])

    def _weights(self) -> Tensor:
        return parameters_to_vector(self.model.parameters()).detach()

    @contextmanager
    def _on_cpu(self, weights: Tensor) -> Iterator[RoomCell]:
        """Yield a copy with `weights`. Frames come one by one, so only the loss suits a GPU."""
        model = copy.deepcopy(self.model).cpu()
        vector_to_parameters(weights.cpu().clone(), model.parameters())
        with nullcontext() if weights.is_cpu else torch.device("cpu"):
            yield model

    def _roll_out(self, number: int, weights: Tensor) -> None:
        with self._on_cpu(weights) as model:
            kept = self._run(model, number)
        self._rollouts[number] = type(kept)(*(part.to(weights.device) for part in kept)), weights

    def _scene(self, use: int, number: int) -> tuple[Scene, np.random.Generator]:
        options, seed = self.options, self.seed if use == TRAINING else 0
        room: tuple[int, int] = use, number % options.rooms
        if room not in self._rooms:
            self._rooms[room] = self.new_room(np.random.default_rng([seed, ROOM, *room]))
        rng, samples = np.random.default_rng([seed, SCENE, use, number]), options.frames * HOP
        microphones, talkers = options.sizes[number % len(options.sizes)]
        given = self._rooms[room], self._voices[use], microphones, talkers, samples, options.rumble
        return self.new_scene(rng, *given), rng

    @abstractmethod
    def _run(self, model: RoomCell, number: int) -> Kept: ...

    @abstractmethod
    def _loss(self, rollouts: list[Kept], rng: np.random.Generator) -> Tensor: ...


class FilterTask(RoomTask[Rollout]):
    def validate(self) -> float:
        """Return the midpoint of the mean gain and the worst quarter's, where band swaps show."""
        gains = []
        with self._on_cpu(self._weights()) as model, torch.inference_mode():
            for scene in self._validation:
                x, talkers = torch.as_tensor(scene.x), scene.images.shape[1]
                y = stream.separate(model, x, talkers, TRAINING_RATE)
                # A silent output scores -90 dB, which would outweigh all the other scenes.
                gains.append(max(gain_db(scene, y.numpy()), 0.0))
        return float(np.mean(gains) + np.mean(sorted(gains)[: -(-len(gains) // 4)])) / 2

    def _run(self, model: RoomCell, number: int) -> Rollout:
        scene, rng = self._scene(TRAINING, number)
        return roll_out(model, scene, self.options.kept_bins, rng)

    def _loss(self, rollouts: list[Rollout], rng: np.random.Generator) -> Tensor:
        options = self.options
        pairs = [v for v in rollouts if v.x.shape[2] == v.targets.shape[2] == 2]
        others = [v for v in rollouts if not v.x.shape[2] == v.targets.shape[2] == 2]
        draws = [(pairs, options.batch), *[(others, 1)] * options.other_batch]
        losses = [
            count * loss(self.model, _drawn(rng, pool, count, options.batch_bins))
            for pool, count in draws
            if pool
        ]
        return torch.stack(losses).sum() / (options.batch + options.other_batch)


class SeatTask(RoomTask[Examples]):
    new_room = staticmethod(meetings.random_room)
    new_scene = staticmethod(meetings.random_meeting)

    def __init__(
        self, model: RoomCell, seed: int, options: Options, voices: Sequence[Sound]
    ) -> None:
        super().__init__(model, seed, options, voices)
        self._meetings: dict[int, Meeting] = {}
        with self._on_cpu(self._weights()) as model:
            self._held_out = [seat_replay.listen(model, scene) for scene in self._validation]

    def validate(self) -> float:
        """Return the ratio of the energy that reaches its talker's seat to the rest, in dB."""
        with self._on_cpu(self._weights()) as model:
            astray = np.mean([seat_replay.astray(model, meeting) for meeting in self._held_out])
        return float(10 * np.log10((1 - astray) / max(astray, 1e-9)))

    def _run(self, model: RoomCell, number: int) -> Examples:
        entries = len(self.options.sizes)
        chosen = range(number % entries, self.options.meetings, entries)
        for new in (n for n in chosen if n not in self._meetings):
            self._meetings[new] = seat_replay.listen(model, self._scene(TRAINING, new)[0])
        return seat_replay.replay(model, [self._meetings[n] for n in chosen])[0]

    def _loss(self, rollouts: list[Examples], rng: np.random.Generator) -> Tensor:
        batch = _drawn(rng, rollouts, self.options.batch, self.options.batch_frames)
        return torch.stack([seat_replay.loss(self.model, part) for part in batch]).mean()


TASKS: dict[str, type[FilterTask | SeatTask]] = {"filters": FilterTask, "seats": SeatTask}


def _drawn(rng: np.random.Generator, pool: list[Kept], count: int, rows: int) -> list[Kept]:
    """Return some `rows` of each of `count` rollouts."""
    parts = []
    for chosen in (pool[i] for i in rng.choice(len(pool), count, replace=len(pool) < count)):
        taken = torch.as_tensor(rng.choice(len(chosen.features), rows))
        parts.append(chosen._make(field.index_select(0, taken) for field in chosen))
    return parts
