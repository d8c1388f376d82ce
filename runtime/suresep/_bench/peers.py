"""Other separators: ORICA for a stream, and FastICA and Picard for a whole recording."""

import warnings

import numpy as np

from suresep._support.extras import require


class Orica:
    """Online recursive ICA with its cooling profile (Hsu, Mullen, Jung and Cauwenberghs, 2016).

    It takes zero-mean input near unit scale, and is told how many sources are sub-Gaussian.
    `floor` is the least forgetting, which lets it follow a drift.
    """

    BLOCK = 8

    def __init__(self, channels: int, n_sub_gaussian: int = 0, floor: float = 0.0) -> None:
        self._eye = self._whitener = self._rotation = np.eye(channels)
        self._signs = np.where(np.arange(channels) < n_sub_gaussian, 2.0, -2.0)
        self._floor, self._seen = floor, 0

    def process(self, x: np.ndarray) -> np.ndarray:
        """Causal outputs. They are NaN from the point where it diverges, if it does."""
        y = np.empty(x.shape)
        with np.errstate(all="ignore"):
            for at in range(0, len(x), self.BLOCK):
                block = x[at : at + self.BLOCK]
                y[at : at + self.BLOCK] = block @ (self._rotation @ self._whitener).T
                self._adapt(block)
        return y

    def _adapt(self, block: np.ndarray) -> None:
        times = 2 * self._seen + np.arange(1, len(block) + 1)
        gains = np.maximum(0.995 / times**0.6, self._floor)
        self._seen += len(block)

        gain, white = gains[(len(block) - 1) // 2], block @ self._whitener.T
        covariance = white.T @ white / len(block)
        shrink = covariance @ self._whitener / ((1 - gain) / gain + np.trace(covariance))
        self._whitener = (self._whitener - shrink) / (1 - gain)

        y = block @ (self._rotation @ self._whitener).T
        f = self._signs * np.tanh(y)
        weights = gains / (1 + gains * ((f * y).sum(1) - 1))
        moved = (self._eye - (y.T * weights) @ f) @ self._rotation
        if np.isfinite(moved).all():
            left, _, right = np.linalg.svd(moved)
            self._rotation = left @ right
        else:
            self._rotation = np.full_like(moved, np.nan)


def orica(x: np.ndarray, n_sub_gaussian: int = 0, floor: float = 0.0) -> np.ndarray:
    return Orica(x.shape[1], n_sub_gaussian, floor).process(x)


def fastica(x: np.ndarray, n_sources: int | None = None) -> np.ndarray:
    """scikit-learn's FastICA. It is not causal."""
    decomposition = require("sklearn.decomposition", "bench", "FastICA")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on convergence, which the caller's score shows
        return decomposition.FastICA(n_sources, max_iter=1000, random_state=0).fit_transform(x)


def picard(x: np.ndarray, n_sources: int | None = None, ortho: bool = True) -> np.ndarray:
    """Extended Picard (Ablin, Cardoso and Gramfort, 2018). It is not causal."""
    library = require("picard", "bench", "Picard")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = library.picard(
            x.T, n_components=n_sources, ortho=ortho, extended=True, random_state=0
        )
    return result[2].T
