"""Online AuxIVA with learned weights, forgetting and masks, one frame at a time.

In each STFT bin a room mixes almost instantaneously, and online AuxIVA (Ono, WASPAA 2011; Taniguchi
et al., HSCMA 2014) is a weighted RLS there. With x the frame over the bin's level, W the unmixing
matrix with rows w_kᴴ, and A = W⁻¹:

    y_k = A_0k w_kᴴ x                   talker k at microphone 0, by the previous filter
    o   = MLP(features of x, y_k, A)    four numbers for each talker and bin
    φ_k = exp(6 tanh(o_0 / 6)) / r_k    the weight; r_k is the broadband power of y_k
    λ_k = exp(-0.3 σ(o_1 + b))          the forgetting factor; b is higher at the start
    V_k ← λ_k V_k + φ_k x xᴴ            the weighted covariance
    W, A ← one sweep of ISS on the V_k
    y_k = A_0k w_kᴴ x                   again, by the new filter
    z_k = σ(o_2 + 3) y_k + σ(o_3 - 3) (x_0 - y_k)    the mask

With more microphones than talkers, the spare outputs model steady noise, with φ = 1. For one
talker, steering then finds a generalised eigenvector, which is the rank-one MVDR beamformer
(Warsitz and Haeb-Umbach, 2007). Offsets are added to the weights then, since speech may be noise.
seats.py then gives each z_k an output, and may put a louder microphone in the place of 0.
`step` holds all the control flow. Its parts have none, so that the exporter can trace them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from suresep._support.errors import InputError
from suresep_train.cells.room import bands, front, microphones, seats, signatures, spatial, swaps
from suresep_train.cells.room.complex_arrays import Complex, mean
from suresep_train.cells.room.constants import (
    BINS,
    CHECK_EVERY,
    CYCLE,
    MAX_AGE,
    MAX_MICROPHONES,
    TINY,
    Constants,
)
from suresep_train.cells.room.delays import Delays
from suresep_train.cells.room.features import Features, Inputs
from suresep_train.cells.room.network import Network, controls, on_frame
from suresep_train.cells.room.state import Indices, State
from suresep_train.cells.room.transform import Basis, analyse, synthesise

MAX_UNITS = 512


@dataclass(frozen=True)
class RoomConfig:
    first_layer: int = 40
    second_layer: int = 24
    constants: Constants = field(default_factory=Constants)

    def __post_init__(self) -> None:
        for width in (self.first_layer, self.second_layer):
            if not isinstance(width, int) or not 1 <= width <= MAX_UNITS:
                raise InputError(f"A layer has 1 to {MAX_UNITS} units, not {width!r}.")


class Analysis(NamedTuple):
    """One frame, between the update of the covariances and the output."""

    learning: Tensor  # 1 if the frame is learned from
    enough: Tensor  # 1 if there are as many good microphones as talkers
    windowed: Tensor  # (M, N): the samples
    x_re: Tensor  # (M, F): the spectra over `scale`
    x_im: Tensor
    scale: Tensor  # (F,)
    power: Tensor  # (F,): the microphones' mean, in the input's units
    keep: Tensor  # (K, F)
    restore: Tensor

    @property
    def x(self) -> Complex:
        return Complex(self.x_re, self.x_im)


class Outputs(NamedTuple):
    z: Complex  # (K, F): each seat's talker, in the input's units
    mixture: Complex  # (K, F): each seat's microphone, likewise
    top_gain: Tensor  # (K, 1): the ratio of the two in the top bins, for all that lies above them
    own: Tensor  # (K, M): 1 at each seat's microphone
    seated: Tensor  # (K, K): 1 at each filter's seat
    response: Complex  # (K, F): each filter's entry of A at its seat's microphone


class StepResult(NamedTuple):
    state: State
    analysis: Analysis
    inputs: Inputs
    swap: tuple[Tensor, Tensor] | None  # the bands and the order, if a swap was undone first


class RoomCell(nn.Module):
    def __init__(self, config: RoomConfig) -> None:
        super().__init__()
        self.config, self.k = config, config.constants
        self.network = Network(config.first_layer, config.second_layer)
        self.lone_offsets = Network(config.first_layer, config.second_layer)
        for offsets in self.lone_offsets.parameters():
            nn.init.zeros_(offsets)
        self.seats = seats.Network()
        with torch.device("cpu"):  # frames run there, wherever the network is trained
            self.delays = Delays(self.k)
            self.features = Features(self.k, self.delays)

    def lone_layers(self) -> list[Tensor]:
        """Return the layers for one talker, through which only the offsets learn."""
        both = zip(self.network.layers(), self.lone_offsets.layers(), strict=True)
        return [layer.detach() + offsets for layer, offsets in both]

    def step(
        self, frame: Tensor, state: State, frozen: Tensor, basis: Basis, index: Indices
    ) -> StepResult:
        """Learn from `frame` (M, N). `seat` and `samples` then give its outputs."""
        swap = None
        if state.clock % CHECK_EVERY == 0 and not (frozen and state.age > 0):
            state = spatial.refine_inverse(state, index, self.k)
            found, swapped, order = swaps.find(state, index, self.delays, self.k)
            if found:
                state, swap = swaps.undo(state, swapped, order, index), (swapped, order)
        state, analysis, inputs = self.analyse_frame(frame, state, frozen, basis, index)
        if analysis.learning:
            covariances = spatial.load_covariances(state, index, self.k)
            filters = state.unmixing, state.mixing
            order, steps = spatial.steered_outputs(state, index)
            for output in order[: int(steps), None]:
                filters = spatial.steer(output, covariances, *filters, index)
            state = state.with_filters(*filters)
        return StepResult(state, analysis, inputs, swap)

    def analyse_frame(
        self, frame: Tensor, state: State, frozen: Tensor, basis: Basis, index: Indices
    ) -> tuple[State, Analysis, Inputs]:
        """Run a step on `frame` (M, N) up to and including the update of the covariances."""
        k, screened = self.k, front.screen(frame, basis.window, state, index, self.k)
        state = state._replace(skipped=front.count_skipped(frame, state), bad=screened.bad)
        windowed = screened.samples * basis.window
        spectra = analyse(windowed, basis) * bands.ABOVE_ZERO
        power = mean(spectra.power())
        state = front.track_activity(power, state, k)
        state, transient = front.track_transients(power, state, k)
        active = ((state.activity > k.min_activity) & screened.usable & ~transient).float()
        state = microphones.track(screened.gram, spectra, active, state, index, k)
        enough = screened.enough.float()
        learning = active * enough * (frozen == 0).float()
        state, divisor = front.track_level(power, active, state, k)
        scale = divisor.sqrt()
        x = spectra.map(lambda part: part / scale + k.dither)

        inputs, averages = self.features(x, state, index)
        is_lone = index.talkers.max() == 0
        both = zip(self.lone_layers(), self.network.layers(), strict=True)
        outputs = on_frame(inputs, [torch.where(is_lone, *pair) for pair in both])
        weight, decay, *masks = controls(outputs, inputs.variance, state.age, k)
        weights = torch.cat([weight, torch.ones(1, BINS)]).index_select(0, index.covariances)
        decays = torch.cat([decay, mean(decay)[None]]).index_select(0, index.covariances)
        recent = bands.broadband(decay).amax(0) - state.forgetting
        state = swaps.track_dominance(inputs.dominance, learning, state, k)._replace(
            clock=(state.clock + 1) * (state.clock < CYCLE - 1).float(),
            age=(state.age + learning).clamp_max(MAX_AGE),
            forgetting=state.forgetting + k.forgetting_step * learning * recent,
            averages=averages,
            covariances=spatial.accumulate(
                state.covariances, x, learning * weights, learning * decays
            ),
        )
        analysis = Analysis(learning, enough, windowed, x.re, x.im, scale, power, *masks)
        return state, analysis, inputs

    def heard(self, analysis: Analysis, state: State, index: Indices) -> tuple[State, seats.Heard]:
        gains = mean(state.mixing.take(1, index.talkers).power()) * analysis.keep.square()
        powers = spatial.unmixed(analysis.x, state, index).power() * gains * analysis.enough
        latest = signatures.of_frame(analysis.x, powers, state, index, self.k)
        energies = (powers @ (state.level / state.level.sum())[:, None])[:, 0]
        shares = energies / (energies.sum() + self.k.power_floor)
        log_powers = (1 + powers / self.k.rise_floor).log()
        rises = log_powers - state.log_powers
        overall = rises.mean(1, True)
        products = torch.stack([rises @ rises.T / BINS, overall * overall.T])
        progress = analysis.learning, state.age, state.forgetting
        return state._replace(log_powers=log_powers), seats.Heard(
            *latest, shares, products, *progress
        )

    def seat(self, analysis: Analysis, state: State, index: Indices) -> State:
        """Decide the output and the microphone of each filter."""
        state, heard = self.heard(analysis, state, index)
        state = seats.assign(self.seats, heard, state, index, self.delays, self.k)[0]
        return signatures.choose_microphones(state, index, self.k)

    def outputs(self, analysis: Analysis, state: State, index: Indices) -> Outputs:
        """With too few microphones, all the outputs get equal shares of the reference."""
        enough = analysis.enough > 0
        is_reference = (index.microphones == microphones.reference(state)).float()
        own = enough.float() * (state.own_microphones - is_reference) + is_reference
        seated = (index.talkers[:, None] == index.talkers).float()
        seated = seated + enough.float() * (state.seated - seated)
        # Filters that share a seat have less to keep out, and nothing if they all do.
        sharers = seated @ seated.sum(0)[:, None]
        apart = 1 - (sharers - 1) / index.talkers.max().clamp_min(1).float()
        keep, restore = 1 + apart * (analysis.keep - 1), apart * analysis.restore
        share = (1 - analysis.enough) / (index.talkers.max() + 1)
        of_filter = analysis.enough * (keep - restore)
        of_microphone = analysis.enough * restore + share
        at = seated @ own
        response = spatial.responses(state, at, index)

        mixture = analysis.x.map(lambda part: at @ part)
        y = response * spatial.unmixed(analysis.x, state, index)
        z = (y * of_filter + mixture * of_microphone).map(lambda part: seated.T @ part)
        mixture = analysis.x.map(lambda part: own @ part * analysis.scale)
        mixture_power = mixture.power()
        # A close microphone may have all the power. The bound keeps the dither out of silence.
        at_own = torch.minimum(mixture_power, MAX_MICROPHONES * analysis.power)
        limit = torch.maximum(self.k.max_gain * analysis.power, at_own)
        z = z * torch.minimum(analysis.scale, (limit / z.power().clamp_min(TINY)).sqrt())
        top = slice(-self.k.top_bins, None)
        gain = z[:, top].power().sum(1, True) / mixture_power[:, top].sum(1, True).clamp_min(TINY)
        return Outputs(z, mixture, gain.clamp_max(1.0).sqrt(), own, seated, response)

    def samples(self, analysis: Analysis, state: State, basis: Basis, index: Indices) -> Tensor:
        """Return the frame of each talker (K, N), to be windowed, overlapped and added."""
        z, mixture, gain, own, *_ = self.outputs(analysis, state, index)
        return synthesise(z - mixture * gain, basis) + (gain * own) @ analysis.windowed

    def flags(self, age: Tensor, forgetting: Tensor) -> Tensor:
        """Return whether the stream has converged, and whether its mixing has changed: (2,)."""
        settled, quick = age >= self.k.settled_after, forgetting > self.k.changed_decay
        return torch.cat([settled & ~quick, settled & quick])
