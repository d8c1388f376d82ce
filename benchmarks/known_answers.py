"""Mixtures with a known right answer. No shipped model is trained on any of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import signal
from scipy.optimize import linear_sum_assignment

import suresep

Array = np.ndarray


def _chirp(rng: Generator, n: int) -> Array:
    sweep = np.arange(n) / rng.uniform(500, 3000) % 1
    return np.sin(np.cumsum(rng.uniform(0.1, 1) + sweep * rng.uniform(0.2, 1.5)))


def _spikes(rng: Generator, n: int) -> Array:
    events = (rng.random(n) < 0.01) * rng.normal(size=n)
    return events + 0.01 * rng.normal(size=n)


KINDS: dict[str, Callable[[Generator, int], Array]] = {
    "uniform": lambda rng, n: rng.random(n),
    "binary": lambda rng, n: rng.normal(rng.choice([-1, 1], n), 0.2),
    "sine": lambda rng, n: np.sin(rng.uniform(0.05, 2.5) * np.arange(n) + rng.uniform(0, 7)),
    "laplace": lambda rng, n: rng.laplace(size=n),
    "student": lambda rng, n: rng.standard_t(4, n),
    "gamma": lambda rng, n: rng.gamma(1.5, size=n),
    "gaussian": lambda rng, n: rng.normal(size=n),
    "spikes": _spikes,
    # Training has no source of the kinds below.
    "eight-level": lambda rng, n: rng.normal(rng.integers(8, size=n), 0.1),
    "clipped": lambda rng, n: rng.normal(size=n).clip(-1.5, 1.5),
    "triangular": lambda rng, n: rng.triangular(-1, 0, 1, n),
    "four-level": lambda rng, n: rng.normal(rng.choice([-3, -1, 1, 3], n), 0.15),
    "beta": lambda rng, n: rng.beta(0.6, 1.5, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 0.8, n),
    "counts": lambda rng, n: rng.poisson(1.0, n) + 0.1 * rng.normal(size=n),
    "chirp": _chirp,
}
SUB_GAUSSIAN = {"uniform", "binary", "sine", "four-level", "beta", "chirp"}
SUB_GAUSSIAN |= {"eight-level", "clipped", "triangular"}
FOUR = ["uniform", "binary", "laplace", "student"]
EIGHT = [*FOUR, "sine", "uniform", "laplace", "gamma"]
UNSEEN = ["four-level", "lognormal", "chirp", "clipped", "beta", "counts"]


@dataclass(frozen=True)
class Trial:
    x: Array
    sources: int
    score: Callable[[Array], float]
    sub_gaussian: int = 0  # ORICA must be told


def si_sdr(y: Array, s: Array, start: int = 0) -> float:
    """Mean scale-invariant SDR in dB from `start` on, with one output for each source."""
    if not np.isfinite(y).all() or not y[start:].std(0).all():
        return -60.0
    shared = np.corrcoef(y[start:].T, s[start:].T)[: y.shape[1], y.shape[1] :] ** 2
    matched = shared[linear_sum_assignment(shared, maximize=True)].clip(1e-6, 1 - 1e-9)
    return float(np.mean(10 * np.log10(matched / (1 - matched))))


def draw(rng: Generator, kinds: Sequence[str], n: int) -> Array:
    s = np.column_stack([KINDS[kind](rng, n) for kind in kinds])
    return (s - s.mean(0)) / s.std(0)


def mix(
    rng: Generator,
    s: Array,
    start: int,
    sub_gaussian: int = 0,
    *,
    channels: int = 0,
    noise: float = 0.0,
    switch: int = 0,
    turn: float = 0.0,
) -> Trial:
    """A random mixing, redrawn at `switch`, or whose pairs of columns `turn` into each other."""
    n, m = s.shape
    mixing, turned = rng.normal(size=(m, channels or m)), s.copy()
    if turn:
        pairs = (s[:, ::2] + 1j * s[:, 1::2]) * np.exp(1j * np.linspace(0, turn, n))[:, None]
        turned[:, ::2], turned[:, 1::2] = pairs.real, pairs.imag
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    x = turned @ mixing
    if switch:
        x[switch:] = s[switch:] @ rng.normal(size=mixing.shape)
    x += noise * x.std() * rng.normal(size=x.shape)
    return Trial(x, min(m, x.shape[1]), partial(si_sdr, s=s, start=start), sub_gaussian)


def simulated(
    rng: Generator, kinds: Sequence[str], n: int, trials: int, start: int = 0, **how: float
) -> list[Trial]:
    """Scored on the last quarter, unless `start` is given."""
    sub_gaussian = sum(kind in SUB_GAUSSIAN for kind in kinds)
    start = start or 3 * n // 4
    return [mix(rng, draw(rng, kinds, n), start, sub_gaussian, **how) for _ in range(trials)]


def beat_f1(y: Array, beats: Array, rate: float) -> float:
    """The best output's F1 on the second half: peaks within 50 ms of the reference beats."""
    if not np.isfinite(y).all():
        return 0.0
    band, half = signal.butter(4, [3, 100], "bandpass", fs=rate, output="sos"), len(y) // 2
    wanted, scores = beats[beats >= half] - half, [0.0]
    for trace in signal.sosfiltfilt(band, y, axis=0)[half:].T:
        upright = trace * np.sign(np.mean(trace**3))
        peaks = signal.find_peaks(upright, distance=0.3 * rate)[0]
        if len(peaks):
            peaks = peaks[upright[peaks] > np.percentile(upright[peaks], 75) / 2]
            found = (np.abs(wanted[:, None] - peaks) <= rate / 20).any(1).sum()
            scores.append(2 * found / (len(wanted) + len(peaks)))
    return float(max(scores))


