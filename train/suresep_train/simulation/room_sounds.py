"""What sounds in a simulated room: speech from a folder, and synthetic voices and music."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from suresep._support.errors import InputError
from suresep._support.extras import require
from suresep._support.text import printable
from suresep_train.simulation.rooms import RATE, Array

SUFFIXES = (".flac", ".wav", ".ogg")
FEWEST_FILES = 6  # three talkers to train on, and three others to validate on
SHORTEST_SECONDS = 1.0

Sound = Callable[[np.random.Generator, int], Array]  # draws that many samples at RATE


def speech_in(folder: Path) -> list[Sound]:
    """A talker for each file in the folder or below it, in the order of their names."""
    soundfile, shown = require("soundfile", "train", "Reading speech"), printable(str(folder))
    if not folder.is_dir():
        raise InputError(f"{shown} is not a folder. Give --speech a folder of recorded speech.")
    talkers = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in SUFFIXES or path.name.startswith(".") or not path.is_file():
            continue
        try:
            if soundfile.info(path).duration >= SHORTEST_SECONDS:
                talkers.append(_recorded(path))
        except soundfile.SoundFileError as error:
            raise _unreadable(path) from error
    if len(talkers) < FEWEST_FILES:
        raise InputError(
            f"{shown} has {len(talkers)} usable files, and training needs {FEWEST_FILES} or more. "
            f"Each is one talker for a second or longer, in {', '.join(SUFFIXES)}."
        )
    return talkers


def _unreadable(path: Path) -> InputError:
    return InputError(f"{printable(str(path))} is damaged, or is not sound. Take it out.")


def _recorded(path: Path) -> Sound:
    def draw(rng: np.random.Generator, samples: int) -> Array:
        soundfile = require("soundfile", "train", "Reading speech")
        try:
            with soundfile.SoundFile(path) as file:
                rate, wanted = file.samplerate, math.ceil(samples * file.samplerate / RATE)
                file.seek(int(rng.integers(max(file.frames - wanted, 0) + 1)))
                sound = file.read(wanted, "float32", always_2d=True)[:, 0]
        except soundfile.SoundFileError as error:
            raise _unreadable(path) from error
        if not np.isfinite(sound).all():
            raise _unreadable(path)
        sound = signal.resample_poly(sound - sound.mean(), RATE, rate)
        return np.resize(np.roll(sound, rng.integers(len(sound))), samples)

    return draw


def babble(rng: np.random.Generator, samples: int) -> Array:
    """Syllables of a buzz through two formants: a voice for checks that have no recording."""
    sound, at, pitch = np.zeros(samples), 0, rng.uniform(90, 240)
    while at < samples:
        length = min(int(rng.uniform(0.12, 0.35) * RATE), samples - at)
        first, last = pitch * rng.uniform(0.85, 1.15, 2)
        turns = np.cumsum(np.linspace(first, last, length)) / RATE
        syllable = np.diff(np.floor(turns), prepend=0) + 0.03 * rng.standard_normal(length)
        for formant in rng.uniform([300, 900], [900, 3000]):
            syllable += 4 * signal.lfilter(*signal.iirpeak(formant, 5, RATE), syllable)
        sound[at : at + length] = syllable * np.hanning(length) * rng.uniform(0.4, 1)
        at += length + int(rng.exponential(0.15) * RATE)
    return sound.astype(np.float32)


def music(rng: np.random.Generator, samples: int) -> Array:
    """Three parts of sustained notes, with harmonics and vibrato."""
    sound, period = np.zeros(samples), np.arange(1024) / 1024
    for lowest in (55, 140, 300):
        at, beat, harmonics = 0, rng.uniform(0.15, 0.6), np.arange(1, 7000 // (4 * lowest))
        gains = rng.uniform(0.2, 1, len(harmonics)) / harmonics ** rng.uniform(0.7, 1.5)
        wave = gains @ np.sin(2 * np.pi * np.outer(harmonics, period))
        while at < samples:
            time = np.arange(min(int(beat * rng.integers(1, 5) * RATE), samples - at)) / RATE
            vibrato = rng.uniform(0, 0.015) * np.sin(2 * np.pi * rng.uniform(4, 7) * time)
            turns = np.cumsum(lowest * 2 ** (rng.integers(24) / 12) * (1 + vibrato)) / RATE
            shape = signal.windows.tukey(len(time), 0.2) * np.exp(-rng.uniform(0, 3) * time)
            note = np.interp(turns % 1, period, wave) + 0.02 * rng.standard_normal(len(time))
            sound[at : at + len(time)] += rng.uniform(0.2, 1) * shape * note
            at += len(time)
    return sound.astype(np.float32)
