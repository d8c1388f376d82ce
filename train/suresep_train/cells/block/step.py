"""A relative Newton step for each pair of outputs, with a Kalman-like memory.

    n ← λ n + fresh        n h ← λ n h + fresh ĥ        λ = 1 / (1 + n process noise)

    ⎡h_kj   1  ⎤ ⎡Δ_kj⎤     ⎡g_kj⎤ fresh
    ⎣ 1    h_jk⎦ ⎣Δ_jk⎦ = - ⎣g_jk⎦ ─────        B ← (I + Δ + V) B
                                     n

The relative step is from Cardoso and Laheld (1996), IEEE Transactions on Signal Processing 44(12).
For the 2 x 2 approximation of the Hessian, see Ablin, Cardoso and Gramfort, arXiv:1706.08171.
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


def accumulate_evidence(
    s: State,
    evidence: Evidence,
    cov: Covariance,
    factors: Factors,
    robust: Tensor,
    fresh: Tensor,
    k: Constants,
) -> State:
    """Update n and n h. Evidence on source j is forgotten only as far as j is excited."""
    noise = factors.pair_noise * (
        factors.process_noise * (k.process_noise * fresh) * cov.excitation
    )
    kept = s.memory.clamp_max(1.0) / (1 + robust * fresh / k.robust_memory + s.count * noise)
    count = (kept * s.count + fresh).clamp_max(k.max_memory)
    decay = 1 + factors.velocity_decay * (k.velocity_decay * fresh / count)
    curvature = kept * s.curvature + fresh * evidence.curvature
    return s._replace(count=count, curvature=curvature, velocity=kept * s.velocity / decay)


def newton_step(h: Tensor, g: Tensor, C: Tensor, factors: Factors, k: Constants) -> Tensor:
    """Solve each pair's 2 x 2 system. h, g, the window's C and the result are (m, m)."""
    floor = 1 + k.damping * factors.damping
    h = h * (floor / (h * h.mT).sqrt()).clamp_min(1.0)
    # Asking for uncorrelated outputs adds the same weight to every entry of the system.
    pull = k.decorrelation * factors.decorrelation
    g, h, coupling = g + pull * C, h + pull, 1 + pull
    return (coupling * g.mT - h.mT * g) / (h * h.mT - coupling.square())


@torch.no_grad()
def scores_share(contrast: Tensor, rotation: Rotation, s: State, k: Constants) -> Tensor:
    """Return the scores' share in each pair's step, (m, m). The rotation takes the rest.

    It takes over a pair that looks white and Gaussian, or is stuck half mixed. This is not learned,
    because a search pays off only after more layers than a gradient passes through.
    """
    shares = s.power / s.power.sum(-1, keepdim=True).clamp_min(SMALL)
    white = 2 * shares.prod(-1, keepdim=True)  # a half at most
    gaussian = white * white.mT / (contrast.abs() + k.gaussian_softness)
    stuck = (k.saddle_gain * rotation.saddle * s.dependence).square()
    return 1 / (1 + gaussian.square() + stuck.square())


def mean_curvature(s: State) -> tuple[Tensor, Tensor]:
    """Return h and the contrast h_kj h_jk - 1, which is 0 for Gaussians of one colour: (m, m)."""
    h = (s.curvature / s.count).clamp_min(EPSILON)
    return h, (h * h.mT - 1).detach()


@torch.no_grad()
def separation(h: Tensor, contrast: Tensor, s: State, dims: Geometry, k: Constants) -> Tensor:
    """Return q, from the variance that is left in each Δ_kj: h_jk / ((h_kj h_jk - 1) n)."""
    variance = h.mT * dims.others / (contrast.clamp_min(k.min_contrast) * s.count)
    interference = variance.sum(-1, keepdim=True)
    return (1 / (1 + interference / k.separated_interference)).mean(-2, keepdim=True)


@torch.no_grad()
def leak_step(cov: Covariance, k: Constants) -> Tensor:
    """Return the step (m, m) that cancels a leak: a silent output that copies a louder one.

    Whitening would share the correction between the two, and so spoil the louder one.
    """
    most_explained = cov.explained.amax(-1, keepdim=True)
    certainty = ramp(most_explained / cov.power, k.leak_onset, 1 - k.leak_onset)
    # Faint outputs can be alike by chance: through an offset, or the last row of a passage.
    active = cov.excitation * ramp(cov.power.mT, k.leak_power, k.leak_power)
    weight = (certainty * (1 - cov.excitation.mT)) * (active / cov.power.mT)
    return torch.where(cov.explained < most_explained, 0.0, weight * cov.C)


def find_step(
    s: State,
    evidence: Evidence,
    cov: Covariance,
    rotation: Rotation,
    factors: Factors,
    robust_share: Tensor,
    fresh: Tensor,
    dims: Geometry,
    k: Constants,
) -> tuple[Tensor, Tensor, State]:
    """Return Δ (m, m), the rotation's mean share in it, and the state with its new velocity."""
    h, contrast = mean_curvature(s)
    weighted = factors.step_gain * (k.step_gain * fresh)
    newton = newton_step(h, evidence.gradient, cov.C, factors, k)
    newton = newton * (weighted / (weighted + (s.count - fresh)))
    share = scores_share(contrast, rotation, s, k) * (1 - robust_share)
    rotation_gain = k.rotation_gain + (k.robust_rotation_gain - k.rotation_gain) * robust_share
    step = toward(rotation_gain * rotation.angle, newton, share) * dims.others

    length = step.square().sum(-1, keepdim=True)
    # The steps in the first m² rows are mostly noise.
    early = (dims.sources.square() / (s.age + fresh)).square().square()
    step = step / ((1 + (length + length.mT) / factors.step_limit).sqrt() * (1 + early))
    push = factors.momentum / (factors.momentum + k.momentum_odds) * (WINDOW / (s.count + WINDOW))
    s = s._replace(
        velocity=share * (s.velocity + push * step),
        separation=separation(h, contrast, s, dims, k),
    )
    (step,) = choose(cov.silence, lambda: [step - leak_step(cov, k)], lambda: [step])
    return step, 1 - over_pairs(share, dims), s
