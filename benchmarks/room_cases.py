"""The scenes of docs/room.md: 20 s each, from talkers and rooms that training never met."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import Scene, heard
from suresep_train.simulation.rooms import RATE

LENGTH, MOVE_AT = 20 * RATE, 8 * RATE
ALL_REFLECTIONS = 1000


class Case(NamedTuple):
    rt60: float
    microphones: int
    talkers: int


# Names say RT60 or the twist, then microphones by talkers.
CASES = {
    "rt15-2x2": Case(0.15, 2, 2),
    "rt30-2x2": Case(0.3, 2, 2),
    "rt50-2x2": Case(0.5, 2, 2),
    "rt30-3x3": Case(0.3, 3, 3),
    "noisy-4x2": Case(0.3, 4, 2),
    "move-2x2": Case(0.2, 2, 2),
    "turns-2x2": Case(0.3, 2, 2),
    "music-2x2": Case(0.3, 2, 2),
    "office-2x2": Case(0.0, 2, 2),
    "babble-5x1": Case(0.3, 5, 1),
}
RECORDED = "sisec-2x2"


def excerpts(rng: np.random.Generator, paths: list[Path], count: int) -> list[np.ndarray]:
    wholes = [soundfile.read(paths[i])[0] for i in rng.permutation(len(paths))[:count]]
    return [whole[rng.integers(len(whole) - LENGTH) :][:LENGTH] for whole in wholes]


def ring_in_a_room(rng: np.random.Generator, case: Case, n_places: int) -> rooms.Room:
    """A ring 10 cm across, and places 1 to 1.5 m away on one side, 45° or more apart."""
    size = rng.uniform([4.5, 4, 2.5], [6.5, 5, 3])
    centre = np.r_[size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 1.2]
    around = 2 * np.pi * np.arange(case.microphones) / case.microphones
    ring = 0.05 * np.c_[np.cos(around), np.sin(around), 0 * around]
    degrees = np.sort(rng.uniform(0, 225 - 45 * n_places, n_places)) + 45 * np.arange(n_places)
    places = [
        rng.uniform(1, 1.5) * np.array([np.cos(angle), np.sin(angle), rng.uniform(0, 0.3)])
        for angle in rng.permutation(np.radians(degrees))
    ]
    return rooms.shoebox(size, case.rt60, centre, ring, np.array(places), ALL_REFLECTIONS)


def scene(rng: np.random.Generator, data: Path, name: str) -> Scene:
    case, twist, time = CASES[name], name.partition("-")[0], np.arange(LENGTH)
    voices = sorted((data / "speech").glob("*.flac"))
    own = [voices.pop(rng.integers(len(voices)))] if twist == "babble" else voices
    sounds = excerpts(rng, own, case.talkers)
    if twist == "office":
        responses = rng.permutation(np.load(data / "office.npy")).swapaxes(1, 2)
        responses = responses[:, : case.microphones]
    else:
        room = ring_in_a_room(rng, case, case.talkers + (twist == "move"))
        responses = room.responses
    if twist == "music":
        sounds[1:] = excerpts(rng, [data / "music.flac"], 1)
    if twist == "turns":
        sounds = [sound * ((time / RATE + 3 * k) % 6 < 3.5) for k, sound in enumerate(sounds)]
    images = [heard(sound, place) for sound, place in zip(sounds, responses, strict=False)]
    if twist == "move":
        before, after = sounds[0] * (time < MOVE_AT), sounds[0] * (time >= MOVE_AT)
        images[0] = heard(before, responses[0]) + heard(after, responses[-1])
    noise = 0.0
    if twist == "noisy":
        noise = 10 ** (-15 / 20) * rooms.diffuse_noise(rng, room.microphones, LENGTH, 250).T
    if twist == "babble":  # as loud as the talker, with twelve voices for each microphone
        crowd = [v / v.std() for _ in range(15) for v in excerpts(rng, voices, 4)]
        crowds = np.reshape(crowd, (case.microphones, -1, LENGTH)).sum(1)
        noise = rooms.diffuse(crowds, room.microphones).T
    images = [v * (0.03 * 10 ** rng.uniform(-1 / 8, 1 / 8) / v[0].std()) for v in images]
    x = np.sum(images, axis=0).T
    x = x + x.std() * (noise + 10 ** (-50 / 20) * rng.normal(size=x.shape))
    return Scene(x, np.array([image[0] for image in images]).T, np.zeros(len(images), int))


def trials(data: Path, name: str, seed: int, count: int) -> Iterator[Scene]:
    if name == RECORDED:
        images = np.load(data / "sisec.npy").astype(float)
        yield Scene(images.sum(0), images[..., 0].T, np.zeros(len(images), int))
        return
    for trial in range(count):
        yield scene(np.random.default_rng([seed, list(CASES).index(name), trial]), data, name)
