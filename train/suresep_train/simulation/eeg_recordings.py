"""Whole EEG recordings with known artefacts: a cap, a reference, an amplifier and its filters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import fft, signal

from suresep._eeg.montage import INFO_WIDTH, place, position
from suresep._engine.checks import Doubles
from suresep_train.simulation.eeg_corpus import RATE, Corpus, Run
from suresep_train.simulation.eeg_sources import SCALP, Source, Sources

# The last electrode of each is its reference.
HEADBANDS = (
    "tp9 af7 af8 tp10 fpz",
    "tp9 af7 af8 tp10 fpz",
    "fp1 fp2 af7 af8 tp9",
    "f7 f8 o1 o2 fpz",
)
FADE = 16  # ticks over which two real stretches are joined


class Recording(NamedTuple):
    """Arrays are (samples, channels), in units of the background EEG's level."""

    kept: Doubles  # all that must stay
    artefacts: list[Doubles | None]  # muscle, blinks, saccades and the heart
    events: Doubles  # the part of `kept` that is not background
    info: Doubles  # (channels, INFO_WIDTH): zeros if the channels have no names
    corner: float  # from 0 to 1: how far drift has raised the cleaner's own high-pass
    genuine: bool  # False if the blinks only look like blinks, one by one


def recording(
    rng: np.random.Generator,
    corpus: Corpus,
    channels: int,
    rate: int,
    seconds: int,
    baseline: Callable[[Doubles, float], np.ndarray],
) -> Recording:
    """As the cleaner sees it. `baseline` gives its high-pass, from frequencies and `corner`."""
    sites, stretches, reference = _cap(rng, corpus, channels)
    s = Sources(rng, sites, rate, seconds)
    response, drifting = _amplifier(s)
    wander = s.spread(0.2, 150) * drifting
    corner = min(max(np.log(wander + 0.1) / 4 + s.normal(0, 0.2), 0.0), 1.0) * drifting
    response *= baseline(s.hertz, corner)
    mixing = np.eye(channels + 1, channels) - reference[:, None]
    mixing *= np.exp(s.normal(0, 0.08, channels)) * (
        -1 if s.chance(0.35 if drifting else 0.17) else 1
    )

    def recorded(*sources: Source) -> Doubles:
        waves = np.vstack([waves.T for waves, _ in sources], dtype=np.float32)
        maps = (np.vstack([maps for _, maps in sources]) @ mixing).astype(np.float32)
        return fft.irfft(fft.rfft(waves) * response).T @ maps

    eyes, every = s.eye_maps(), np.eye(channels + 1)
    hiss = s.noise(np.hypot(s.hertz, 1) ** -s.uniform(0, 0.8), channels + 1)
    hiss_size = s.spread(0.01, 0.08) if stretches else s.spread(0.02, 0.5)
    background = [(hiss, every * hiss_size * s.spread(0.6, 2, channels + 1))]
    background.append(
        (_stitched(s, stretches), every)
        if stretches
        else s.brain(int(rng.integers(6, 16)) + channels // 3)
    )
    if s.chance(0.3):
        background.append(s.muscles(tonic=True))
    if s.chance(0.5):  # the eyes are never quite still
        restless = s.noise(1 / np.hypot(s.hertz, 0.7) ** s.uniform(0.8, 1.5), 2)
        background.append((restless, eyes[[0, 2]] * s.spread(0.15, 1.5)))
    if s.chance(0.3):  # too faint for the cell to notch unasked
        phase = 2 * np.pi * s.rng.choice([50, 60]) * s.time[:, None] + [0, np.pi / 2]
        background.append((np.cos(phase), s.normal(0, s.spread(0.05, 0.8), (2, channels + 1))))
    if drifting:
        drift = s.noise(1 / np.hypot(s.hertz, 0.01) ** 2.2, channels + 1)
        background.append((drift, every * wander * s.spread(0.3, 1, channels + 1)))
        lids = s.noise(1 / np.hypot(s.hertz, 0.1) ** 1.8)
        background.append((lids, eyes[:1] * s.spread(0.1, 4)))
    calm = recorded(*background)
    if s.chance(0.12):  # an amplifier that is still settling
        fading = np.exp(-s.time / s.spread(0.2, 1.0))[:, None] * s.spread(5, 100)
        calm += (
            fading
            * s.noise(1 / np.hypot(s.hertz, s.spread(0.3, 30)), 2)
            @ s.normal(size=(2, channels))
        )
    if s.chance(0.1):  # the first part has lost the eyes' dimension, as after ICA
        lost, end = eyes[0] @ mixing, int(s.uniform(0.15, 0.6) * s.length)
        calm[:end] -= np.outer(calm[:end] @ lost, lost / (lost @ lost))
    else:
        end = 0

    shares = {
        s.sleep_waves: 0.25,
        s.discharges: 0.3,
        s.louder_brain: 0.15,
        s.electrode_trouble: 0.2,
        lambda: s.movements(eyes): 0.3,
    }
    happenings = [make() for make, share in shares.items() if s.chance(share)]
    events = recorded(*happenings) if happenings else np.zeros_like(calm)
    genuine = s.chance(0.85)
    artefacts = [
        recorded(s.muscles()) if s.chance(0.3) else None,
        recorded(s.blinks(eyes, corpus.donors, genuine)) if s.chance(0.68) else None,
        recorded(s.saccades(eyes)) if s.chance(0.33) else None,
        recorded(s.heart()) if s.chance(0.22) else None,
    ]
    if artefacts[1] is not None:
        artefacts[1][:end] = 0
    info = np.zeros((channels, INFO_WIDTH))
    if s.chance(0.45):
        info[:, 1:] = [place(site) for site in sites[:channels]]
    return Recording(calm + events, artefacts, events, info, corner, genuine)


def _cap(
    rng: np.random.Generator, corpus: Corpus, channels: int
) -> tuple[Doubles, list[Doubles], Doubles]:
    """The sites and one more, any real EEG at them, and each one's weight in the reference."""
    headband = channels <= 4 and rng.random() < 0.45
    runs = [run for run in corpus.runs if len(run.sites) >= (32 if headband else channels)]
    dense = [run for run in runs if len(run.sites) >= 32]
    runs = dense if dense and rng.random() < 0.3 else runs
    is_real = runs and rng.random() < (0.6 if len(runs) > len(dense) else 0.45)
    pool, stretches = runs[rng.integers(len(runs))] if is_real else Run(SCALP, [])
    picks = np.resize(rng.permutation(len(pool)), channels + 1)
    if headband:
        *names, last = rng.choice(HEADBANDS).split()
        wanted = np.array([position(n) for n in (*rng.permutation(names)[:channels], last)])
        picks = norm(pool - wanted[:, None], axis=2).argmin(1)
    elif rng.random() < 0.75:
        brow = rng.choice(np.flatnonzero((pool[:, 1] > 0.9) & (pool[:, 2] > -0.1)))
        picks[0] = picks[0] if brow in picks else brow
    electrode, average = np.eye(channels + 1)[-1], np.r_[np.ones(channels) / channels, 0]
    choices = [0 * average, 0 * average, average if channels > 3 else 0 * average]
    choices += [electrode] * (len(pool) > channels)
    reference = electrode if headband else choices[rng.integers(len(choices))]
    return pool[picks], [stretch[:, picks] for stretch in stretches], reference


def _stitched(s: Sources, stretches: list[Doubles]) -> Doubles:
    """Real stretches, cross-faded in a random order, at unit level."""
    ticks, pieces = s.length * RATE // s.rate, list[Doubles]()
    fade = np.sin(np.linspace(0, np.pi / 2, FADE))[:, None]
    tail = np.zeros((FADE, len(s.sites)))
    sizes = np.array([len(stretch) for stretch in stretches])
    while sum(len(piece) for piece in pieces) < ticks:
        one = stretches[s.rng.choice(len(sizes), p=sizes / sizes.sum())]
        one = one[s.rng.integers(len(one) // 3) :][: 20 * RATE] * int(s.rng.choice([-1, 1]))
        pieces += [one[:FADE] * fade + tail, one[FADE:-FADE]]
        tail = one[-FADE:] * fade[::-1]
    x = np.vstack(pieces, dtype=np.float32)[:ticks]
    x = x if s.rate == RATE else signal.resample(x, s.length)
    return x / x.std()


def _amplifier(s: Sources) -> tuple[np.ndarray, bool]:
    """The frequency response of the filters, and whether there is no high-pass among them."""
    response, drifting = np.ones(len(s.hertz), np.complex64), s.chance(0.25)
    filters = [] if drifting else [("high", s.rng.choice(np.array([1.0, s.spread(0.3, 1.5)])))]
    filters += [("low", s.uniform(25, 50))] * s.chance(0.3)
    causal = s.chance(0.4)
    for kind, hertz in filters:
        poles = signal.buttap(s.rng.choice([2, 2 if causal else 4]))[1]
        frequency = 1j * s.hertz / hertz
        one = np.prod([frequency ** (kind == "high") / (frequency - pole) for pole in poles], 0)
        response *= one if causal else abs(one) ** 2
    if not drifting and s.chance(0.2):  # a headband's own coupling
        response *= 1j * s.hertz / (1j * s.hertz + s.spread(0.5, 3))
    return response, drifting
