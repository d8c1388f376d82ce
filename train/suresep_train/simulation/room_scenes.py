"""Talkers in a simulated room, with what meetings hold: turns, moves, noise and faulty wiring."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from suresep_train.simulation.room_sounds import Sound, music
from suresep_train.simulation.rooms import (
    PLACES,
    RATE,
    Array,
    Room,
    diffuse,
    diffuse_noise,
    directional,
)

# The share of scenes with each of these.
TURNS, LONG_SILENCE, LATE_START, MUSIC = 0.22, 0.12, 0.06, 0.1
MOVE, WALK, LEAN = 0.22, 0.01, 0.03  # more of these teach it to forget too fast in a still room
DIFFUSE_NOISE, LOW_PASS, INVERTED = 0.3, 0.08, 0.03
CLOSE_MICROPHONES, DIRECTIONAL_MICROPHONES = 0.06, 0.12
SPARE_OUTPUT = 0.03
DEAD = 0.15  # of those with more microphones than talkers
BABBLE = 0.3  # of those with diffuse noise, and twice as many with one talker
CROWD = 8  # the voices of babble, each of which is heard many times at other offsets
RUMBLE = 0.25  # the share of talkers with hum or rumble of their own, as cheap recordings have
LEAST_SEPARATION = 0.3  # between two places' direction cosines along some pair of microphones
ATTEMPTS = 8
MAX_TALKERS = PLACES - 1  # one place is kept to move to


class Scene(NamedTuple):
    x: Array  # (samples, microphones)
    images: Array  # (samples, talkers): each as their own microphone hears them
    own: np.ndarray  # (talkers,): microphone 0, or one that hears them over 6 dB louder


def heard(sound: Array, responses: Array) -> Array:
    """(samples,) through (microphones, taps) to (microphones, samples)."""
    return signal.fftconvolve(sound[None], responses, axes=1)[:, : len(sound)]


def random_scene(
    rng: np.random.Generator,
    room: Room,
    voices: Sequence[Sound],
    microphones: int,
    talkers: int,
    samples: int,
    rumble: float = RUMBLE,
) -> Scene:
    """Talkers who mostly speak at once. One may never speak, and so leave a spare output."""
    if rng.random() < DIRECTIONAL_MICROPHONES:
        room = directional(rng, room)
    gates = _gates(rng, talkers, samples)
    gates[-1] &= rng.random() >= SPARE_OUTPUT * (talkers > 1)
    return played(rng, room, voices, microphones, gates, _paths(rng, gates), rumble)


def played(
    rng: np.random.Generator,
    room: Room,
    voices: Sequence[Sound],
    microphones: int,
    gates: np.ndarray,
    paths: Array,
    rumble: float,
) -> Scene:
    """Record talkers who speak while their `gates` are open, and go along their `paths`."""
    talkers, samples = gates.shape
    chosen, places = _placed(rng, room, microphones, talkers)
    responses = room.responses[:, chosen] * 10 ** rng.normal(0, 0.05, (microphones, 1))
    speakers = rng.choice(len(voices), int(talkers), replace=False)
    sounds = [voices[i](rng, samples) for i in speakers]
    if talkers > 1 and rng.random() < MUSIC:
        sounds[rng.integers(talkers)] = music(rng, samples)
    is_close = talkers > 1 and rng.random() < CLOSE_MICROPHONES
    images = np.zeros((talkers, microphones, samples), np.float32)
    for talker, (gate, path, image) in enumerate(zip(gates, paths, images, strict=True)):
        sound = _coloured(rng, sounds[talker], rumble) * gate
        spots = responses[[places[talker], places[talker] + PLACES, places[-1]]].astype(np.float32)
        shares = (1 - abs(path - np.arange(len(spots))[:, None])).clip(0).astype(np.float32)
        for share, spot in zip(shares * gate, spots, strict=True):
            image += heard(sound * share, spot) if share.any() else 0
        if is_close:
            gain = 10 ** (rng.uniform(7, 22) / 20) * image[talker].std() / (sound.std() + 1e-9)
            image[talker] += gain * sound
        loudness = image.std(1).max() / np.sqrt(gate.mean() + 1e-3) + 1e-9
        image *= 0.03 * 10 ** rng.uniform(-0.2, 0.2) / loudness
    if rng.random() < INVERTED:
        images[:, rng.integers(1, microphones)] *= -1

    x = _recorded(rng, images.sum(0), room.microphones[chosen], voices, talkers, rumble)
    own = (images.std(2) * x.any(1) * np.r_[2, np.ones(microphones - 1)]).argmax(1)
    tracks = np.vstack([x, images[np.arange(talkers), own]])
    if rng.random() < LOW_PASS:  # as at a sample rate of 8 to 12 kHz
        kept = int(samples / RATE * rng.choice([4000, 4000, 5500]))
        tracks = fft.irfft(fft.rfft(tracks)[:, :kept], samples)
    tracks = tracks.astype(np.float32).T
    return Scene(tracks[:, :microphones], tracks[:, microphones:], own)


def _recorded(
    rng: np.random.Generator,
    x: Array,
    positions: Array,
    voices: Sequence[Sound],
    talkers: int,
    rumble: float,
) -> Array:
    """Add noise or babble to x (microphones, samples), and perhaps lose a spare microphone."""
    (microphones, samples), level = x.shape, max(float(x.std()), 0.01)
    is_lone = talkers == 1  # then there is nothing to do but to take the noise out
    if is_lone or rng.random() < DIFFUSE_NOISE * (2 if microphones > talkers else 1):
        if rng.random() < BABBLE * (1 + is_lone):
            noise = diffuse(_crowds(rng, voices, microphones, samples, rumble), positions)
        else:
            noise = diffuse_noise(rng, positions, samples, rng.uniform(60, 600))
        below = rng.triangular(-5, 0, 25) if is_lone else rng.uniform(8, 30)
        x = x + level * 10 ** (-below / 20) * noise
    if microphones > talkers and rng.random() < DEAD:
        x[-1] = 0
    return x + level * 10 ** (-rng.uniform(30, 65) / 20) * rng.standard_normal(x.shape, np.float32)


def _crowds(
    rng: np.random.Generator, voices: Sequence[Sound], count: int, samples: int, rumble: float
) -> Array:
    """(count, samples): independent sums of 3 to 15 voices."""
    chosen = rng.choice(len(voices), CROWD)
    crowd = [_coloured(rng, voices[i](rng, samples), rumble) for i in chosen]
    crowd = [voice / (voice.std() + 1e-9) for voice in crowd]
    offsets = rng.integers(samples, size=(count, rng.integers(3, 16)))
    return np.array([sum(map(np.roll, cycle(crowd), row)) for row in offsets])


def _paths(rng: np.random.Generator, gates: np.ndarray) -> Array:
    """(talkers, samples): 0 in one's seat, 1 leaning, 2 at another place, and a blend between."""
    paths, time = np.zeros(gates.shape), np.linspace(0, 1, gates.shape[1])
    kind = np.searchsorted(np.cumsum([MOVE, WALK, LEAN]), rng.random())
    if kind == 0:
        paths[0] = 2 * (time > rng.uniform(0.2, 0.65))
    elif kind == 1:
        paths[0] = 2 * ((time - rng.uniform(0.2, 0.5)) / rng.uniform(0.1, 0.4)).clip(0, 1)
    elif kind == 2:
        paths += leans(rng, gates)
    return paths


