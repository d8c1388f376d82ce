"""One layer of the default model: a window of samples in, a better unmixing out."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from suresep_train.block import front
from suresep_train.block.controller import Controller, Knobs
from suresep_train.block.heads import caution
from suresep_train.block.linalg import inverse_root, over_pairs, refined_inverse, toward_subspace
from suresep_train.block.score import Evidence, Score
from suresep_train.block.state import BLOCK, DITHER, WINDOW, Geometry, State, pack

VERSION = 1  # of the arithmetic and the state's layout, which the C kernel shares
LONGEST_MEMORY = 2.0**20
DOUBT_SPAN = 16384.0


def newton_step(
    evidence: Evidence, correlation: Tensor, knobs: Knobs, s: State, fresh: Tensor, eye: Tensor
) -> tuple[Tensor, State]:
    """Recursive least squares on each pair's 2 x 2 separation equations."""
    # A Kalman variance update: the learned process noise, then the new evidence.
    noise = knobs.pair_change * (knobs.change * (1e-8 * fresh))
    # A signal that has never fitted the model is always surprising, so it is forgotten slowly.
    held = s.doubt.square().square() * (s.age / 2).clamp_max(DOUBT_SPAN)
    kept = s.memory.clamp_max(1.0) / (1 + torch.minimum(s.count * noise, fresh / (held + 1e-6)))
    count = (kept * s.count + fresh).clamp_max(LONGEST_MEMORY)
    curvature = kept * s.curvature + fresh * evidence.curvature

    h = curvature / count + 1e-6
    least = 1 + 0.1 * knobs.damping
    h = h * (least / (h * h.mT).sqrt()).clamp_min(1.0)
    # Asking for uncorrelated outputs adds the same weight to every entry of the system.
    pull = 0.02 * knobs.decorrelate
    rate = 1 / (1 + (count - fresh) / (1.5 * knobs.stride * fresh))
    gradient = evidence.gradient + pull * correlation
    h, coupling = h + pull, 1 + pull
    step = (coupling * gradient.mT - h.mT * gradient) / (h * h.mT - coupling.square())
    step = step * (rate * (1 - eye))

    length = step.square().sum(-1, keepdim=True)
    step = step / (1 + (length + length.mT) / knobs.reach).sqrt()
    drag = 1 + 0.1 * knobs.friction * (fresh / count)
    push = knobs.momentum / (knobs.momentum + 30) * (WINDOW / (count + WINDOW))
    velocity = kept * s.velocity / drag + push * step
    return step, s._replace(count=count, curvature=curvature, velocity=velocity)


def averaged(knobs: Knobs, s: State, care: Tensor, shape: Geometry) -> Knobs:
    """Under caution, take longer steps and publish their average, as Polyak and Ruppert did.

    A faint source barely bends the cost, and steps that fall as 1/n stall before they reach it.
    """
    share = care * (4 / shape.sources)
    stride = knobs.stride * (1 + share * s.memory.detach().sqrt() / 64)
    return knobs._replace(stride=stride, lag=knobs.lag + 5 * share)


def readout(s: State, filters: Tensor, mixing: Tensor, rate: Tensor) -> State:
    """Unmixing and mixing in the channels' units, with each output at its source's size.

    They move at `rate`, so that B can take long steps out of a saddle while the outputs stay calm.
    """
    good = 1 - s.bad
    largest = (s.scale * good).amax(-1, keepdim=True).clamp_min(1e-30)
    relative = s.scale * good / largest
    mixing = mixing * relative.mT
    weights = filters * good / relative.clamp_min(1e-15)
    # A faint source's column is mostly error from the strong ones, so it is averaged for longer.
    power = mixing.square().sum(-2, keepdim=True)
    share = power / power.sum(-1, keepdim=True).clamp_min(1e-36)
    slow = torch.maximum(100 * share, 768 / s.memory.detach()).clamp_max(1.0).square()
    slow = slow * rate.detach()
    response = (weights.detach().mT * s.mixing).sum(-2, keepdim=True)
    # The old column counts only if this output still answers to it about as it should.
    same = response * power.sqrt() > 0.05
    old = s.mixing / torch.where(same, response, 1.0)
    mixing = torch.where(same, old + slow * (mixing - old), mixing)
    size = mixing.square().sum(-2, keepdim=True).clamp_min(1e-36).sqrt()
    unmixing = (weights * size.mT).clamp(-1e15, 1e15) * rate + s.unmixing * (1 - rate)
    return s._replace(unmixing=unmixing, mixing=mixing / size)


def moved(s: State, step: Tensor, shape: Geometry) -> State:
    """Take the step, return the outputs to unit power, and carry the statistics along."""
    move = shape.eye + step
    filters, cross = move @ s.filters, s.cross @ move.mT
    power = (filters * cross.mT).sum(-1, keepdim=True).clamp_min(1e-20)
    size = power.sqrt()
    return s._replace(
        filters=filters / size,
        cross=cross / size.mT,
        power=s.power / power,
        curvature=s.curvature * (power / power.mT),
    )


