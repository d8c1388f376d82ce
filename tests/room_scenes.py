"""Synthetic voices in one simulated room, for the tests of the room model."""

from functools import cache

import numpy as np

from suresep import Separator
from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import heard
from suresep_train.simulation.room_sounds import babble
from suresep_train.simulation.rooms import RATE


@cache
def _responses():
    ring = 0.05 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    places = np.array([[1.0, 0.5, 0.2], [-0.8, 0.8, 0.1], [0.1, 1.2, 0.2]])
    size, centre = np.array([5, 4.3, 2.7]), np.array([2.4, 2, 1.2])
    return rooms.shoebox(size, 0.18, centre, ring, places).responses


def images(seconds, microphones=2, places=(0, 1)):
    """(talkers, samples, microphones), without noise."""
    voices = [babble(np.random.default_rng(k), round(seconds * RATE)) for k in range(len(places))]
    found = [heard(v, _responses()[p, :microphones]).T for v, p in zip(voices, places, strict=True)]
    return np.array([0.03 * image / image.std() for image in found], float)


def mixed(parts):
    return parts.sum(0) + 1e-4 * np.random.default_rng(9).normal(size=parts.shape[1:])


def room(microphones=2, talkers=2, sample_rate=RATE):
    return Separator(microphones, talkers, model="room", sample_rate=sample_rate)


def aligned(separator, x):
    padded = np.pad(x, ((0, separator.latency), (0, 0)))
    return separator.process(padded)[separator.latency :]


def sdr(y, talkers):
    """Of each output against the talker in the same column, with no gain or delay forgiven."""
    return 10 * np.log10((talkers**2).sum(0) / (((y - talkers) ** 2).sum(0) + 1e-300))


def best_order(y, talkers):
    """Which output holds each talker."""
    return abs(talkers.T @ y / np.linalg.norm(y, axis=0)).argmax(1)
