"""Each pair's step: recursive least squares on its separation equations, or a rotation.

n ← λ n + fresh        n h ← λ n h + fresh ĥ        λ = 1 / (1 + n process noise)

⎡h_kj   1  ⎤ ⎡Δ_kj⎤     ⎡g_kj⎤ fresh
⎣ 1    h_jk⎦ ⎣Δ_jk⎦ = - ⎣g_jk⎦ ─────        B ← (I + Δ + V) B
                                 n
"""

import torch
from torch import Tensor

from suresep_train.cells.block.algebra import choose, over_pairs, ramp, toward
from suresep_train.cells.block.constants import EPSILON, SMALL, WINDOW, Constants
from suresep_train.cells.block.controller import Factors
from suresep_train.cells.block.covariance import Covariance
from suresep_train.cells.block.cumulants import Rotation
from suresep_train.cells.block.score import Evidence
from suresep_train.cells.block.state import Geometry, State


def remembered(
    s: State,
    evidence: Evidence,
    seen: Covariance,
    factors: Factors,
    robust: Tensor,
    fresh: Tensor,
    k: Constants,
) -> State:
    """A Kalman variance update. Evidence on source j is lost only as far as j is excited."""
    noise = factors.pair_noise * (
        factors.process_noise * (k.process_noise * fresh) * seen.excitation
    )
    kept = s.memory.clamp_max(1.0) / (1 + robust * fresh / k.robust_memory + s.count * noise)
    count = (kept * s.count + fresh).clamp_max(k.longest_memory)
    decay = 1 + factors.velocity_decay * (k.velocity_decay * fresh / count)
    curvature = kept * s.curvature + fresh * evidence.curvature
    return s._replace(count=count, curvature=curvature, velocity=kept * s.velocity / decay)


def newton_step(h: Tensor, g: Tensor, C: Tensor, factors: Factors, k: Constants) -> Tensor:
    """Solve each pair's 2 x 2 system."""
    least = 1 + k.damping * factors.damping
    h = h * (least / (h * h.mT).sqrt()).clamp_min(1.0)
    # Asking for uncorrelated outputs adds the same weight to every entry of the system.
    pull = k.decorrelation * factors.decorrelation
    g, h, coupling = g + pull * C, h + pull, 1 + pull
    return (coupling * g.mT - h.mT * g) / (h * h.mT - coupling.square())


@torch.no_grad()
def scores_share(contrast: Tensor, rotation: Rotation, s: State, k: Constants) -> Tensor:
    """The cumulants take over a pair that looks white and Gaussian, or is stuck half mixed.

    This is not learned: a search pays off only after more layers than a gradient passes through.
    """
    shares = s.power / s.power.sum(-1, keepdim=True).clamp_min(SMALL)
    white = 2 * shares.prod(-1, keepdim=True)  # a half at most
    gaussian = white * white.mT / (contrast.abs() + k.gaussian_softness)
    stuck = (k.saddle_gain * rotation.saddle * s.dependence).square()
    return 1 / (1 + gaussian.square() + stuck.square())


def mean_curvature(s: State) -> tuple[Tensor, Tensor]:
    """h, and each pair's contrast h_kj h_jk - 1: 0 for two Gaussian outputs of one colour."""
    h = (s.curvature / s.count).clamp_min(EPSILON)
    return h, (h * h.mT - 1).detach()


@torch.no_grad()
def separation(h: Tensor, contrast: Tensor, s: State, shape: Geometry, k: Constants) -> Tensor:
    """q, from the variance that is left in each Δ_kj: h_jk / ((h_kj h_jk - 1) n)."""
    variance = h.mT * shape.others / (contrast.clamp_min(k.least_contrast) * s.count)
    interference = variance.sum(-1, keepdim=True)
    return (1 / (1 + interference / k.separated_interference)).mean(-2, keepdim=True)


@torch.no_grad()
def leaks(seen: Covariance, k: Constants) -> Tensor:
    """A silent output that is a copy of a louder one holds a leak, which is taken out at once.

    Whitening would share the correction between the two, and so spoil the louder one.
    """
    most = seen.explained.amax(-1, keepdim=True)
    sureness = ramp(most / seen.power, k.leak_onset, 1 - k.leak_onset)
    # Faint outputs can be alike by chance: through an offset, or the last row of a passage.
    heard = seen.excitation * ramp(seen.power.mT, k.leak_power, k.leak_power)
    weight = (sureness * (1 - seen.excitation.mT)) * (heard / seen.power.mT)
    return torch.where(seen.explained < most, 0.0, weight * seen.C)


def stepped(
    s: State,
    evidence: Evidence,
    seen: Covariance,
    rotation: Rotation,
    factors: Factors,
    robust_share: Tensor,
    fresh: Tensor,
    shape: Geometry,
    k: Constants,
) -> tuple[Tensor, Tensor, State]:
    """Δ, the cumulants' mean share in it, and the velocity that it leaves."""
    h, contrast = mean_curvature(s)
    weighted = factors.step_gain * (k.step_gain * fresh)
    newton = newton_step(h, evidence.gradient, seen.C, factors, k)
    newton = newton * (weighted / (weighted + (s.count - fresh)))
    share = scores_share(contrast, rotation, s, k) * (1 - robust_share)
    rotation_gain = k.rotation_gain + (k.robust_rotation_gain - k.rotation_gain) * robust_share
    step = toward(rotation_gain * rotation.angle, newton, share) * shape.others

    length = step.square().sum(-1, keepdim=True)
    early = (k.warm_up_rows * shape.sources.square() / (s.age + fresh)).square().square()
    step = step / ((1 + (length + length.mT) / factors.step_limit).sqrt() * (1 + early))
    push = factors.momentum / (factors.momentum + k.momentum_odds) * (WINDOW / (s.count + WINDOW))
    s = s._replace(
        velocity=share * (s.velocity + push * step),
        separation=separation(h, contrast, s, shape, k),
    )
    (step,) = choose(seen.silence, lambda: [step - leaks(seen, k)], lambda: [step])
    return step, 1 - over_pairs(share, shape), s
