"""Each pair's step: recursive least squares on its separation equations, or the cumulants' turn."""

from torch import Tensor

from suresep_train.cells.block.controller import Knobs
from suresep_train.cells.block.cumulants import Moments, Turn
from suresep_train.cells.block.linalg import over_pairs
from suresep_train.cells.block.score import Evidence
from suresep_train.cells.block.state import WINDOW, Geometry, State

LONGEST_MEMORY = 2.0**20
CAUTIOUS_MEMORY = 2.0**16


def remembered(s: State, evidence: Evidence, knobs: Knobs, care: Tensor, fresh: Tensor) -> State:
    """A Kalman variance update: the learned process noise, then the new evidence."""
    noise = knobs.pair_change * (knobs.change * (1e-8 * fresh))
    kept = s.memory.clamp_max(1.0) / (1 + care * fresh / CAUTIOUS_MEMORY + s.count * noise)
    count = (kept * s.count + fresh).clamp_max(LONGEST_MEMORY)
    return s._replace(
        count=count,
        curvature=kept * s.curvature + fresh * evidence.curvature,
        velocity=kept * s.velocity / (1 + knobs.friction * (0.1 * fresh / count)),
    )


def newton_step(h: Tensor, gradient: Tensor, correlation: Tensor, knobs: Knobs) -> Tensor:
    """Solve each pair's 2 x 2 system, whose diagonal is the curvature `h`."""
    least = 1 + 0.1 * knobs.damping
    h = h * (least / (h * h.mT).sqrt()).clamp_min(1.0)
    # Asking for uncorrelated outputs adds the same weight to every entry of the system.
    pull = 0.02 * knobs.decorrelate
    gradient, h, coupling = gradient + pull * correlation, h + pull, 1 + pull
    return (coupling * gradient.mT - h.mT * gradient) / (h * h.mT - coupling.square())


def scores_share(h: Tensor, turn: Turn, s: State, defer: Tensor) -> Tensor:
    """The cumulants take over a pair that looks white and Gaussian, or is stuck half mixed.

    This is not learned: a search pays off only after more layers than a gradient passes through.
    """
    rough, smooth = (s.power / s.power.sum(-1, keepdim=True).clamp_min(1e-20)).split(1, -1)
    white = 2 * rough * smooth  # a half at most
    vague = white * white.mT / ((h * h.mT - 1).abs() + 0.02)
    stuck = (5 * turn.tie * s.dependence).square()
    return (1 - defer) / (1 + (vague.square() + stuck.square()).detach())


def stepped(
    s: State,
    evidence: Evidence,
    seen: Moments,
    turn: Turn,
    knobs: Knobs,
    defer: Tensor,
    fresh: Tensor,
    shape: Geometry,
) -> tuple[Tensor, Tensor, State]:
    """The step, the cumulants' mean share in it, and the velocity that it leaves."""
    h = s.curvature / s.count + 1e-6
    rate = 1 / (1 + (s.count - fresh) / (knobs.stride * (1.5 * fresh)))
    newton = rate * newton_step(h, evidence.gradient, seen.correlation, knobs)
    share, turned = scores_share(h, turn, s, defer), (0.4 - 0.25 * defer) * turn.angle
    step = (turned + share * (newton - turned)) * shape.others

    length = step.square().sum(-1, keepdim=True)
    step = step / (1 + (length + length.mT) / knobs.reach).sqrt()
    push = knobs.momentum / (knobs.momentum + 30) * (WINDOW / (s.count + WINDOW))
    s = s._replace(velocity=share * (s.velocity + push * step))
    return step, 1 - over_pairs(share, shape), s
