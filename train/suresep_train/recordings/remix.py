"""Training streams made from a corpus, each with a known mixing and known noise."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from suresep_train.cells.block.constants import BLOCK
from suresep_train.evaluation_data import Mixture
from suresep_train.recordings.corpus import Corpus, StandIns
from suresep_train.simulation.episodes import simulated
from suresep_train.simulation.scene import Episode, Scene, staged, standard
from suresep_train.simulation.sources import log_uniform

Array = np.ndarray
HELD_BACK = 0.25  # the end of each recording
REHEARSED = 0.25  # of training streams are simulated, so that the model still follows change
MOST_REMIXED = 16


def sizes(corpus: Corpus) -> list[tuple[int, int]]:
    """The channels and sources of each kind of stream that the corpus can give."""
    found = {(rig.x.shape[1], rig.sources) for rig in corpus.rigs}
    if corpus.stand_ins:
        found.add((_remixed_size(corpus),) * 2)
    return sorted(found)


def _remixed_size(corpus: Corpus) -> int:
    usual = np.median([part.sources.shape[1] for part in corpus.stand_ins])
    return min(int(usual), MOST_REMIXED)


@dataclass(frozen=True)
class Remixer:
    """Draws episodes from the part of each recording that is trained on, or that is held back."""

    corpus: Corpus
    held_back: bool

    def __call__(self, rng: Generator, n: int, channels: int, m: int) -> Episode:
        if not self.held_back and rng.random() < REHEARSED:
            return simulated(rng, n, channels, m)
        rigs = [r for r in self.corpus.rigs if (r.x.shape[1], r.sources) == (channels, m)]
        remixable = self.corpus.stand_ins and channels == m == _remixed_size(self.corpus)
        choice = rng.integers(len(rigs) + (len(self.corpus.stand_ins) if remixable else 0))
        if choice < len(rigs):
            return self._replayed(rng, rigs[choice], n)
        return self._remixed(rng, self.corpus.stand_ins[choice - len(rigs)], n, m)

    def _looped(self, rng: Generator, whole: Array, n: int) -> Array:
        """n rows of our part, from a random place in it, round and round."""
        cut = int(len(whole) * (1 - HELD_BACK))
        part = whole[cut:] if self.held_back else whole[:cut]
        return part[(rng.integers(len(part)) + np.arange(n)) % len(part)]

    def _remixed(self, rng: Generator, recording: StandIns, n: int, m: int) -> Episode:
        """Shifts in time make the stand-ins independent. The leads of one source move as one."""
        columns: list[Array] = []
        weights: list[float] = []
        while len(weights) < m:
            groups = recording.groups
            if len(set(groups)) == 1:  # nothing could be scored
                groups = np.arange(len(groups))
            for group in rng.permutation(np.unique(groups)):
                leads = recording.sources[:, groups == group]
                columns.append(self._looped(rng, leads, n))
                weights += [float(leads.shape[1] == 1)] * leads.shape[1]
            recording = self.corpus.stand_ins[rng.integers(len(self.corpus.stand_ins))]
        s, scored = standard(np.hstack(columns)[:, :m]), np.array(weights[:m])
        scored = scored if scored.any() else np.ones(m)
        noise = log_uniform(rng, 1e-5, 3e-3) * rng.normal(size=(n, m))
        mixing = rng.normal(size=(m, m)) / np.sqrt(m)
        return staged(rng, Scene(s, mixing, noise, scored / scored.mean()))

    def _replayed(self, rng: Generator, rig: Mixture, n: int) -> Episode:
        """The paper's setting. Turning the channels gives a new mixing, and the same noise."""
        assert rig.mixing is not None and rig.sigma is not None
        channels, m = rig.mixing.shape
        turn = np.linalg.qr(rng.normal(size=(channels, channels)))[0]
        x, later = (self._looped(rng, rig.x, n) @ turn.T for _ in range(2))
        mixing, inverse = turn @ rig.mixing, np.linalg.pinv(turn @ rig.mixing)
        covariance, noise = later.T @ later / n, rig.sigma**2 * np.eye(channels)
        power = np.diag(inverse @ (covariance - noise) @ inverse.T).clip(1e-30)
        path = np.tile(mixing * np.sqrt(power), (n // BLOCK, 1, 1))
        # With no sources to hand, the whole mixture stands in the probe's place for noise.
        return Episode(x, path, noise, block_diag(np.zeros((m, m)), covariance), np.ones(m))
