"""Signals and mishaps of drawn sizes, which between them cross every threshold of every cell."""

import numpy as np
from scipy.signal import lfilter, resample_poly

from separator_cases import crowded


def between(rng, low, high):
    """Log-uniform, so that a threshold and its double have draws between them at any size."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _mixed(rng, sources, channels, condition=4.0):
    count = sources.shape[1]
    left, _, right = np.linalg.svd(rng.normal(size=(count, channels)), full_matrices=False)
    x = sources / sources.std(0) @ (left * np.geomspace(1, 1 / condition, count) @ right)
    return x + 1e-3 / condition * rng.normal(size=x.shape)


def _white(rng, rows, count):
    sources = rng.laplace(size=(rows, count))
    sources[:, ::2] = rng.uniform(-1, 1, sources[:, ::2].shape)
    return sources


def _smooth(rng, rows, count):
    return lfilter([1], [1, -(1 - between(rng, 0.005, 0.5))], _white(rng, rows, count), axis=0)


def _oversampled(rng, rows, count):
    factor = round(between(rng, 3, 30))
    return resample_poly(_white(rng, rows // factor + 1, count), factor, 1)[:rows]


def _spiky(rng, rows, count):
    spikes = (rng.random((rows, count)) < between(rng, 2e-3, 0.05)) * rng.laplace(size=(rows, 1))
    return spikes + between(rng, 1e-3, 0.1) * rng.normal(size=spikes.shape)


def _taking_turns(rng, rows, count):
    on = np.repeat(rng.random((rows // 400 + 1, count)) < 0.6, 400, 0)[:rows]
    return _white(rng, rows, count) * (on + between(rng, 1e-3, 0.5))


def _binary(rng, rows, count):
    return rng.choice([-1.0, 1.0], (rows, count))


def _gaussian(rng, rows, count):
    return rng.normal(size=(rows, count))


SOURCES = [_white, _white, _smooth, _oversampled, _spiky, _taking_turns, _binary, _gaussian]


def instantaneous(rng, rows, channels, sources):
    """A mixture that the cell can separate or, at times, one with too many sources."""
    if channels == 4 and rng.random() < 0.4:
        return crowded(rows, rng.integers(99))[0]
    drawn = rng.choice(SOURCES)(rng, rows, sources)
    return _mixed(rng, drawn, channels, rng.choice([3, 3, 30, 3000]))


# Each mishap changes x in place.


def none(rng, x):
    pass


def gain(rng, x):
    x *= between(rng, 3e-3, 100)


def channel_gain(rng, x):
    x[:, 1] *= between(rng, 1e-4, 100)


def burst(rng, x):
    x[:, 0] += between(rng, 0.3, 30) * x.std() * rng.normal(size=len(x))


def offset_step(rng, x):
    x += between(rng, 0.1, 60) * x.std(0) * rng.normal(size=x.shape[1])


def wild_rows(rng, x):
    wild = rng.random((len(x), 1)) < between(rng, 3e-3, 0.6)
    x += wild * between(rng, 2, 100) * x.std(0) * rng.normal(size=x.shape)


def gaps(rng, x):
    x[rng.random(len(x)) < between(rng, 0.03, 2), -1] = np.nan


def flat_channel(rng, x):
    x[rng.random(len(x)) > between(rng, 1e-3, 0.03), -1] = x.std() * between(rng, 1, 100)


def silence(rng, x):
    x[rng.random(len(x)) > between(rng, 0.01, 0.3)] = 0


def copied_channel(rng, x):
    x[:, 1] = x[:, 0] + between(rng, 1e-4, 0.1) * x[:, 1]


def new_mixing(rng, x):
    x += between(rng, 0.02, 2) * x @ rng.normal(size=(x.shape[1],) * 2) / np.sqrt(x.shape[1])


def swapped_channels(rng, x):
    x[:, :2] = x[:, 1::-1].copy()


MISHAPS = [none, gain, gain, channel_gain, burst, offset_step, wild_rows, gaps, flat_channel]
MISHAPS += [silence, copied_channel, new_mixing, new_mixing, swapped_channels]
