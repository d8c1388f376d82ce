"""Simulated rooms, by the image-source method of pyroomacoustics."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from suresep._support.extras import require

Array = NDArray[np.floating]

RATE = 16000
SOUND_SPEED = 343.0
HIGHEST_ORDER = 50  # of reflection. The cost is its cube, and later ones are 40 dB down
MICROPHONES = 4  # in a random room
PLACES = 4  # in a random room. Place PLACES + n is where a talker at place n leans to
COINCIDENT = 0.2  # the share of directional microphones that are at one spot


class Room(NamedTuple):
    responses: Array  # (places, microphones, taps)
    microphones: Array  # (microphones, 3), in metres from the array's centre
    directions: Array  # (places, 3): unit vectors from that centre


def shoebox(
    size: Array,
    rt60: float,
    centre: Array,
    microphones: Array,
    places: Array,
    highest_order: int = HIGHEST_ORDER,
) -> Room:
    """Positions are from `centre`. `rt60` is by Sabine's formula, in seconds."""
    acoustics = require("pyroomacoustics", "train", "Simulating rooms")
    absorption, order = acoustics.inverse_sabine(rt60, size)
    room = acoustics.ShoeBox(
        size, RATE, materials=acoustics.Material(absorption), max_order=min(order, highest_order)
    )
    room.add_microphone_array((centre + microphones).T)
    for place in places:
        room.add_source(centre + place)
    room.compute_rir()
    taps = min(len(response) for row in room.rir for response in row)
    responses = np.array([[response[:taps] for response in row] for row in room.rir], np.float32)
    directions = places / np.linalg.norm(places, axis=1, keepdims=True)
    return Room(responses.swapaxes(0, 1), microphones, directions)


def random_room(
    rng: np.random.Generator,
    n_microphones: int = MICROPHONES,
    narrowness: float = 2.5,
    max_lean: float = 22,
) -> Room:
    """A room with an RT60 of 0.13 to 0.6 s, and a ring or line of microphones 5 to 40 cm across.

    `narrowness` favours the small arrays, and at 2 neither. `max_lean` is in degrees.
    """
    size = rng.uniform([4, 4, 2.4], [7.5, 6, 3.2])
    shortest = 0.161 / (2 * (1 / size).sum()) / 0.95  # of walls that absorb nearly everything
    rt60 = max(np.exp(rng.uniform(np.log(0.13), np.log(0.6))), shortest)
    centre = np.r_[size[:2] / 2 + rng.uniform(-0.5, 0.5, 2), rng.uniform(0.8, 1.5)]

    radius, turn = 0.025 * 8 ** rng.beta(2, narrowness), np.exp(2j * np.pi * rng.random())
    ring = np.exp(2j * np.pi * np.arange(n_microphones) / n_microphones)
    layout = radius * turn * (ring if rng.random() < 0.7 else np.linspace(-1, 1, n_microphones))
    microphones = np.c_[layout.real, layout.imag, np.zeros(n_microphones)]

    apart = np.radians(30)
    angles = np.sort(rng.uniform(0, 2 * np.pi - PLACES * apart, PLACES)) + apart * np.arange(PLACES)
    places = np.c_[np.cos(angles), np.sin(angles), rng.uniform(-0.1, 0.35, PLACES)]
    places *= rng.uniform(0.5, 1.9, (PLACES, 1))
    lean = np.exp(1j * np.radians(rng.uniform(4, max_lean, PLACES) * rng.choice([-1, 1], PLACES)))
    leaned = (places[:, 0] + 1j * places[:, 1]) * lean * rng.uniform(0.9, 1.1, PLACES)
    places = np.r_[places, np.c_[leaned.real, leaned.imag, places[:, 2]]]
    places = (centre + places).clip(0.2, size - 0.2) - centre
    return shoebox(size, rt60, centre, microphones, places)


def directional(rng: np.random.Generator, room: Room) -> Room:
    """Each microphone favours the talkers on its side, as on a head. All may be at one spot."""
    facing = room.microphones / np.linalg.norm(room.microphones, axis=1, keepdims=True)
    gains = 1 + rng.uniform(0.3, 0.75) * room.directions @ facing.T
    responses = room.responses[:, :1] if rng.random() < COINCIDENT else room.responses
    return room._replace(responses=responses * gains[..., None])


def diffuse(sounds: Array, microphones: Array, knee: float = np.inf) -> Array:
    """Make independent `sounds` (microphones, samples) come from all round, at unit power.

    They fall by 6 dB an octave from `knee`.
    """
    count, samples = sounds.shape
    hertz = np.fft.rfftfreq(samples, 1 / RATE)[:, None, None]
    distances = np.linalg.norm(microphones[:, None] - microphones, axis=2)
    coherence = np.sinc(2 * hertz * distances / SOUND_SPEED) + 1e-3 * np.eye(count)
    spectrum = np.linalg.cholesky(coherence) @ np.fft.rfft(sounds).T[..., None]
    noise = np.fft.irfft((spectrum / np.hypot(1, hertz / knee))[..., 0].T, samples)
    return (noise / noise.std()).astype(np.float32)


def diffuse_noise(rng: np.random.Generator, microphones: Array, samples: int, knee: float) -> Array:
    return diffuse(rng.standard_normal((samples, len(microphones))).T, microphones, knee)