def fetal_record(header: Path) -> tuple[Array, Array]:
    """A record of the CinC 2013 challenge, high-passed at 3 Hz, and its reference beats."""
    x = suresep.read(header).data.copy()
    for channel in x.T:
        time, known = np.arange(len(channel)), np.isfinite(channel)
        channel[:] = np.interp(time, time[known], channel[known])
    highpass = signal.butter(2, 3, "highpass", fs=1000, output="sos")
    return signal.sosfilt(highpass, x - x[0], axis=0), np.loadtxt(header.with_suffix(".fqrs.txt"))


def heartbeats(x: Array, beats: Array) -> Trial:
    return Trial(x, x.shape[1], partial(beat_f1, beats=beats, rate=1000))


def fetal(header: Path) -> Trial:
    return heartbeats(*fetal_record(header))


def cases(seed: int, data: Path | None, times: int = 1) -> Iterator[tuple[str, list[Trial]]]:
    """Each case's name and trials, `times` the usual number. Real ones need `data`."""
    rng = np.random.default_rng([seed, 1])
    for name, kinds, n, trials, how in [
        ("uniform-3-short", ["uniform"] * 3, 512, 15, {}),
        ("uniform-3", ["uniform"] * 3, 4096, 9, {}),
        ("laplace-4", ["laplace"] * 4, 4096, 9, {}),
        ("laplace-4-long", ["laplace"] * 4, 65536, 3, {}),
        ("both-8", EIGHT, 8192, 5, {}),
        ("both-32", EIGHT * 4, 32768, 3, {}),
        ("noisy-8-to-3", FOUR[:3], 4096, 9, {"channels": 8, "noise": 0.1}),
        ("switch-4", FOUR, 5120, 9, {"start": 4864, "switch": 4096}),
        ("drift-4", FOUR, 16384, 5, {"start": 8192, "turn": np.pi / 2}),
        ("late-switch-4", FOUR, 51100, 3, {"start": 50844, "switch": 50076}),
        ("spikes-4", ["spikes"] * 4, 8192, 9, {}),
        ("unseen-2", UNSEEN[:2], 4096, 9, {}),
        ("unseen-12", UNSEEN * 2, 16384, 3, {}),
    ]:
        yield name, simulated(rng, kinds, n, trials * times, **how)
    if data is not None:
        for name, sub_gaussian in (("speech", 0), ("mixed", 2)):
            s = np.load(data / "sources" / f"{name}.npy").astype(float)
            yield f"real-{name}", [mix(rng, s, len(s) // 2, sub_gaussian) for _ in range(3 * times)]
        yield "fetal-ecg", [fetal(header) for header in sorted(data.glob("ecg/a*.hea"))]
