"""SI-SDR that the room model and its peers gain over microphone 0: the mean, then the worst trial.

DATA holds, all at 16 kHz: speech/*.flac, a talker each and over 20 s long; music.flac; office.npy,
measured responses (places, taps, microphones); and sisec.npy, recorded images (talkers, samples,
microphones). docs/room.md says where ours came from.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics
import torch
from room_cases import CASES, RECORDED, trials
from scipy import signal

from suresep import Separator
from suresep_train.cells.room import stream
from suresep_train.cells.room.cell import RoomCell, RoomConfig
from suresep_train.cells.room.task import gain_db
from suresep_train.simulation.rooms import RATE

STFT = signal.ShortTimeFFT(signal.get_window("hann", 4096), 1024, RATE)
PEER_GAIN = 30  # pyroomacoustics starts from variances near 1


def room(x: np.ndarray, talkers: int, rate: int = RATE, latency: float | None = None) -> np.ndarray:
    separator = Separator(x.shape[1], talkers, model="room", sample_rate=rate, latency=latency)
    if rate == RATE:
        return separator.process(x)[separator.latency :]
    y = separator.process(signal.resample_poly(x, rate, RATE))[separator.latency :]
    return signal.resample_poly(y, RATE, rate)


def untrained(x: np.ndarray, talkers: int) -> np.ndarray:
    """The same cell with its network's outputs at zero, which is online AuxIVA."""
    with torch.inference_mode():
        return stream.separate(
            RoomCell(RoomConfig()), torch.tensor(x).float(), talkers, RATE
        ).numpy()


def batch(method: Callable[..., np.ndarray], x: np.ndarray, **options: int) -> np.ndarray:
    np.random.seed(0)  # they start from the global generator
    return STFT.istft(method(PEER_GAIN * STFT.stft(x.T).T, **options).T, k1=len(x)).T


METHODS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "room": room,
    "room-48k": lambda x, talkers: room(x, talkers, 48000),
    **{f"room-{ms}ms": partial(room, latency=ms / 1000) for ms in (8, 16, 32, 64, 128, 192)},
    "untrained": untrained,
    # ILRMA gives an output for each microphone, and the score picks the best.
    "ilrma": lambda x, talkers: batch(pyroomacoustics.bss.ilrma, x, n_iter=50),
    "fastmnmf2": lambda x, talkers: batch(pyroomacoustics.bss.fastmnmf2, x, n_src=talkers),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["room"])
    parser.add_argument(
        "--cases", nargs="+", choices=[*CASES, RECORDED], default=[*CASES, RECORDED]
    )
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(f"{'case':12}", *(f"{name:>12}" for name in options.methods))
    for name in options.cases:
        gains = [
            [gain_db(s, METHODS[method](s.x, s.images.shape[1])) for method in options.methods]
            for s in trials(options.data, name, options.seed, options.trials)
        ]
        cells = (f"{column.mean():6.1f} {column.min():5.1f}" for column in np.array(gains).T)
        print(f"{name:12}", *cells, flush=True)


if __name__ == "__main__":
    main()
