"""Read a folder into what training can use: stand-in sources, and calibrated mixtures."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from scipy import signal
from scipy.sparse.csgraph import connected_components

from suresep._support.errors import InputError
from suresep._support.extras import MissingExtraError
from suresep._support.progress import progress
from suresep._support.text import printable
from suresep.files import find_recordings, open_recording
from suresep_train.cells.block import stream
from suresep_train.cells.block.cell import BlockCell
from suresep_train.evaluation_data import Mixture, read_mixture
from suresep_train.simulation.scene import standard

Array = np.ndarray

SHORTEST, FEWEST_IN_ALL = 2048, 16384  # samples
LONGEST = 2**18  # samples taken from one recording
MOST_VALUES = 2**27  # held in memory; recordings past these are left out
MOST_SOURCES = 32  # separated from one recording
DEPENDENT = 0.3  # correlation of two outputs' sizes, above which they are one source's leads


@dataclass(frozen=True)
class StandIns:
    """What the starting model separated from one recording, at unit power."""

    sources: Array  # (samples, sources)
    groups: Array  # (sources,): outputs that depend on each other share a number


@dataclass
class Corpus:
    stand_ins: list[StandIns] = field(default_factory=list)
    rigs: list[Mixture] = field(default_factory=list)

    @property
    def arrays(self) -> list[Array]:
        return [part.sources for part in self.stand_ins] + [rig.x for rig in self.rigs]


def gather(
    folder: Path, cell: BlockCell, highpass: float | None, say: Callable[[str], None]
) -> Corpus:
    """Every usable recording under `folder`. The others are named through `say`."""
    if not folder.is_dir():
        raise InputError(f"{printable(str(folder))} is not a folder. Give a folder of recordings.")
    if highpass is not None and not 0 < highpass < np.inf:
        raise InputError(f"--highpass must be a frequency above 0 Hz. It is {highpass}.")
    corpus, paths = Corpus(), find_recordings(folder)
    with progress("Separating the recordings", len(paths)) as bar:
        for path in paths:
            try:
                if sum(array.size for array in corpus.arrays) > MOST_VALUES:
                    raise InputError(f"the {MOST_VALUES:,} values before it are enough.")
                if _is_calibrated(path):
                    corpus.rigs.append(_rig(path))
                else:
                    corpus.stand_ins.append(separated(cell, _samples(path, highpass)))
            except (ValueError, OSError, MissingExtraError) as error:
                say(f"Skipped {printable(str(path.relative_to(folder)))}: {error}")
            bar.advance()
    total = sum(len(array) for array in corpus.arrays)
    if total < FEWEST_IN_ALL:
        raise InputError(
            f"Too little data: {printable(str(folder))} has {total:,} usable samples. Training "
            f"needs {FEWEST_IN_ALL:,} in all, from recordings of {SHORTEST:,} samples or more "
            "with at least two channels."
        )
    return corpus


def separated(cell: BlockCell, x: Array) -> StandIns:
    """Adapt through the recording twice, then unmix all of it with the last solution."""
    rows, m = torch.from_numpy(standard(x)).float(), min(x.shape[1], MOST_SOURCES)
    twice = rows.repeat(2, 1)
    unmixing = stream.run(cell, twice, twice, torch.zeros(0), m, torch.zeros(m))[3]
    y = (rows @ unmixing.T).numpy()
    virtual_noise = cell.config.constants.virtual_noise
    rank = np.linalg.matrix_rank(standard(x), tol=virtual_noise * np.sqrt(len(x)))
    y = y[:, np.sort(np.argsort(-y.std(0))[:rank])]  # outputs beyond the rank are nearly empty
    if y.shape[1] < 2:
        raise InputError("its channels hold fewer than two sources.")
    y = standard(y)
    groups = connected_components(np.corrcoef(np.abs(y).T) > DEPENDENT, directed=False)[1]
    return StandIns(y, groups)


def _is_calibrated(path: Path) -> bool:
    if path.suffix.lower() != ".npz":
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"A.npy", "sigma.npy"}.isdisjoint(archive.namelist())
    except zipfile.BadZipFile:
        return False  # the reader says what is wrong with it


def _rig(path: Path) -> Mixture:
    """It is never filtered: that would colour the noise, and make sigma wrong."""
    rig = read_mixture(path, "train")
    if rig.mixing is None or rig.sigma is None:
        raise InputError("a calibrated recording needs x, A and sigma.")
    if rig.sources > MOST_SOURCES:
        raise InputError(f"it has {rig.sources} sources, and training takes {MOST_SOURCES}.")
    _check_length(rig.x)
    x = rig.x[:LONGEST]
    return Mixture(x - x.mean(0), None, rig.mixing, rig.sigma)


def _samples(path: Path, highpass: float | None) -> Array:
    """The whole rows of the channels that are neither flat nor mostly missing."""
    source, parts = open_recording(path), [np.zeros((0, 0))]
    for chunk in source.chunks():
        parts.append(chunk)
        if sum(map(len, parts)) >= LONGEST:
            break
    x = np.concatenate(parts[1:] or parts)[:LONGEST]
    _check_length(x)
    x = x[:, np.isfinite(x).mean(0) > 0.7]
    x = x[np.isfinite(x).all(1)]
    _check_length(x)
    x = x[:, np.ptp(x, axis=0) > 0]
    if x.shape[1] < 2:
        raise InputError("it has fewer than two usable channels.")
    x = (x - x[0]) / np.ptp(x, axis=0)
    if highpass is None:
        return x
    rate = source.sample_rate
    if rate is None:
        raise InputError("it does not give its sample rate, which --highpass needs.")
    if highpass >= rate / 2:
        raise InputError(f"--highpass must be below half its rate of {rate:g} Hz.")
    return signal.sosfilt(signal.butter(2, highpass, "highpass", fs=rate, output="sos"), x, axis=0)


def _check_length(x: Array) -> None:
    if len(x) < SHORTEST:
        raise InputError(f"it has {len(x):,} usable samples, and training needs {SHORTEST:,}.")
