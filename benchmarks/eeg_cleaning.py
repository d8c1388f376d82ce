"""Clean real EEG with artefacts of known value added, beside ASR and Picard.

    python benchmarks/eeg_cleaning.py FOLDER

FOLDER holds EEGLAB's eeglab_data.set and .fdt, and S001R02.edf and S001R03.edf from PhysioNet's
eegmmidb. It needs mne, meegkit and python-picard. Each cell is left / harm, in percent, after the
first 30 s: the error while the artefact is on, over the artefact, and while off, over the EEG.
"""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray
from scipy import signal

from suresep import Separator

Array = NDArray[np.float64]

CALIBRATION_S = 30
ASR_CUTOFFS = (10, 20, 30)
PICARD_SOURCES = 30
SMALL_CAPS = (["Fpz", "F3", "T7", "T8"], ["Fpz", "F4", "C3", "C4", "T7", "T8", "O1", "O2"])


class Eeg(NamedTuple):
    x: Array  # (samples, channels), in µV
    rate: int
    names: list[str]

    def only(self, names: list[str]) -> "Eeg":
        return Eeg(self.x[:, [self.names.index(name) for name in names]], self.rate, names)


class Case(NamedTuple):
    name: str
    eeg: Eeg
    artefact: Array
    on: NDArray[np.bool_]

    @property
    def x(self) -> Array:
        return self.eeg.x + self.artefact


def band(x: Array, rate: int, low: float | None, high: float | None) -> Array:
    return mne.filter.filter_data(x.T, rate, low, high, method="iir").T


def read(path: Path) -> Eeg:
    raw = mne.io.read_raw(path, preload=True)
    spelling = {name.lower(): name for name in positions()}
    names = [spelling.get(name.strip(".").lower(), "") for name in raw.ch_names]
    rate = round(raw.info["sfreq"])
    x = band(1e6 * raw.get_data().T[:-rate], rate, 1, None)  # the EDF files end in zeros
    return Eeg(x, rate, names).only([name for name in names if name])


def positions() -> dict[str, Array]:
    return mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]


def field(eeg: Eeg, centre: str, metres: float) -> Array:
    places = positions()
    distances = np.linalg.norm([places[name] - places[centre] for name in eeg.names], axis=1)
    return np.exp(-((distances / metres) ** 2))


def blink_peaks(eeg: Eeg, height: float) -> NDArray[np.intp]:
    front = band(eeg.x[:, eeg.names.index("Fpz")], eeg.rate, None, 10)
    return signal.find_peaks(front, height=height, distance=eeg.rate)[0]


def without_blinks(eeg: Eeg) -> Eeg:
    away = abs(np.arange(len(eeg.x))[:, None] - blink_peaks(eeg, 100)).min(1) > 1.5 * eeg.rate
    return eeg._replace(x=band(eeg.x[away], eeg.rate, 1, None))


def recorded_blinks(donor: Eeg, eeg: Eeg) -> list[Array]:
    """Another person's, at half their size, along their main scalp map."""
    x, reach = band(donor.only(eeg.names).x, donor.rate, None, 15), round(0.6 * donor.rate)
    peaks = [at for at in blink_peaks(donor, 250) if reach < at < len(x) - reach]
    pieces = np.array([x[at - reach : at + reach] for at in peaks]) / 2
    scalp = np.linalg.svd(pieces.mean(0), full_matrices=False)[2][:1]
    return [signal.resample_poly(p @ scalp.T @ scalp, eeg.rate, donor.rate) for p in pieces]


def scattered(name: str, eeg: Eeg, pieces: list[Array], gap_s: float, seed: int) -> Case:
    rng, artefact = np.random.default_rng(seed), np.zeros_like(eeg.x)
    on, at = np.zeros(len(artefact), bool), 2 * eeg.rate
    while at < len(on) - 3 * eeg.rate:
        piece = pieces[rng.integers(len(pieces))]
        rows = slice(at, at + len(piece))
        artefact[rows] += piece * signal.windows.tukey(len(piece), 0.3)[:, None]
        on[rows] = True
        at += round(gap_s * rng.uniform(0.6, 1.4) * eeg.rate)
    return Case(f"{name}, {len(eeg.names)} channels", eeg, artefact, on)


