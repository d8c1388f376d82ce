"""The deep networks of both protocols, trained side by side over variants and seeds."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from suresep_train.cells.sample import Easi, Layer, Rls
from suresep_train.cells.sample.layers import SLOPE_AND_UNIT
from suresep_train.cells.sample.nonlinearities import Dense, Elementwise, Fixed, Nonlinearity
from suresep_train.cells.sample.rates import FreeRates, LearnedSchedule, Schedule
from suresep_train.cells.sample.task import PENALTY
from suresep_train.paper.parents import Setting
from suresep_train.paper.plan import SOURCES
from suresep_train.paper.protocols import TEST, TRAINING, Printed, Protocol, Streams

# Where the corrected protocol's learned schedules start: (rate, boost, delay).
FIRST_SCHEDULE = {"rls": (0.0, 20.0, 90.0), "easi": (0.0, 1.5, 40.0)}


@dataclass(frozen=True)
class Study:
    """One form of network. The protocol's main form is trained at every loss and noise level."""

    protocol: Protocol
    recursion: str
    form: str  # "shared" or "per-layer" fully connected MLPs, or "elementwise"
    parent: Setting

    @property
    def variants(self) -> list[tuple[str, float]]:
        sigmas = self.protocol.plan.sigmas
        if self.form != main_form(self.protocol):
            return [("mse", sigmas[0])]
        return [(loss, sigma) for loss in ("sure", "mse") for sigma in sigmas]

    @property
    def depth(self) -> int:
        plan = self.protocol.plan
        if isinstance(self.protocol, Printed):
            return plan.printed_depth
        return plan.horizon if self.form == "elementwise" else plan.dense_depth

    @property
    def epochs(self) -> int:
        plan = self.protocol.plan
        return plan.printed_epochs if isinstance(self.protocol, Printed) else plan.corrected_epochs

    def learning_rate(self, done: float) -> float:
        plan = self.protocol.plan
        if isinstance(self.protocol, Printed):
            return plan.printed_learning_rate
        peaks = {"rls": plan.rls_learning_rate, "easi": plan.easi_learning_rate}
        peak = peaks[self.recursion] if self.form == "elementwise" else plan.dense_learning_rate
        return peak * (1 + math.cos(math.pi * done)) / 2

    def untrained(self) -> Layer:
        """One layer whose parameters have (variants, seeds, 1) before each one's own shape."""
        singles = [self._single(seed) for seed in self.protocol.plan.seeds]

        def stack(name: str) -> Tensor:
            seeds = torch.stack([one.get_parameter(name) for one in singles], self._axis)
            copies = torch.stack([seeds] * len(self.variants), self._axis)
            return copies.unsqueeze(self._axis + 2)

        return _rebuilt(singles[0], stack)

    def select(self, layer: Layer, loss: str = "mse") -> Layer:
        """The variant that was trained with `loss` at the lowest noise."""
        index = self.variants.index((loss, self.protocol.plan.sigmas[0]))
        return _rebuilt(layer, lambda name: layer.get_parameter(name).narrow(self._axis, index, 1))

    @property
    def _axis(self) -> int:
        """A fully connected network's tables lead with the layer."""
        return 0 if self.form == "elementwise" else 1

    def _single(self, seed: int) -> Layer:
        torch.manual_seed(seed)
        plan, layers = self.protocol.plan, self.depth if self.form == "per-layer" else None
        g: Nonlinearity
        rate: nn.Module
        gain = 1.0
        if isinstance(self.protocol, Printed):
            g = Dense(SOURCES, plan.dense_hidden, layers, None)
            rate = FreeRates(Schedule(plan.printed_rate), layers)
        elif self.form == "elementwise":
            g = Elementwise(plan.elementwise_hidden, *SLOPE_AND_UNIT[self.recursion])
            rate = LearnedSchedule(Schedule(*FIRST_SCHEDULE[self.recursion]))
        else:
            g = Dense(SOURCES, plan.dense_hidden, layers, Fixed((self.parent["nonlinearity"],)))
            rate = FreeRates(Schedule(self.parent["rate"]), layers, 4 * self.parent["rate"])
            gain = self.parent["initial_gain"]
        return Rls(g, rate, gain) if self.recursion == "rls" else Easi(g, rate)


def main_form(protocol: Protocol) -> str:
    return "shared" if isinstance(protocol, Printed) else "elementwise"


def train(study: Study, after_epoch: Callable[[], None]) -> tuple[Layer, Tensor]:
    """The trained layer, and its test error before and after each epoch: (variants, seeds, epochs).

    Adam treats each number alone, so the sum of the losses trains each variant as if by itself.
    """
    protocol, plan, layer = study.protocol, study.protocol.plan, study.untrained()
    levels = list(dict.fromkeys(sigma for _, sigma in study.variants))
    of_variant = torch.tensor([levels.index(sigma) for _, sigma in study.variants])
    sure = sum(loss == "sure" for loss, _ in study.variants)
    training = protocol.draw(TRAINING, plan.training_streams, study.depth, levels)
    test = protocol.draw(TEST, plan.test_streams, study.depth, levels).map(lambda p: p[of_variant])
    optimiser, rng = torch.optim.Adam(layer.parameters()), np.random.default_rng(plan.seeds)
    ages = torch.arange(float(study.depth)).unsqueeze(-1) if study.form == "per-layer" else None

    history = [protocol.curves(layer, test).mean(-1)]
    for epoch in range(study.epochs):
        batches = torch.from_numpy(rng.permutation(plan.training_streams)).split(plan.batch)
        for index, chosen in enumerate(batches):
            step = epoch * len(batches) + index
            optimiser.param_groups[0]["lr"] = study.learning_rate(
                step / len(batches) / study.epochs
            )
            optimiser.zero_grad()
            loss = protocol.loss(layer, _batch(training, of_variant, chosen), sure, step)
            (loss + PENALTY * layer.penalty(torch.zeros(1) if ages is None else ages)).backward()
            for parameter in layer.parameters():
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
            optimiser.step()
        history.append(protocol.curves(layer, test).mean(-1))
        after_epoch()
    return layer, torch.stack(history, -1)


def _batch(streams: Streams, of_variant: Tensor, chosen: Tensor) -> Streams:
    return streams.map(lambda part: part[:, :, chosen][of_variant])


def _rebuilt(layer: Layer, value_of: Callable[[str], Tensor]) -> Layer:
    changed = copy.deepcopy(layer)
    for name, parameter in changed.named_parameters():
        parameter.data, parameter.grad = value_of(name).detach().clone(), None
    return changed
