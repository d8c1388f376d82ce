"""The room model's CPU time on one thread beside pyroomacoustics' ILRMA, and its memory."""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pyroomacoustics
from scipy import signal
from threadpoolctl import threadpool_limits

from suresep import Separator
from suresep_train.simulation.room_scenes import heard
from suresep_train.simulation.room_sounds import babble
from suresep_train.simulation.rooms import RATE, random_room

SECONDS, REPEATS = 20, 3
# microphones, talkers, sample rate, milliseconds in a call
LIVE = [(2, 2, RATE, 64), (2, 2, RATE, 8), (2, 2, 48000, 64), (4, 2, RATE, 64), (4, 4, RATE, 64)]
LIVE += [(8, 2, RATE, 64), (8, 8, RATE, 64)]
LIVE_SECONDS = 3


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_calls(separator: Separator, x: np.ndarray, rows: int) -> None:
    for at in range(0, len(x), rows):
        separator.process(x[at : at + rows])


def ilrma(x: np.ndarray) -> None:
    stft = signal.ShortTimeFFT(signal.get_window("hann", 4096), 1024, RATE)
    stft.istft(pyroomacoustics.bss.ilrma(stft.stft(x.T).T, n_iter=50).T, k1=len(x))


def main() -> None:
    rng = np.random.default_rng(0)
    places = random_room(rng, 8).responses[:2]
    x = sum(heard(babble(rng, SECONDS * RATE), place) for place in places).T.astype(float)
    x += 0.003 * x.std() * rng.normal(size=x.shape)
    pair = x[:, [0, 4]]

    separator = Separator(2, model="room", sample_rate=RATE)
    peaks = []
    for _ in range(6):
        in_calls(separator, pair, RATE)
        peaks.append(peak_megabytes())
    print(f"Peak memory: {peaks[0]:.0f} MB after 20 s, {peaks[-1]:.0f} MB after 120 s")

    both = partial(separator.process, pair), partial(ilrma, pair)
    ours, theirs = np.median([[seconds(work) for work in both] for _ in range(REPEATS)], axis=0)
    print(
        f"{SECONDS} s at once: {ours:.2f} s. ILRMA: {theirs:.2f} s, {theirs / ours:.1f} times that"
    )

    for microphones, talkers, rate, milliseconds in LIVE:
        separator = Separator(microphones, talkers, model="room", sample_rate=rate)
        live = signal.resample_poly(x[: LIVE_SECONDS * RATE, :microphones], rate, RATE)
        load = seconds(partial(in_calls, separator, live, rate * milliseconds // 1000))
        print(
            f"{microphones} x {talkers} at {rate} Hz, calls of {milliseconds} ms: "
            f"{load / LIVE_SECONDS:.1%} of real time"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
