"""Meetings: talkers who take turns and lean in their seats, heard on outputs that may be spare."""

from collections.abc import Sequence

import numpy as np

from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import MAX_TALKERS, Scene, leans, played
from suresep_train.simulation.room_sounds import Sound
from suresep_train.simulation.rooms import RATE, Array, Room

# The share of meetings with each of these.
ALL_AT_ONCE, PAUSES, LEANING = 0.4, 0.3, 0.7
MOVE = 0.06, 0.5  # in turns, and all at once
WALK = 0.15  # the share of moves that are slow
DIRECTIONAL = 0.4
FULL = 0.65  # with as many talkers as there can be
TURN_SECONDS = 1.5, 9.0


def random_room(rng: np.random.Generator) -> Room:
    """Wide arrays and far leans are common here, since they change a talker's delays the most."""
    return rooms.random_room(rng, narrowness=1.6, max_lean=32)


def random_meeting(
    rng: np.random.Generator,
    room: Room,
    voices: Sequence[Sound],
    microphones: int,
    outputs: int,
    samples: int,
    rumble: float,
) -> Scene:
    most = min(outputs, MAX_TALKERS)
    talkers = most if rng.random() < FULL else int(rng.integers(1, most + 1))
    if rng.random() < DIRECTIONAL:
        room = rooms.directional(rng, room)
    gates = _turns(rng, talkers, samples)
    scene = played(rng, room, voices, microphones, gates, _paths(rng, gates), rumble)
    spare = 0, outputs - talkers
    return Scene(scene.x, np.pad(scene.images, ((0, 0), spare)), np.pad(scene.own, spare))


def _turns(rng: np.random.Generator, talkers: int, samples: int) -> np.ndarray:
    """(talkers, samples): True while each may speak."""
    gates = np.zeros((talkers, samples), bool)
    overlap = 0.95 if rng.random() < ALL_AT_ONCE else rng.choice([0, 0, 0.3])
    longest_pause = 4 * RATE if rng.random() < PAUSES else 1
    at, talker = int(rng.integers(longest_pause)), 0
    while at < samples:
        talker = (talker + int(rng.integers(1, max(talkers, 2)))) % talkers
        end = at + int(rng.uniform(*TURN_SECONDS) * RATE)
        gates[(rng.random(talkers) < overlap) | (np.arange(talkers) == talker), at:end] = True
        at = end + int(rng.integers(longest_pause) * (rng.random() < 0.5))
    return gates


def _paths(rng: np.random.Generator, gates: np.ndarray) -> Array:
    """(talkers, samples): 0 in one's seat, 1 leaning, 2 at another place, and a blend between."""
    paths, time = np.zeros(gates.shape), np.linspace(0, 1, gates.shape[1])
    if rng.random() < LEANING:
        paths += leans(rng, gates)
    # Only one who is speaking can be followed to another place.
    if rng.random() < np.interp(np.mean(gates.sum(0) > 1), (0, 1), MOVE) and gates[0].any():
        away = np.zeros(len(time))
        for way, start in zip((1, -1, 1), np.sort(rng.choice(time[gates[0]], 3)), strict=True):
            taking = rng.uniform(0.05, 0.2) if rng.random() < WALK else 1e-9
            away += way * ((time - start) / taking).clip(0, 1)
        paths[0] = np.where(away > 0, 2 * away.clip(0, 1), paths[0])
    return paths
