"""Real EEG for the simulator: stretches with no large artefact, and people's own blinks.

The folder holds, at any depth, runs of PhysioNet's eegmmidb (S026R02.edf) and eegmat
(Subject07_2.edf), and Nasrabadi's children (v107.mat). People whose number divides by five are
kept for validation. Signals are (samples, channels) at RATE, in µV.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import io, ndimage, signal

import suresep
from suresep._eeg.montage import electrode, position
from suresep._engine.checks import Doubles
from suresep._support.errors import InputError

RATE = 128
PATTERNS = ("S???R??.edf", "Subject*.edf", "v*.mat")
CHILD_CAP = "fp1 fp2 f3 f4 c3 c4 p3 p4 o1 o2 f7 f8 t7 t8 p7 p8 fz cz pz".split()  # noqa: SIM905
CHILD_COUNTS = 6.0  # in a µV
EYE_MOVEMENT, BLINK = 45.0, 70.0  # µV between two frontal channels, from 1 to 8 Hz
BURST = 8.0  # times a channel's usual power in its steps
SACCADE, JUMP_TICKS = 6.0, 6  # times the median jump between two means of this many ticks
BLINK_SPAN = np.arange(-64, 96)  # ticks round its peak


class Run(NamedTuple):
    sites: Doubles  # (channels, 3), on the unit sphere
    stretches: list[Doubles]


class Donor(NamedTuple):
    sites: Doubles
    blinks: Doubles  # (blinks, ticks, maps), with a median peak of 1
    maps: Doubles  # (maps, channels)


class Corpus(NamedTuple):
    runs: list[Run]
    donors: list[Donor]


def read_corpus(folder: Path, validation: bool) -> Corpus:
    corpus = Corpus([], [])
    for path in sorted(path for pattern in PATTERNS for path in folder.rglob(pattern)):
        if (int(re.findall(r"\d+", path.name)[0]) % 5 == 0) == validation:
            x, names = _read(path)
            sites = np.array([position(name) for name in names])
            slow = _band(x, [1, 8], "band")
            sideways = _lead(names, "f7", "f8")
            up, across = slow @ _lead(names, "fp1", "fz"), slow @ sideways
            stretches = _calm_stretches(x, np.maximum(abs(up), abs(across)), x @ sideways)
            if sum(map(len, stretches)) > 20 * RATE:
                corpus.runs.append(Run(sites, stretches))
            if donor := _donor(x, sites, up):
                corpus.donors.append(donor)
    if not corpus.runs:
        purpose = "validation" if validation else "training"
        raise InputError(f"{folder} has no EEG for {purpose}: looked for {', '.join(PATTERNS)}.")
    return corpus


def _read(path: Path) -> tuple[Doubles, list[str]]:
    if path.suffix == ".mat":
        x, rate, names = io.loadmat(path)[path.stem] / CHILD_COUNTS, RATE, CHILD_CAP
    else:
        recording = suresep.read(path)
        old = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
        found = {k: electrode(name) for k, name in enumerate(recording.channel_names)}
        names = [old.get(name, name) for name in found.values() if name]
        x = recording.data[:, [k for k, name in found.items() if name]]
        rate = round(recording.sample_rate or RATE)
    x = signal.resample_poly(x - x.mean(0), RATE, rate)[RATE : -2 * RATE]  # some end in zeros
    mains = 60 if path.name[1].isdigit() and path.suffix == ".edf" else 50
    x = signal.filtfilt(*signal.iirnotch(mains, 20, RATE), x, axis=0)
    return _band(x, 0.5, "high"), names


def _band(x: Doubles, edges: float | list[float], kind: str) -> Doubles:
    return signal.sosfiltfilt(signal.butter(2, edges, kind, fs=RATE, output="sos"), x, axis=0)


def _lead(names: list[str], plus: str, minus: str) -> Doubles:
    return np.array([float(name == plus) - float(name == minus) for name in names])


def _calm_stretches(x: Doubles, eyes: Doubles, gaze: Doubles) -> list[Doubles]:
    steps = ndimage.uniform_filter1d(np.diff(x, axis=0, prepend=x[:1]) ** 2, RATE // 4, axis=0)
    spoilt = (eyes > EYE_MOVEMENT) | ((steps / (np.median(steps, 0) + 1)).max(1) > BURST)
    jumps = abs(np.convolve(gaze, np.repeat([1, -1], JUMP_TICKS), "same"))
    spoilt |= jumps > SACCADE * np.median(jumps)
    spans = ndimage.find_objects(ndimage.label(~ndimage.maximum_filter1d(spoilt, RATE))[0])
    return [x[span].astype(np.float32) for span in spans if len(x[span]) > 2 * RATE]


def _donor(x: Doubles, sites: Doubles, up: Doubles) -> Donor | None:
    """Lone blinks that look alike and are largest at the brow, on their two strongest maps."""
    peaks = signal.find_peaks(up[RATE:-RATE], BLINK, distance=RATE // 4, width=(6, 40))[0] + RATE
    gaps = np.diff(peaks, prepend=0, append=len(x))
    peaks = peaks[np.minimum(gaps[:-1], gaps[1:]) > 0.8 * RATE]
    if len(peaks) < 5:
        return None
    taper = signal.windows.tukey(len(BLINK_SPAN), 0.5)[:, None]
    pieces = _band(x, 18, "low")[peaks[:, None] + BLINK_SPAN] * taper
    maps = np.linalg.svd(pieces.mean(0), full_matrices=False)[2][:2]
    blinks = pieces @ maps.T * [1, 0.5]  # much of the second is the donor's EEG
    strongest = maps[0, abs(maps[0]).argmax()]
    blinks, maps = blinks / np.median(blinks[:, -BLINK_SPAN[0], 0]), maps / strongest
    typical = np.corrcoef(np.median(blinks[..., 0], 0), blinks[..., 0])[0, 1:] > 0.75
    at_brow = sites[np.argsort(abs(maps[0]))[-2:], 1].min() > 0.75
    return Donor(sites, blinks[typical], maps) if at_brow and typical.sum() >= 4 else None
