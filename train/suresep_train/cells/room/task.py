"""Training the room cell: replay recent rollouts, and keep replacing the oldest."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from suresep._support.errors import InputError
from suresep_train.cells.room import stream
from suresep_train.cells.room.cell import RoomCell
from suresep_train.cells.room.constants import TRAINING_RATE
from suresep_train.cells.room.loss import FRAME_STEP, loss
from suresep_train.cells.room.rollout import HOP, SEGMENTS, Rollout, roll_out
from suresep_train.settings import Settings, options_as
from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import MAX_TALKERS, Scene, random_scene
from suresep_train.simulation.room_sounds import Sound

TRAINING, VALIDATION = 0, 1
ROOM, SCENE, BATCH = 0, 1, 2  # what a random generator is for
HELD_OUT = 10  # one talker in this many, and at least three, serves only for validation
MAX_SCENE_MICROPHONES = 4


@dataclass(frozen=True)
class Options:
    # [microphones, talkers] of the rollouts, in turn
    sizes: list[list[int]] = field(default_factory=lambda: [[2, 2], [3, 2]])
    frames: int = 256  # in a scene
    rooms: int = 160
    kept_bins: int = 320  # of a rollout
    first_rollouts: int = 12
    kept_rollouts: int = 48
    steps_per_rollout: int = 20
    batch: int = 5  # rollouts of two by two in a step
    other_batch: int = 1  # and of other sizes
    batch_bins: int = 16  # of each
    validation_scenes: int = 24  # each in a room of its own

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "sizes" and not (isinstance(value, int) and value > 0):
                raise InputError(f"{name} must be a whole number above 0. It is {value!r}.")
        if self.frames % (SEGMENTS * FRAME_STEP):
            raise InputError(f"frames must be a multiple of {SEGMENTS * FRAME_STEP}.")
        allowed = [
            [microphones, talkers]
            for microphones in range(2, MAX_SCENE_MICROPHONES + 1)
            for talkers in range(1, min(microphones, MAX_TALKERS) + 1)
        ]
        if not (isinstance(self.sizes, list) and self.sizes) or any(
            size not in allowed for size in self.sizes
        ):
            raise InputError(f"sizes is a list of [microphones, talkers], from {allowed}.")


def gain_db(scene: Scene, y: np.ndarray) -> float:
    """Return the SI-SDR that y (n, K) gains over microphone 0 in the second half, in best order."""
    half = slice(len(scene.x) // 2, len(y))
    images, estimates = scene.images[half].astype(float), np.c_[y[half], scene.x[half, 0]]
    energies = np.outer((images**2).sum(0), (estimates.astype(float) ** 2).sum(0))
    shared = ((images.T @ estimates) ** 2 / (energies + 1e-300)).clip(1e-9, 1 - 1e-9)
    ratios = 10 * np.log10(shared / (1 - shared))
    matched = ratios[linear_sum_assignment(ratios[:, :-1], maximize=True)]
    return float(matched.mean() - ratios[:, -1].mean())


class RoomTask:
    def __init__(self, model: RoomCell, settings: Settings, voices: Sequence[Sound]) -> None:
        self.model, self.seed = model, settings.seed
        self.options = options_as(Options, settings.task)
        order = np.random.default_rng(0).permutation(len(voices))
        held_out = max(len(voices) // HELD_OUT, MAX_TALKERS)
        self._voices = [[voices[i] for i in part] for part in (order[held_out:], order[:held_out])]
        self._rooms: dict[tuple[int, int], rooms.Room] = {}
        self._validation = [
            self._scene(VALIDATION, number)[0] for number in range(self.options.validation_scenes)
        ]
        # By number: each rollout, and the weights that made it, from which it can be made again.
        self._rollouts: dict[int, tuple[Rollout, Tensor]] = {}

    def loss(self, step: int) -> Tensor:
        options = self.options
        due = options.first_rollouts + step // options.steps_per_rollout
        for number in range(max(self._rollouts, default=-1) + 1, due):
            self._roll_out(number, self._weights())
            self._rollouts.pop(number - options.kept_rollouts, None)

        rng = np.random.default_rng([self.seed, TRAINING, BATCH, step])
        pairs: list[Rollout] = []
        others: list[Rollout] = []
        for rollout, _ in self._rollouts.values():
            (pairs if rollout.x.shape[2] == rollout.targets.shape[2] == 2 else others).append(
                rollout
            )
        draws = [(pairs, options.batch), *[(others, 1)] * options.other_batch]
        losses = [
            count * loss(self.model, self._draw_batch(rng, pool, count))
            for pool, count in draws
            if pool
        ]
        return torch.stack(losses).sum() / (options.batch + options.other_batch)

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
        scene, rng = self._scene(TRAINING, number)
        with self._on_cpu(weights) as model:
            rollout = roll_out(model, scene, self.options.kept_bins, rng)
        self._rollouts[number] = Rollout(*(part.to(weights.device) for part in rollout)), weights

    def _scene(self, use: int, number: int) -> tuple[Scene, np.random.Generator]:
        options, seed = self.options, self.seed if use == TRAINING else 0
        room = use, number % options.rooms
        if room not in self._rooms:
            self._rooms[room] = rooms.random_room(np.random.default_rng([seed, ROOM, *room]))
        rng, samples = np.random.default_rng([seed, SCENE, use, number]), options.frames * HOP
        microphones, talkers = options.sizes[number % len(options.sizes)]
        given = self._rooms[room], self._voices[use], microphones, talkers, samples
        return random_scene(rng, *given, for_scoring=use == VALIDATION), rng

    def _draw_batch(
        self, rng: np.random.Generator, pool: list[Rollout], count: int
    ) -> list[Rollout]:
        parts = []
        for chosen in rng.choice(len(pool), count, replace=len(pool) < count):
            bins = torch.as_tensor(rng.choice(self.options.kept_bins, self.options.batch_bins))
            parts.append(Rollout(*(field.index_select(0, bins) for field in pool[chosen])))
        return parts
