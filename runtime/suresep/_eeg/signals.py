"""Filters and robust statistics in plain NumPy. Time runs along the first axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from suresep._engine.checks import Doubles

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

TINY = 1e-150
MAD_TO_SIGMA = 1.4826
# This share of each channel's variance is added to it, so that any covariance has an inverse.
RIDGE = 1e-3
# A row counts in a covariance as at most this many times the median row's size.
LARGEST_ROW = 6.0
LEVEL_BLOCK_S, LEVEL_QUANTILE = 0.5, 0.25


def one_pole(x: NDArray[Any], pole: complex, last: NDArray[Any]) -> NDArray[Any]:
    """y[t] = pole y[t-1] + x[t], for stretches no longer than some tens of time constants."""
    powers = pole ** np.arange(1, len(x) + 1)[:, None]
    return powers * (last + np.cumsum(x / powers, axis=0))


def peak_hold(x: Doubles, decay: float, last: Doubles) -> Doubles:
    """y[t] = max(decay y[t-1], x[t]), for stretches as short as those of `one_pole`."""
    powers = decay ** np.arange(1, len(x) + 1)[:, None]
    return powers * np.maximum(last, np.maximum.accumulate(x / powers, axis=0))


def convolved(x: Doubles, taps: Doubles) -> Doubles:
    """Causal, and over the first row repeated."""
    past = np.concatenate([x[[0] * len(taps)], x])
    return sum((tap * past[len(taps) - lag :][: len(x)] for lag, tap in enumerate(taps)), 0 * x)


def samples(seconds: float, rate: float) -> int:
    return max(1, round(seconds * rate))


def moving_mean(x: NDArray[Any], length: int) -> Doubles:
    """Centred, and over the end values repeated."""
    padded = np.concatenate([x[[0] * (length // 2 + 1)], x, x[[-1] * ((length - 1) // 2)]])
    sums = np.cumsum(padded, axis=0, dtype=np.float64)
    return (sums[length:] - sums[:-length]) / length


def shifted(x: Doubles, lag: int) -> Doubles:
    return x[np.clip(np.arange(len(x)) - lag, 0, len(x) - 1)]


def widened(mask: Mask, reach: int) -> Mask:
    return moving_mean(mask, 2 * reach + 1) > 0


def around(moments: Indices, reach: int, length: int) -> Mask:
    mask = np.zeros(length, bool)
    mask[moments] = True
    return widened(mask, reach)


def windows(x: Doubles, moments: Indices, reach: int) -> Doubles:
    """(moments, 2 reach + 1) values of `x` around each moment."""
    return x[np.clip(moments[:, None] + np.arange(-reach, reach + 1), 0, len(x) - 1)]


def peaks(x: Doubles, height: float, reach: int) -> Indices:
    """Where `x` is over `height`, and is the largest within `reach` samples."""
    tops = 1 + np.flatnonzero((x[1:-1] > height) & (x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:]))
    return tops[x[tops] >= windows(x, tops, reach).max(axis=1)]


def spread(x: Doubles) -> Doubles:
    """The standard deviation that the median size implies. Rare events do not move it."""
    return MAD_TO_SIGMA * np.median(abs(x), axis=0) + TINY


def blocks(x: NDArray[Any], length: int) -> NDArray[Any]:
    return x[: len(x) - len(x) % length].reshape(-1, length, *x.shape[1:])


def quiet_level(x: Doubles, rate: float) -> Doubles:
    """The RMS of the quieter half seconds, which holds while artefacts fill most of the time."""
    power = np.sort((blocks(x, min(samples(LEVEL_BLOCK_S, rate), len(x))) ** 2).mean(axis=1), 0)
    return np.sqrt(power[int(LEVEL_QUANTILE * len(power))]) + TINY


def covariance(x: Doubles) -> Doubles:
    """The second moments, with outlying rows scaled down."""
    sizes = np.sqrt(np.einsum("tc,tc->t", x, x)) + TINY
    x = x * np.minimum(1, LARGEST_ROW * np.median(sizes) / sizes)[:, None]
    return x.T @ x / len(x)


def loaded(moments: Doubles) -> Doubles:
    variances = moments.diagonal()
    return moments + np.diag(RIDGE * variances + 1e-12 * variances.mean() + TINY)


def whitener(moments: Doubles) -> Doubles:
    """W such that x @ W has uncorrelated columns of unit variance."""
    return np.linalg.inv(np.linalg.cholesky(moments)).T


def contrast(on: Doubles, off: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """The generalised eigenvectors of two covariances, by falling ratio of on to off power.

    Returns the ratios, the filters F (channels, axes) with F' off F = I, and the scalp maps
    M (axes, channels) with x = (x @ F) @ M.
    """
    white = whitener(off)
    ratios, turns = np.linalg.eigh(white.T @ on @ white)
    filters = white @ turns[:, ::-1]
    return ratios[::-1], filters, filters.T @ off