def cases(eeg: Eeg, closed: Eeg, donor: Eeg, seed: int) -> Iterator[Case]:
    rng, rate = np.random.default_rng(seed), eeg.rate
    yield Case("Nothing, 30 channels", eeg, 0 * eeg.x, np.zeros(len(eeg.x), bool))
    for cap in (*map(eeg.only, SMALL_CAPS), eeg, closed):
        yield scattered("Blinks", cap, recorded_blinks(donor, cap), 4, seed)
    yield scattered("Rapid blinks", eeg, recorded_blinks(donor, eeg), 2, seed)
    glance = band(np.repeat([0.0, 1, 0], round(0.6 * rate)), rate, 1, 20)
    glance = np.outer(glance, 150 * (field(eeg, "AF9", 0.08) - field(eeg, "AF10", 0.08)))
    yield scattered("Saccades", eeg, [glance, -glance], 4, seed)
    jaw = 60 * np.array([field(eeg, centre, 0.04) for centre in ("T7", "T8", "FT7", "FT8")])
    clenches = [band(rng.normal(size=(rate, 4)), rate, 15, None) @ jaw for _ in range(20)]
    yield scattered("Muscle", eeg, clenches, 9, seed)
    seconds = np.arange(len(eeg.x))[:, None] / rate - np.cumsum(rng.uniform(0.75, 0.9, 400))
    ecg = np.exp(-0.5 * (seconds / 0.011) ** 2) + 0.15 * np.exp(-0.5 * (seconds / 0.04 - 6) ** 2)
    across = 100 * (field(eeg, "P9", 0.15) - field(eeg, "F10", 0.15))
    heart = np.outer(band(ecg.sum(1), rate, 1, None), across)
    yield Case("Heart, 30 channels", eeg, heart, abs(seconds).min(1) < 0.08)


def live(case: Case) -> Array:
    separator = Separator(len(case.eeg.names), 2, sample_rate=case.eeg.rate)
    return separator.clean(case.x, "artefacts")


def asr(case: Case) -> Array:
    """Calibrated on the first 30 s, a quarter second late, at the cutoff that suits this case."""
    from meegkit.asr import ASR

    x, hop, outputs = case.x.T, case.eeg.rate // 4, []
    for cutoff in ASR_CUTOFFS:
        model = ASR(sfreq=case.eeg.rate, cutoff=cutoff, memory=2 * hop)
        with contextlib.redirect_stdout(io.StringIO()):
            model.fit(x[:, : CALIBRATION_S * case.eeg.rate])
        parts = [model.transform(x[:, at : at + hop]).real for at in range(0, x.shape[1], hop)]
        outputs.append(np.hstack(parts).T)
    return min(outputs, key=lambda out: np.linalg.norm(out - case.eeg.x))


def picard(case: Case) -> Array:
    """Fitted to the whole recording, less each source whose removal lowers the true error."""
    import picard

    count = min(PICARD_SOURCES, len(case.eeg.names))
    sources = picard.picard(case.x.T, n_components=count, tol=1e-4, random_state=0)[2].T
    out = case.x
    for source, scalp in zip(sources.T, np.linalg.lstsq(sources, case.x)[0], strict=True):
        without = out - np.outer(source, scalp)
        out = min(out, without, key=lambda x: np.linalg.norm(x - case.eeg.x))
    return out


def score(case: Case, out: Array) -> str:
    late, error = np.arange(len(out)) >= CALIBRATION_S * case.eeg.rate, out - case.eeg.x

    def percent(rows: NDArray[np.bool_], whole: Array) -> str:
        return f"{100 * np.sqrt((error[rows] ** 2).sum() / (whole[rows] ** 2).sum()):.0f}"

    left = percent(late & case.on, case.artefact) if case.on.any() else "-"
    return f"{left} / {percent(late & ~case.on, case.eeg.x)}"


def evoked_kept(eeg: Eeg) -> float:
    """The share that survives of a 10 µV response, 50 ms wide, every 1.5 s."""
    phase = np.arange(len(eeg.x)) / eeg.rate % 1.5 - 0.75
    evoked = np.outer(10 * np.exp(-0.5 * (phase / 0.05) ** 2), field(eeg, "Pz", 0.08))
    with_it, without = (live(Case("", eeg, part, phase < 0)) for part in (evoked, 0 * evoked))
    return float(np.vdot(with_it - without, evoked) / np.vdot(evoked, evoked))


def timed(method: Callable[[Case], Array], case: Case) -> tuple[Array, float]:
    start = time.process_time()
    return method(case), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    eeg = without_blinks(read(args.folder / "eeglab_data.set"))
    closed, donor = (read(args.folder / name) for name in ("S001R02.edf", "S001R03.edf"))
    methods = {"suresep, live": live, "ASR": asr, "Picard, offline": picard}
    print("| Added |", " | ".join(methods), "|\n|---" + "|---:" * len(methods) + "|")
    seconds = np.zeros(len(methods))
    for case in cases(eeg, closed, donor, args.seed):
        outputs, times = zip(*(timed(method, case) for method in methods.values()), strict=True)
        seconds += times
        print(f"| {case.name} |", " | ".join(score(case, out) for out in outputs), "|", flush=True)
    seconds[1] /= len(ASR_CUTOFFS)
    print("| Processor time |", " | ".join(f"{s / seconds[0]:.1f}" for s in seconds), "|\n")
    for cap in (eeg.only(SMALL_CAPS[1]), eeg, closed):
        print(f"An evoked response at {len(cap.names)} channels keeps {evoked_kept(cap):.1%}.")


if __name__ == "__main__":
    main()
