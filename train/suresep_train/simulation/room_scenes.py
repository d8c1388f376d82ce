"""Talkers in a simulated room, with what meetings hold: turns, pauses, moves, music and noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from suresep_train.simulation.room_sounds import Sound, music
from suresep_train.simulation.rooms import RATE, Array, Room, diffuse_noise

# The share of scenes with each of these.
TURNS, LONG_SILENCE, LATE_START, MOVE, MUSIC = 0.2, 0.12, 0.06, 0.22, 0.1
DIFFUSE_NOISE, LOW_PASS = 0.3, 0.08
RUMBLE = 0.25  # the share of talkers with hum or rumble of their own, as cheap recordings have
LEAST_SEPARATION = 0.3  # between two places' direction cosines along some pair of microphones
ATTEMPTS = 8


class Scene(NamedTuple):
    x: Array  # (samples, microphones)
    images: Array  # (samples, talkers): each as microphone 0 hears them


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
) -> Scene:
    chosen, places = _placed(rng, room, microphones, talkers)
    responses = room.responses[places][:, chosen] * 10 ** rng.normal(0, 0.05, (microphones, 1))
    sounds = [voices[i](rng, samples) for i in rng.choice(len(voices), talkers, replace=False)]
    if talkers > 1 and rng.random() < MUSIC:
        sounds[-1] = music(rng, samples)
    sounds = [_coloured(rng, sound) for sound in sounds]
    gates, images = _gates(rng, talkers, samples), []
    for talker, sound in enumerate(sounds * gates):
        moves = talker == 0 and rng.random() < MOVE
        before = sound * (np.arange(samples) < (rng.uniform(0.2, 0.65) if moves else 1) * samples)
        image = heard(before, responses[talker].astype(np.float32))
        if moves:
            image += heard(sound - before, responses[-1].astype(np.float32))
        loudness = image[0].std() / np.sqrt(gates[talker].mean() + 1e-3) + 1e-9
        images.append(image * (0.03 * 10 ** rng.uniform(-0.2, 0.2) / loudness))

    x = np.sum(images, axis=0)
    level = max(float(x.std()), 0.01)
    if rng.random() < DIFFUSE_NOISE * (2 if microphones > talkers else 1):
        noise = diffuse_noise(rng, room.microphones[chosen], samples, rng.uniform(60, 600))
        x += level * 10 ** (-rng.uniform(8, 30) / 20) * noise
    x += level * 10 ** (-rng.uniform(30, 65) / 20) * rng.standard_normal(x.shape, np.float32)
    tracks = np.vstack([x, [image[0] for image in images]])
    if rng.random() < LOW_PASS:  # as at a sample rate of 8 to 12 kHz
        kept = int(samples / RATE * rng.choice([4000, 4000, 5500]))
        tracks = fft.irfft(fft.rfft(tracks)[:, :kept], samples)
    tracks = tracks.astype(np.float32).T
    return Scene(tracks[:, :microphones], tracks[:, microphones:])


def _placed(
    rng: np.random.Generator, room: Room, microphones: int, talkers: int
) -> tuple[np.ndarray, np.ndarray]:
    """Microphones, and a place for each talker and one to move to, mostly told apart by delay."""
    for _ in range(ATTEMPTS):
        chosen = rng.permutation(len(room.microphones))[:microphones]
        places = rng.permutation(len(room.directions))[: talkers + 1]
        axes = room.microphones[chosen[1:]] - room.microphones[chosen[0]]
        cosines = room.directions[places] @ (axes.T / np.linalg.norm(axes, axis=1))
        apart = abs(cosines[:, None] - cosines).max(2) + np.eye(len(places))
        apart[0, -1] = apart[-1, 0] = 1
        if apart.min() > LEAST_SEPARATION:
            break
    return chosen, places


def _coloured(rng: np.random.Generator, sound: Array) -> Array:
    """With another spectral tilt, and perhaps a rumble."""
    sound = signal.lfilter(
        [1, -rng.choice([0, 0, 0, 0.7, 0.95])], [1, -rng.choice([0, 0, 0.7])], sound
    )
    if rng.random() < RUMBLE:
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
        turn = time * samples / RATE / rng.uniform(3, 8) + rng.random()
        gates = (turn + np.arange(talkers)[:, None] / talkers) % 1 < rng.uniform(0.4, 0.7)
    elif kind == 1:
        start = rng.choice([0, rng.uniform(0.15, 0.35), rng.uniform(0.15, 0.35)])
        silent = slice(None) if rng.random() < 0.25 else rng.integers(talkers)
        gates[silent] = (time < start) | (time > start + rng.uniform(0.25, 0.5))
    elif kind == 2:
        gates &= time > rng.uniform(0.05, 0.25)
    return gates
