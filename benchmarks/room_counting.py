"""How often `suresep separate` counts the talkers right. DATA is as for room_accuracy.py.

Each scene has 12 s of one to four talkers at five microphones, with an RT60 of 0.3 s. They speak at
once or in turns, in quiet or over diffuse noise 15 dB down.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from room_cases import Case, excerpts, ring_in_a_room

from suresep._apps.room.counting import count_talkers
from suresep.files import open_recording
from suresep_train.simulation import rooms
from suresep_train.simulation.room_scenes import heard
from suresep_train.simulation.rooms import RATE

MICROPHONES, SECONDS, OVERLAP_SECONDS = 5, 12, 0.5


def scene(
    rng: np.random.Generator, data: Path, talkers: int, in_turns: bool, noisy: bool
) -> np.ndarray:
    time, x = np.arange(SECONDS * RATE) / RATE, np.zeros((MICROPHONES, SECONDS * RATE))
    room = ring_in_a_room(rng, Case(0.3, MICROPHONES, talkers), talkers)
    sounds = excerpts(rng, sorted((data / "speech").glob("*.flac")), talkers)
    for k, (sound, place) in enumerate(zip(sounds, room.responses, strict=True)):
        turn = (time - k * SECONDS / talkers) % SECONDS < SECONDS / talkers + OVERLAP_SECONDS
        image = heard(sound[: len(time)] * (turn if in_turns else 1), place)
        x += image * (0.03 * 10 ** rng.uniform(-1 / 8, 1 / 8) / image[0].std())
    noise = noisy * 10 ** (-15 / 20) * rooms.diffuse_noise(rng, room.microphones, len(time), 250)
    return (x + x.std() * (noise + 10 ** (-50 / 20) * rng.normal(size=x.shape))).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=3, help="of each of the 16 kinds of scene")
    options, right = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scene.wav"
        kinds = itertools.product(range(1, 5), (False, True), (False, True), range(options.trials))
        for talkers, in_turns, noisy, trial in kinds:
            rng = np.random.default_rng([options.seed, talkers, in_turns, noisy, trial])
            soundfile.write(path, scene(rng, options.data, talkers, in_turns, noisy), RATE, "FLOAT")
            count = count_talkers(open_recording(path))
            right.append(count == talkers)
            print(f"{talkers=} {in_turns=} {noisy=}: counted {count}", flush=True)
    print(f"Right in {sum(right)} of {len(right)}")


if __name__ == "__main__":
    main()