def leans(rng: np.random.Generator, gates: np.ndarray) -> np.ndarray:
    """(talkers, samples): 1 while leaning. It changes as each turn starts, and about once more."""
    onsets = np.diff(gates.astype(int), prepend=0) > 0
    return (onsets | (rng.random(gates.shape) < 1 / gates.shape[1])).cumsum(1) % 2


def _placed(
    rng: np.random.Generator, room: Room, microphones: int, talkers: int
) -> tuple[np.ndarray, np.ndarray]:
    """Microphones, and a place for each talker and one to move to, mostly told apart by delay."""
    for _ in range(ATTEMPTS):
        chosen = rng.permutation(len(room.microphones))[:microphones]
        places = rng.permutation(PLACES)[: talkers + 1]
        axes = room.microphones[chosen[1:]] - room.microphones[chosen[0]]
        cosines = room.directions[places] @ (axes.T / np.linalg.norm(axes, axis=1))
        apart = abs(cosines[:, None] - cosines).max(2) + np.eye(len(places))
        apart[0, -1] = apart[-1, 0] = 1
        if apart.min() > LEAST_SEPARATION:
            break
    return chosen, places


def _coloured(rng: np.random.Generator, sound: Array, chance: float) -> Array:
    """With another spectral tilt, and with this `chance` of a rumble."""
    sound = signal.lfilter(
        [1, -rng.choice([0, 0, 0, 0.7, 0.95])], [1, -rng.choice([0, 0, 0.7])], sound
    )
    if rng.random() < chance:
        peak = signal.iirpeak(7 * 18 ** rng.random(), 10 ** rng.uniform(0, 1.2), RATE)
        rumble = signal.lfilter(*peak, rng.standard_normal(len(sound)))
        halves = np.arange(len(sound)) / (RATE // 2)
        swells = rng.normal(0, rng.uniform(0, 1), len(sound) // (RATE // 2) + 2)
        rumble *= np.exp(np.interp(halves, np.arange(len(swells)), swells))
        sound += rumble * (sound.std() / rumble.std() * 10 ** (rng.uniform(-15, 2) / 20))
    return sound.astype(np.float32)


def _gates(rng: np.random.Generator, talkers: int, samples: int) -> np.ndarray:
    """(talkers, samples): True while each may speak."""
    gates, time = np.ones((talkers, samples), bool), np.arange(samples) / samples
    kind = np.searchsorted(np.cumsum([TURNS, LONG_SILENCE, LATE_START]), rng.random())
    if kind == 0:
        turn = time * samples / RATE / rng.uniform(3, 11) + rng.random()
        gates = (turn + np.arange(talkers)[:, None] / talkers) % 1 < rng.uniform(0.4, 0.7)
    elif kind == 1:
        start = rng.choice([0, rng.uniform(0.15, 0.35), rng.uniform(0.15, 0.35)])
        silent = slice(None) if rng.random() < 0.25 else rng.integers(talkers)
        gates[silent] = (time < start) | (time > start + rng.uniform(0.25, 0.5))
    elif kind == 2:
        gates &= time > rng.uniform(0.05, 0.25)
    return gates
