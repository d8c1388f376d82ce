"""The network's input features, for each talker in each bin and in the bands around it.

A talker's residual is the rest of their microphone, x_0 - y_k. Powers are relative to the
bin's level. Nothing here depends on the number or the order of the talkers and microphones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room import bands, microphones, spatial
from suresep_train.cells.room.complex_arrays import Complex, mean, total
from suresep_train.cells.room.constants import BANDS, BINS, TINY, Constants
from suresep_train.cells.room.delays import Delays, mixing_phases, n_pairs, others, relative_phases
from suresep_train.cells.room.state import Indices, State

SCALES = 3  # of the band features: one band, a few, and all
REACH = 16  # bins on either side that the smoothing over bins takes in

# A gain and an offset bring each feature to about unit range. The network applies them.
_LOG, _PLAIN = (0.3, 0.5), (1.0, 0.0)
_SIGNED = [_PLAIN, (4.0, -1.0), (6.0, -1.0), (2.0, 0.0), (3.0, 0.0), *[_PLAIN] * 4]
_SIGNED += [(3.0, 0.0), (2.0, 0.0), (2.0, 0.0), (4.0, 0.0), (2.0, 0.0), (3.0, 0.0)]
POWERS_IN_BANDS, SIGNED_IN_BANDS = 4, 7  # the first few of each kind are also given by band
_OF_BINS = [_LOG] * 15 + _SIGNED
_OF_BANDS = [_LOG] * SCALES * POWERS_IN_BANDS
_OF_BANDS += [(1.5 * a, 1.5 * b) for a, b in _SIGNED[:SIGNED_IN_BANDS] for _ in range(SCALES)]
_OF_BANDS += [_PLAIN, _PLAIN, _PLAIN, (2.0, 0.0), (0.5, 0.0), (0.15, 0.7)]
GAINS, OFFSETS = torch.tensor(_OF_BINS + _OF_BANDS).T.contiguous()
N_BIN_FEATURES, N_BAND_FEATURES = len(_OF_BINS), len(_OF_BANDS)


class Inputs(NamedTuple):
    in_bins: Tensor  # (N_BIN_FEATURES, K, F)
    in_bands: Tensor  # (N_BAND_FEATURES, K, B)
    variance: Tensor  # (K, 1): each talker's broadband power
    dominance: Tensor  # (K, B): from -1, all residual, to 1, all talker


def _gaussian(offsets: Tensor, width: float) -> Tensor:
    return (-0.5 * (offsets / width) ** 2).softmax(0)


def _smoothing(width: float) -> Tensor:
    """Return the matrix of Gaussian means for 2 REACH bins with REACH more on either side."""
    offsets = torch.arange(4 * REACH)[:, None] - torch.arange(REACH, 3 * REACH)
    return _gaussian(offsets.float().where(offsets.abs() <= REACH, torch.inf), width)


def _stack(parts: list[Tensor]) -> Tensor:
    """Stack (K, F) arrays as torch.stack does, but in two ONNX nodes."""
    return torch.cat(parts).reshape(len(parts), -1, BINS)


class Features:
    def __init__(self, k: Constants, delays: Delays) -> None:
        self.k, self.delays = k, delays
        self.narrow, self.wide = _smoothing(k.narrow_bins), _smoothing(k.wide_bins)
        band = torch.arange(BANDS)
        wide = _gaussian(band[:, None] - band, k.wide_bands)
        self.scales = torch.cat([torch.eye(BANDS), wide, torch.full_like(wide, 1 / BANDS)], 1)
        self.log_frequency = (bands.band_means(bands.HERTZ) / 1000).log()
        steps = [
            *[1.0] * 2,  # the last frame's powers, of talker and residual
            *[k.echo_step] * 2,  # their echoes
            *[k.coherence_step] * 2,  # their cross-spectrum, which shows leakage
            *[k.slow_step] * 3,  # the same, and dominance
            *[k.agreement_step] * 2,  # dominance times that of all bins, and that of its neighbours
            k.agreement_step,  # the direction of the frames
        ]
        self.rumble = (bands.HERTZ / -k.rumble_hertz).clamp_min(-10).exp()
        self.steps = torch.tensor(steps)[:, None, None]

    def __call__(self, x: Complex, state: State, index: Indices) -> tuple[Inputs, Tensor]:
        """Return the features of x (M, F) under the previous filter, and the next averages."""
        at = microphones.of_filters(state, index, self.k)
        response = spatial.responses(state, at, index)
        y = response * spatial.unmixed(x, state, index)
        residual = x.map(lambda part: at @ part) - y
        own, rest = y.power(), residual.power()
        share = 1 / (own + rest).clamp_min(TINY)
        dominance, cross = (own - rest) * share, y.times_conjugate(residual) * share
        now = _stack([own, rest, dominance])
        narrow, wide = self._over_bins(now)
        variance, rest_variance = bands.broadband(now[:2]) + self.k.power_floor
        overall = (variance - rest_variance) / (variance + rest_variance)

        fits, peak = self._directions(x, state, index)
        latest = [own, rest] * 2 + [cross.re, cross.im] * 2
        latest += [dominance, dominance * overall, dominance * wide[2], fits[2]]
        averages = state.averages + self.steps * (_stack(latest) - state.averages)
        quick, slow = (Complex(averages[at], averages[at + 1]).power().sqrt() for at in (4, 6))

        gains = self._gains(x, response.power(), state, index)
        powers = torch.cat([now[:2], state.averages[:4], narrow[:2], wide[:2], gains])
        signed = [dominance, quick, slow, averages[8], averages[9], *fits]
        signed += [averages[10], wide[2], cross.re, averages[4], averages[11]]
        signed.append(self.rumble.expand_as(own))

        start = state.age / -torch.tensor([self.k.short_start, self.k.long_start])
        tilt = bands.band_means(state.level).clamp_min(TINY).log()
        context = [*start.exp(), state.activity, peak, self.log_frequency, tilt - tilt.amax(0)]
        zeros = torch.zeros_like(state.dominance_mean)[None]
        in_bands = [
            (self._over_bands(powers[:POWERS_IN_BANDS]) + self.k.power_floor).log(),
            self._over_bands(_stack(signed[:SIGNED_IN_BANDS])),
            *(zeros + value for value in context),
        ]
        logarithms = (powers + self.k.power_floor).log().flatten(0, 1)
        in_bins = torch.cat([logarithms, *signed]).reshape(N_BIN_FEATURES, -1, BINS)
        return Inputs(in_bins, torch.cat(in_bands), variance, bands.band_means(dominance)), averages

    def _gains(self, x: Complex, leakage: Tensor, state: State, index: Indices) -> Tensor:
        """Return five powers, (5, K, F).

        They are the mixture's, the usual leakage of each talker and of the others, the filter's
        gain for uncorrelated noise, and the size of the covariance.
        """
        noise_gain = leakage * state.unmixing.take(0, index.talkers).power().sum(1)
        gathered = spatial.mean_diagonal(state.covariances, index).index_select(0, index.talkers)
        mixture = mean(x.power()).expand_as(leakage)
        return _stack([mixture, leakage, others(leakage, index), noise_gain, 0.01 * gathered])

    def _directions(self, x: Complex, state: State, index: Indices) -> tuple[list[Tensor], Tensor]:
        """Return how much better x and the talker's column of A fit its delays than the others'.

        Each is given as a difference and as a ratio, which keeps its size at low frequencies.
        """
        columns, pairs = mixing_phases(state, index), n_pairs(state, index)
        own, peak = self.delays.templates(columns, pairs, index)
        rivals = own.map(lambda part: others(part, index))
        differences, ratios = [], []
        for phases in (relative_phases(x[:, None], state, index), columns):
            near, far = (1 - total(phases.dot(template)) / pairs for template in (own, rivals))
            differences.append(far - near)
            ratios.append((far - near) / (far + near + self.k.phase_floor))
        return differences + ratios, peak

    def _over_bins(self, v: Tensor) -> list[Tensor]:
        """Return narrow and wide means of (n, K, F). onnxruntime's Conv takes twice as long."""
        runs = torch.nn.functional.pad(v, (REACH, REACH)).unflatten(-1, (-1, 2 * REACH))
        surrounded = torch.cat([runs[:, :, :-1], runs[:, :, 1:]], -1)
        return [(surrounded @ smoothing).flatten(2) for smoothing in (self.narrow, self.wide)]

    def _over_bands(self, v: Tensor) -> Tensor:
        """Average (n, K, F) over one band, a few and all, to (3 n, K, B)."""
        scaled = (bands.band_means(v) @ self.scales).unflatten(-1, (SCALES, BANDS))
        return scaled.transpose(1, 2).flatten(0, 1)
