"""A gradient for recursions too chaotic for backpropagation, from pairs of forward passes."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from suresep_train.cells.sample import Layer
from suresep_train.simulation.mixtures import normal

SPREAD = 0.05


def smoothed(
    layer: Layer,
    streams: int,
    losses: Callable[[Layer], Tensor],
    rngs: Sequence[np.random.Generator],
) -> Tensor:
    """A stand-in loss, whose gradient estimates that of the mean loss under jittered parameters.

    Parameters are (variants, seeds, 1, size), and `losses` gives (variants, seeds, streams). All
    variants get the same jitter, so that they differ by their loss and noise alone. Each seed
    draws from its own generator, so that it trains as it would without the others.
    """
    parameters = list(layer.parameters())
    jitters = [torch.stack([normal(rng, streams, p.shape[-1]) for rng in rngs]) for p in parameters]
    pairs = list(zip(parameters, jitters, strict=True))
    with torch.no_grad():
        up, down = (
            losses(copy.deepcopy(layer, {id(p): p + size * jitter for p, jitter in pairs}))
            for size in (SPREAD, -SPREAD)
        )
    along = torch.cat([p * jitter for p, jitter in pairs], -1).sum(-1)
    return (along * ((up - down) / (2 * SPREAD)).nan_to_num(0.0, 0.0, 0.0)).mean(-1).sum()
