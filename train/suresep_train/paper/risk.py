"""SURE as a measure: freeze each stream's trained unmixing, and compare on new samples."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from suresep_train import losses
from suresep_train.alignment import aligned, best_order
from suresep_train.cells.sample import Layer
from suresep_train.cells.sample.algebra import apply
from suresep_train.cells.sample.nonlinearities import with_jacobian
from suresep_train.cells.sample.unroll import unroll
from suresep_train.paper.experiments import Result, Systems, listed
from suresep_train.paper.plan import SOURCES
from suresep_train.paper.protocols import TEST, Streams
from suresep_train.simulation import mixtures

TALL_CHANNELS = 6
CONDITION = 3.0  # a normal A⁺ has no finite variance, and a few streams would fill the picture
SIGMA_FACTORS = (0.5, 0.7, 0.9, 1.0, 1.1, 1.4, 2.0)


@torch.no_grad()
def measure(systems: Systems) -> Result:
    """Each case's true and estimated risk, for every seed and stream."""
    plan, rng = systems.protocol.plan, np.random.default_rng(systems.protocol.plan.seeds)
    draw = partial(
        systems.protocol.draw, TEST, plan.risk_streams, plan.horizon + 1, [plan.risk_sigma]
    )
    square = draw(mix=lambda rng, n: 2 * mixtures.conditioned(rng, n, SOURCES, CONDITION))
    tall = draw(mix=lambda rng, n: mixtures.normal(rng, n, TALL_CHANNELS, SOURCES) / 2)
    easi, rls = (systems.deep(recursion, loss="sure") for recursion in ("easi", "rls"))

    def trial(
        layer: Layer, streams: Streams, nonlinear: bool = False
    ) -> tuple[Tensor, list[Tensor]]:
        shape = (*streams.x.shape[:3], plan.risk_draws, SOURCES)
        s = torch.tensor(mixtures.KINDS["uniform"](rng, int(np.prod(shape)))).view(shape).float()
        x = mixtures.observe(rng, s, streams.sigma, streams.mixing).x
        y, jacobian = _outputs(layer, streams, x, nonlinear)
        inverse = torch.linalg.pinv(streams.mixing).unsqueeze(-3)
        return losses.squared_error(y, s), [y, jacobian, x, inverse, streams.sigma.unsqueeze(-2)]

    def pair(true: Tensor, estimated: Tensor) -> Result:
        return {"true": _per_stream(true), "estimated": _per_stream(estimated)}

    true, given = trial(easi, square)
    tall_true, tall_given = trial(easi, tall)
    rls_true, rls_given = trial(rls, square, nonlinear=True)
    *seen, sigma = given
    return {
        "cases": {
            "printed divergence, square": pair(true, losses.printed_sure(*given)),
            "corrected divergence, square": pair(true, losses.sure(*given)),
            "corrected divergence, tall": pair(tall_true, losses.sure(*tall_given)),
            "corrected, Deep RLS's g(Bx)": pair(rls_true, losses.sure(*rls_given)),
        },
        "wrong_sigma": {
            f"{factor:g}": listed(losses.sure(*seen, factor * sigma)[0].sum(-1).mean((-2, -1)))  # type: ignore[call-arg]
            for factor in SIGMA_FACTORS
        },
    }


def _outputs(layer: Layer, streams: Streams, x: Tensor, nonlinear: bool) -> tuple[Tensor, Tensor]:
    """Aligned outputs for new samples, and their Jacobians, under the unmixing at the horizon."""
    last = streams.z.shape[-2] - 1
    B = unroll(layer, streams.z, every=last)[..., -1, :, :] @ streams.whitener[..., -1, :, :]
    if not nonlinear:
        jacobian = aligned(B, streams.mixing, streams.sigma).unsqueeze(-3)
        return apply(jacobian, x), jacobian
    response = B @ streams.mixing
    order = best_order(response**2).unsqueeze(-1)
    rows = response.mT.gather(-1, order).sign() * B.gather(-2, order.expand_as(B))
    g, slope = with_jacobian(layer.g, (x @ rows.mT).movedim(-2, 0), {})
    return g.movedim(0, -2), slope.movedim(0, -3) @ rows.unsqueeze(-3)


def _per_stream(errors: Tensor) -> list[list[float]]:
    return listed(errors[0].sum(-1).mean(-1))
