"""Simulated abdominal ECG: two hearts as moving dipoles, so that they outnumber four channels."""

from typing import NamedTuple

import numpy as np

from suresep._fetal.monitor import FetalMonitor

# Each wave as (seconds from the R peak, width in seconds, its dipole): P, Q, R, S and T.
ADULT = [
    (-0.16, 0.022, (0.1, 0.06, 0)),
    (-0.026, 0.009, (-0.15, 0.25, 0.1)),
    (0, 0.011, (1, 0, 0)),
    (0.026, 0.01, (-0.25, -0.2, 0.35)),
    (0.23, 0.045, (0.25, 0.1, 0.1)),
]
FETAL = [(delay / 2, width / 2, dipole) for delay, width, dipole in ADULT]
MICROVOLTS = {"mother": 100.0, "fetus": 15.0, "noise": 2.0}
SETTLED = 10  # seconds


class Abdomen(NamedTuple):
    x: np.ndarray
    rate: float
    fetal: np.ndarray  # R waves, in seconds
    maternal: np.ndarray


class Watch(NamedTuple):
    fetal: np.ndarray  # reported beats, in seconds
    maternal: np.ndarray
    times: np.ndarray  # after each chunk, and the status then with NaN for None
    fetal_rates: np.ndarray
    maternal_rates: np.ndarray
    qualities: np.ndarray


def beat_times(rng, per_minute, seconds):
    """`per_minute` is a number, a function of time, or None for no heart."""
    times, pace = [rng.uniform(0.2, 0.6)], rng.uniform(1, 2)
    while per_minute and times[-1] < seconds:
        rate = per_minute(times[-1]) if callable(per_minute) else per_minute
        swing = 0.015 * np.sin(pace * times[-1]) + 0.008 * rng.normal()
        times.append(times[-1] + 60 / rate * (1 + swing))
    return np.array(times[:-1])


def heart(rng, time, beats, waves, channels):
    """A dipole that turns and swells with breathing, as the electrodes see it."""
    dipole = np.zeros((len(time), 3))
    for beat in beats:
        near = slice(*np.searchsorted(time, [beat - 0.3, beat + 0.45]))
        for delay, width, direction in waves:
            bump = np.exp(-0.5 * ((time[near] - beat - delay) / width) ** 2)
            dipole[near] += np.outer(bump, direction)
    breath = np.sin(1.6 * time + rng.uniform(0, 6))[:, None]
    dipole = (1 + 0.08 * breath) * dipole + 0.06 * breath * np.cross(dipole, rng.normal(size=3))
    leads = rng.normal(size=(3, channels))
    return dipole @ leads / np.sqrt((leads[0] ** 2).mean())


def abdomen(seed=0, seconds=25, rate=250, channels=4, fetus=140, mother=80, stop=np.inf, **sizes):
    """`fetus` and `mother` are heart rates. `sizes` are as fetus_size=30, in microvolts."""
    size = {name: sizes.pop(f"{name}_size", usual) for name, usual in MICROVOLTS.items()}
    assert not sizes
    hers, its, rest = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    time = np.arange(round(seconds * rate)) / rate
    maternal, fetal = beat_times(hers, mother, seconds), beat_times(its, fetus, seconds)
    fetal = fetal[fetal < stop]
    x = size["mother"] * heart(hers, time, maternal, ADULT, channels)
    x += size["fetus"] * heart(its, time, fetal, FETAL, channels)
    muscle = rest.laplace(size=len(time)) * (1.2 + np.sin(0.9 * time))
    noise = rest.normal(size=x.shape) + np.outer(muscle, rest.normal(size=channels))
    x += size["noise"] * np.sqrt(rate / 250) * noise  # the same density at any rate
    x += 200 * np.outer(np.sin(1.6 * time), rest.normal(size=channels))
    return Abdomen(x + 1000 * rest.normal(size=channels), rate, fetal, maternal)


def watch(case, monitor=None):
    """Feed a monitor a tenth of a second at a time. Each beat must come within a second."""
    monitor = monitor or FetalMonitor(case.x.shape[1], case.rate)
    fetal, maternal, states, hop = [], [], [], int(case.rate / 10)
    for at in range(0, len(case.x), hop):
        beats = monitor.process(case.x[at : at + hop])
        assert all(0 < at - beat <= case.rate for beat in (*beats.fetal, *beats.maternal))
        fetal.extend(beats.fetal / case.rate)
        maternal.extend(beats.maternal / case.rate)
        status = monitor.status
        states.append([at / case.rate, status.fetal_rate, status.maternal_rate, status.quality])
    return Watch(np.array(fetal), np.array(maternal), *np.array(states, float).T)


def f1(found, truth, start=SETTLED, end=None):
    """Within 50 ms, from `start` to `end`, or to a second before the last true beat."""
    end = truth[-1] - 1 if end is None else end
    near = np.abs(found[:, None] - truth) <= 0.05
    wanted, scored = (truth > start) & (truth < end), (found > start) & (found < end)
    hits, false = near.any(axis=0)[wanted].sum(), (~near.any(axis=1))[scored].sum()
    return 2 * hits / (hits + false + wanted.sum())
