"""One layer of the default model: a window of samples in, a better unmixing out."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from suresep._support.errors import InputError
from suresep_train.cells.block import cumulants, front
from suresep_train.cells.block.caution import caution, deference, doubted, upheaval
from suresep_train.cells.block.controller import Controller, Knobs
from suresep_train.cells.block.linalg import inverse_root, over_pairs, toward_subspace
from suresep_train.cells.block.score import Score
from suresep_train.cells.block.state import BLOCK, DITHER, WINDOW, Geometry, State, pack
from suresep_train.cells.block.step import remembered, stepped

VERSION = 1  # of the arithmetic and the state's layout, which the C kernel shares
UPHEAVAL = 5.0  # at which a stream under caution starts over


def tempered(knobs: Knobs, care: Tensor) -> Knobs:
    """Under caution, constants take the network's place. Its inputs then mean little."""
    bold = 1 - care
    return knobs._replace(
        change=bold * knobs.change,
        haste=bold * knobs.haste + 0.75 * care,
        lag=bold * knobs.lag + 0.33 * care,
    )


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


def moved(s: State, step: Tensor, shape: Geometry) -> tuple[State, Tensor]:
    """Take the step, return the outputs to unit power, and give the whole move."""
    move = shape.eye + step
    filters, cross = move @ s.filters, s.cross @ move.mT
    power = (filters * cross.mT).sum(-1, keepdim=True).clamp_min(1e-20)
    size = power.sqrt()
    s = s._replace(
        filters=filters / size,
        cross=cross / size.mT,
        power=s.power / power,
        curvature=s.curvature * (power / power.mT),
    )
    return s, move / size


def whitened(s: State, slack: Tensor, rate: Tensor, shape: Geometry) -> tuple[State, Tensor]:
    """Publish B, and move it toward uncorrelated outputs, all but `slack` of the way.

    Outputs so alike that they cannot be whitened in one go make it forget all but B and E[x yᵀ].
    """
    eye, correlation = shape.eye, s.filters @ s.cross
    whitener, shortfall = inverse_root((correlation + correlation.mT) / 2, eye)
    settled = (shortfall < 0.1).to(eye.dtype)
    mixing = (s.cross @ whitener @ whitener).detach()
    filters = toward_subspace(s.filters, mixing, s.scale, 1 - s.bad, shape)
    move = whitener + (eye - whitener) * (settled * slack)
    s = readout(s, filters, mixing, rate)._replace(
        filters=move @ filters,
        cross=s.cross @ move.mT,
        memory=(s.memory * settled).clamp_min(1e-9),
        hop=(s.hop * settled).clamp_min(float(BLOCK)),
    )
    return s, move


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
            raise InputError(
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
        cross = (window.y @ window.x).mT / window.rows + DITHER**2 * s.filters.mT
        virtual = s.filters @ s.filters.mT * DITHER**2
        seen = cumulants.measure(window, s.filters @ cross, virtual, shape)
        s = doubted(cumulants.accumulated(s, seen, fresh, shape), seen, fresh, shape)
        unrest, s = upheaval(s, seen, fresh, shape)
        care, turn = caution(s), cumulants.best_turn(s, shape)
        evidence, s = self.score(window, s, fresh, virtual)

        knobs, s = self.controller(evidence, turn, s, fresh, shape)
        knobs = tempered(knobs, care)
        s = remembered(s, evidence, knobs, care, fresh)
        step, turning, s = stepped(
            s, evidence, seen, turn, knobs, deference(care, shape), fresh, shape
        )

        memory = over_pairs(s.count, shape)
        trusted = (memory - fresh).relu()
        # One window of many smooth outputs is almost singular, so their covariance takes several.
        behind = trusted + shape.sources.square() / 4 * s.memory.detach().sign()
        gain = 1 / (1 + behind / (2 * knobs.haste * fresh))
        # Windows overlap while evidence is short. Many sources gain less from that. Memory is
        # often close to whole blocks, and the 8 keeps rounding from choosing the hop then.
        hop = ((memory.detach() + 16 * shape.sources - 8) / (4 * BLOCK)).floor()
        hop = hop.clamp(1.0, WINDOW / BLOCK) * BLOCK
        s = s._replace(cross=s.cross + gain * (cross - s.cross), memory=memory, hop=hop)
        s = front.follow(window, s, fresh, gain)
        s, move = moved(s, step + s.velocity * (hop / WINDOW), shape)

        # Cumulants tell only rotations, so the more pairs follow them, the more is whitened.
        slack = (1 - turning.square()) / (1 + knobs.whiten * (WINDOW / memory).square())
        s, whitening = whitened(s, slack, 1 / (1 + 0.03 * knobs.lag * trusted / fresh), shape)
        s = cumulants.carried(s, whitening @ move, shape)
        s = s._replace(memory=torch.where(care * unrest > UPHEAVAL, 0.0, s.memory))
        return judged(s, shape), window.idle, window.rows
