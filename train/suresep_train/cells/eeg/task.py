"""Training the EEG cell, on recordings that the cell itself has just run through.

The recursion is run without gradients, and what each network saw in each hop is kept. Both are then
trained on random hops by cross-entropy: the detector on which kinds were on, and the verifier on
whether a kind's map is that of a true artefact that has come back. So each learns to live with
the cell's own mistakes, as in DAgger (Ross, Gordon and Bagnell, 2011). At first the true labels
stand in for the detector.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from suresep._engine.checks import Doubles
from suresep_train.cells import Tensors
from suresep_train.cells.eeg import constants as c
from suresep_train.cells.eeg.cell import EegCell
from suresep_train.cells.eeg.state import fresh
from suresep_train.cells.eeg.stream import tick_weights
from suresep_train.cells.eeg.verifier import evidence
from suresep_train.settings import Settings, options_as
from suresep_train.simulation.eeg_corpus import Corpus
from suresep_train.simulation.eeg_recordings import Recording, recording

# A kind's power in a hop, over the EEG's in the same channel: absent under the first, and on over
# the second. Muscle and the heart are measured in the steps between ticks.
ABSENT, PRESENT = torch.tensor([0.6, 0.3, 0.12, 0.15]), torch.tensor([2.0, 1.2, 0.5, 0.6])
IN_STEPS = (True, False, False, True)
FLAT = 8.0  # a hop's power counts up to this many times its variance, as an offset cannot be seen
MISS_COST = torch.tensor([1.5, 6, 6, 2.5])  # a miss spoils the quiet covariance too
# Hops from the first to the latest in which a kind was on, after which it has come back.
MIN_SPAN = torch.tensor([1.0, 6, 5, 10])
WRONG_MAP, RIGHT_MAP = 0.3, 0.6  # the artefact's power along a map, over that along its best one
VIEW_VALUES = c.VIEWS * c.VIEW_INPUTS


@dataclass(frozen=True)
class Options:
    channels: tuple[int, ...] = (4, 19, 8, 32, 3, 14, 4, 64, 6, 19, 2, 8, 30, 4, 8, 19, 4)
    rates: tuple[int, ...] = (128, 128, 160, 128, 128, 256, 128, 100, 128, 128, 64)
    seconds: tuple[int, ...] = (24, 32, 24, 64, 32, 24, 40, 20, 32, 24, 100, 24, 48)
    group_size: int = 80_000  # the seconds in a group, times 16 more than its channels
    first_groups: int = 3  # in which the true labels stand in for the detector
    steps_a_group: int = 200
    kept_groups: int = 150
    validation_groups: int = 4
    detector_hops: int = 256  # in a step
    verifier_hops: int = 128
    event_limit: float = 100.0  # replaces the cell's while it trains, so more maps go wrong
    late_share: float = 0.1  # of the recordings, whose first artefacts are missed on purpose
    first_cost: float = 1.5  # of missing a kind that is not yet known, over any other miss
    event_cost: float = 2.5  # of taking a brain event, a pop or a movement for an artefact
    noise: float = (
        0.1  # on what the networks are told of a kind, so that they know no recording by it
    )
    easy_share: float = 0.12  # of the hops on which a network was right, that are kept


class EegTask:
    """A network's examples are rows of its inputs, then a target and a cost for each kind."""

    def __init__(
        self, model: EegCell, settings: Settings, corpora: tuple[Corpus, Corpus] | None = None
    ) -> None:
        """`corpora` are for training and validation. Without them all the EEG is simulated."""
        self.model, self.seed = model, settings.seed
        self.options = options = options_as(Options, settings.task)
        model.k = replace(model.k, event_limit=options.event_limit)
        self.corpus, unseen = corpora or (Corpus([], []), Corpus([], []))
        self.examples: deque[tuple[Tensor, Tensor]] = deque(maxlen=options.kept_groups)
        rng, turns = np.random.default_rng(0), range(options.validation_groups)
        self.validation = [self._simulated(rng, unseen, turn) for turn in turns]

    def loss(self, step: int) -> Tensor:
        rng, options = np.random.default_rng([self.seed, 1, step]), self.options
        due = step % options.steps_a_group == 0 if self.examples else options.first_groups
        for turn in range(due):
            group = self._simulated(rng, self.corpus, step // options.steps_a_group + turn)
            self.examples.append(self._tracked(group, step == 0, rng))
        # Later groups are drawn more often, since the cell that made them is more like this one.
        chosen = [self.examples[int(len(self.examples) * u)] for u in np.sqrt(rng.random(8))]
        sizes = options.detector_hops // len(chosen), options.verifier_hops // len(chosen)

        def drawn(rows: int, size: int) -> Tensor:
            return torch.as_tensor(rng.integers(rows, size=size))

        detected, verified = (
            torch.cat([rows.index_select(0, drawn(len(rows), size)) for rows in groups])
            for groups, size in zip(zip(*chosen, strict=True), sizes, strict=True)
        )
        return self._losses(detected, verified, options.noise).mean()

    @torch.no_grad()
    def validate(self) -> float:
        """By how many dB the cost is under that of guessing, on people whom training never sees."""
        rng, costs, guessed = np.random.default_rng(0), 0.0, 0.0
        for group in self.validation:
            examples = self._tracked(group, False, rng)
            for rows, loss in zip(examples, self._losses(*examples), strict=True):
                costs += float(loss) * len(rows) * len(c.KINDS)
                guessed += math.log(2) * float(rows[:, -len(c.KINDS) :].float().sum())
        return 10 * math.log10(guessed / costs)

    def carried(self) -> Tensors:
        """The kept groups are too large to save, so a resumed run simulates new ones."""
        return {}

    def restore(self, carried: Tensors) -> None:
        pass

    def _losses(self, detected: Tensor, verified: Tensor, noise: float = 0.0) -> Tensor:
        kinds = len(c.KINDS)
        views, context, *on = detected.float().split([VIEW_VALUES, c.CONTEXT, kinds, kinds], -1)
        told, *there = verified.float().split([kinds * (c.TYPICAL + c.FACTS), kinds, kinds], -1)
        context, told = (x + noise * torch.randn_like(x) for x in (context, told))
        detector = self.model.detector(views.unflatten(-1, (c.VIEWS, -1)), context)
        verifier = self.model.verifier(told.unflatten(-1, (kinds, -1)))
        loss = functional.binary_cross_entropy_with_logits
        return torch.stack([loss(detector, *on), loss(verifier, *there)])

    def _simulated(self, rng: np.random.Generator, corpus: Corpus, turn: int) -> Tensors:
        options, k = self.options, self.model.k
        cycles = options.channels, options.rates, options.seconds
        channels, rate, seconds = (cycle[turn % len(cycle)] for cycle in cycles)
        count = max(1, options.group_size // (seconds * (channels + 16)))
        make = partial(recording, rng, corpus, channels, rate, seconds, partial(_baseline, k))
        parts = [_labelled(make(), rate, k) for _ in range(count)]
        group = {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
        late = rng.uniform(0, seconds / 2, count) * (rng.random(count) < options.late_share)
        return group | {"first_hop": torch.as_tensor(c.HOPS_A_SECOND * late)}

    @torch.inference_mode()
    def _tracked(
        self, group: Tensors, taught: bool, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """The examples that the detector and the verifier meet in a group."""
        cell, (count, hops, _, channels) = self.model, group["ticks"].shape
        state, seen = fresh(channels, count) | {"corner": group["corner"]}, []
        strength, event = (group[name].roll(c.LAG_HOPS - 1, 1) for name in ("strength", "event"))
        truth = (strength / (ABSENT * PRESENT).sqrt()).log().mul(2).sigmoid()
        for hop in range(hops):
            state |= {"ticks": group["ticks"][:, hop], "moved": torch.full((count, channels), 2.0)}
            state, views, context = cell.observe(state, group["info"])
            chances, unknown = cell.detector(views, context).sigmoid(), state["returns"] < 2
            used = (truth[:, hop] if taught else chances) * (hop >= group["first_hop"])[:, None]
            state = cell.learn(state, views, context, used, torch.zeros(1))
            inputs = torch.cat([views.flatten(1), context], -1).half()
            first_maps = state["maps"][:, c.FIRSTS]
            seen.append((inputs, chances, unknown, evidence(state), first_maps, state["seen"]))
        inputs, chances, unknown, told, maps, known = map(
            partial(torch.stack, dim=1), zip(*seen, strict=True)
        )

        settled = (torch.arange(hops) > 2 * c.LAG_HOPS).unsqueeze(-1)
        on, off = (strength > PRESENT) & settled, (strength < ABSENT) & settled
        cost = on * MISS_COST * torch.where(unknown, self.options.first_cost, 1.0)
        cost = cost + off * torch.where(event, self.options.event_cost, 1.0).unsqueeze(-1)
        detected = self._kept(inputs, chances, on, cost, rng)

        maps = functional.normalize(maps * group["scale"][:, None, None], dim=-1, eps=1e-20)
        fit = torch.einsum("bhkc,bkcd,bhkd->bhk", maps, group["shapes"], maps)
        numbers = torch.arange(hops).unsqueeze(-1) * (~off & settled)
        first = torch.where(numbers > 0, numbers, hops).amin(1, keepdim=True)
        has_returned = numbers.cummax(1)[0] - first >= MIN_SPAN
        right, wrong = has_returned & (fit > RIGHT_MAP), ~has_returned | (fit < WRONG_MAP)
        # The verifier's inputs change with each event, and hardly at all in between.
        cost = (right | wrong) * (known > 0) * torch.where(chances > 0.5, 1.0, 0.15)
        votes = cell.verifier(told).sigmoid()
        return detected, self._kept(told.flatten(2).half(), votes, right, cost, rng)

    def _kept(
        self, inputs: Tensor, answers: Tensor, on: Tensor, cost: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Rows of examples. Easy hops are mostly left out, and the rest of them cost more."""
        errors = ((answers - on.float()).abs() * cost).amax(-1)
        share = (self.options.easy_share * cost.amax(-1).clamp_max(2.0) + 2 * errors).clamp_max(1.0)
        kept = torch.as_tensor(rng.random(share.shape)) < share
        kept[0, -1] = True  # so that no group is empty
        cost = cost / share.clamp_min(c.TINY).unsqueeze(-1)
        return torch.cat([inputs[kept], on[kept].half(), cost[kept].half()], -1)


def _baseline(k: c.Constants, hertz: Doubles, raised: float) -> np.ndarray:
    """The frequency response of `stream.centre`, with drift at this share of the most."""
    s, corner = 2j * np.pi * hertz, raised * k.drift_corner
    return s**2 / (s**2 + (1 / k.baseline_seconds + corner) * s + k.slope_gain * corner**2 + 1e-9)


def _labelled(one: Recording, rate: int, k: c.Constants) -> Tensors:
    """A recording in hops of ticks, with what is on in each, and each true kind's covariance."""
    rows = rate // c.HOPS_A_SECOND

    def hops(x: Doubles) -> Tensor:
        cut = torch.as_tensor(x).unflatten(0, (-1, rows))
        return (
            cut if rows == c.TICKS else tick_weights(torch.arange(rows), torch.tensor(rows)) @ cut
        )

    def powers(x: Tensor, in_steps: bool) -> Tensor:
        if in_steps:
            return x.diff(dim=1).square().mean(1)
        power = x.square().mean(1)
        return torch.minimum(power, FLAT * (power - x.mean(1).square()).relu())

    ticks, events = hops(one.kept), hops(one.events)
    background = ticks - events
    levels = (powers(background, in_steps).median(0)[0] for in_steps in (False, True))
    usual = [level + 0.1 * level.mean() for level in levels]
    scale, channels = usual[0].rsqrt(), ticks.shape[-1]
    strength = torch.zeros(len(ticks), len(c.KINDS))
    shapes = torch.zeros(len(c.KINDS), channels, channels)
    for kind, (x, in_steps) in enumerate(zip(one.artefacts, IN_STEPS, strict=True)):
        if x is not None:
            part = hops(x)
            ticks, flat = ticks + part, part.flatten(0, 1) * scale
            strength[:, kind] = (powers(part, in_steps) / usual[in_steps]).amax(-1)
            if one.genuine or c.KINDS[kind] != "blinks":
                shapes[kind] = functional.normalize(flat.T @ flat, dim=(0, 1))  # type: ignore[arg-type]
    return {
        "ticks": ticks,
        "strength": strength,
        "shapes": shapes,
        "scale": scale,
        "corner": torch.tensor([one.corner * k.drift_corner]).float(),
        "event": (powers(events, False) / usual[0]).amax(-1) > 1,
        "info": torch.as_tensor(one.info).float(),
    }