def whitened(s: State, knobs: Knobs, rate: Tensor, shape: Geometry) -> State:
    """Move both B and the published unmixing toward uncorrelated outputs, each by its own odds.

    Outputs so alike that they cannot be whitened in one go make the stream start over from B.
    """
    eye, correlation = shape.eye, s.filters @ s.cross
    whitener, shortfall = inverse_root((correlation + correlation.mT) / 2, eye)
    settled = (shortfall < 0.1).to(eye.dtype)
    mixing = (s.cross @ whitener @ whitener).detach()
    filters = toward_subspace(s.filters, mixing, s.scale, 1 - s.bad, shape)

    # Outputs that stay correlated mean that the model does not fit, as with more sources than
    # channels. Decorrelating them then takes out most of what one leaks into another.
    misfit = (correlation - eye).square().sum((-2, -1), keepdim=True) * (20 / shape.sources)
    odds = knobs.polish * misfit.square()
    # The guess at the inverse below holds only while the whitener is moderate.
    strain = (whitener.detach() - eye).square().sum(-1, keepdim=True).amax(-2, keepdim=True)
    share = odds / (1 + odds) * (4 / strain.clamp_min(4.0))
    polish = eye + share * (whitener - eye)
    with torch.no_grad():
        undo = refined_inverse(polish, eye + share * (correlation @ whitener - eye), eye)
    s = readout(s, polish @ filters, mixing @ undo, rate)

    odds = knobs.whiten * (WINDOW / s.memory).square()
    blend = whitener + (eye - whitener) * (settled / (1 + odds))
    return s._replace(
        filters=blend @ filters,
        cross=s.cross @ blend.mT,
        memory=s.memory * settled,
        hop=(s.hop * settled).clamp_min(float(BLOCK)),
    )


def judged(s: State, shape: Geometry) -> State:
    """Converged with enough evidence for the number of sources, and changed on losing it."""
    enough = (250 + BLOCK * shape.sources) * (1 - 0.5 * s.converged)
    converged = (s.memory > enough).to(s.memory.dtype)
    changed = torch.maximum(s.changed, s.converged) * (1 - converged)
    return s._replace(converged=converged, changed=changed)


def wait(s: State, rows: Tensor, kept: Tensor, shape: Geometry) -> Tensor:
    """The packed state that learned nothing. A stream yet to begin passes its channels through."""
    begun = s.age * kept > 0.0
    soon = ~begun & (rows > 1.0)
    head = [
        WINDOW - (WINDOW - BLOCK) * soon.to(rows.dtype),
        torch.where(begun, s.unmixing, shape.through),
        torch.where(begun, s.mixing, shape.through.mT),
    ]
    return torch.cat([pack(head), pack(s[3:]) * kept[..., 0]], -1)


@dataclass(frozen=True)
class BlockConfig:
    """The cell has no settings. A checkpoint names the version of the recursion it is for."""

    version: int = VERSION

    def __post_init__(self) -> None:
        if self.version != VERSION:
            raise ValueError(
                f"This model is version {self.version!r} of the default cell, and this suresep "
                f"has version {VERSION}. Upgrade suresep."
            )


class BlockCell(nn.Module):
    def __init__(self, config: BlockConfig | None = None) -> None:
        super().__init__()
        self.config = config or BlockConfig()
        self.score, self.controller = Score(), Controller()

    def forward(self, window: Tensor, s: State, shape: Geometry) -> Tensor:
        """The next state, packed, from the latest rows. `MISSING` marks a non-finite sample."""
        learned, idle, rows = self.learn(window, s, shape)
        flat = pack(learned)
        sound = flat.abs().sum(-1, keepdim=True) < 1e37
        # Should anything overflow, the stream starts afresh.
        kept = (sound | idle[..., 0]).to(flat.dtype)
        waiting = wait(s, rows, kept[..., None], shape)
        return torch.where(sound & ~idle[..., 0], flat, waiting)

    def learn(self, rows: Tensor, s: State, shape: Geometry) -> tuple[State, Tensor, Tensor]:
        """The next state, whether the window held too little for it to count, and its rows."""
        window, s = front.prepare(rows, s, shape)
        fresh = torch.minimum(s.hop.clamp_min(float(BLOCK)), window.rows)
        care = caution(s, shape)
        share = fresh / (s.age.clamp_max(DOUBT_SPAN) + fresh)
        s = s._replace(doubt=s.doubt + (care - s.doubt) * share)
        evidence, s = self.score(window, s, fresh, care)
        knobs, s = self.controller(evidence, s, fresh, care, shape)
        knobs = averaged(knobs, s, care, shape)
        cross = (window.y @ window.x).mT / window.rows + DITHER**2 * s.filters.mT
        step, s = newton_step(evidence, s.filters @ cross, knobs, s, fresh, shape.eye)

        memory = over_pairs(s.count, shape)
        trusted = (memory - fresh).relu()
        gain = 1 / (1 + trusted / (2 * knobs.haste * fresh))
        # Windows overlap while evidence is short. Many sources gain less from that. Memory is
        # often close to whole blocks, and the 8 keeps rounding from choosing the hop then.
        hop = ((memory.detach() + 16 * shape.sources - 8) / (4 * BLOCK)).floor()
        hop = hop.clamp(1.0, WINDOW / BLOCK) * BLOCK
        s = s._replace(cross=s.cross + gain * (cross - s.cross), memory=memory, hop=hop)
        s = moved(front.follow(window, s, fresh, gain), step + s.velocity * (hop / WINDOW), shape)
        s = whitened(s, knobs, 1 / (1 + 0.03 * knobs.lag * trusted / fresh), shape)
        return judged(s, shape), window.idle, window.rows
