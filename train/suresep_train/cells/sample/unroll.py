"""Many layers in a row on a batch of clean streams, for backpropagation through time.

The front end has no parameters, so it runs once, and only the layers run under autograd.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.sample import whitening
from suresep_train.cells.sample.algebra import State, zero_state
from suresep_train.cells.sample.layers import Layer

CAP_EVERY = 16
CAP_MEDIANS = 3.0


class Front(NamedTuple):
    """What the front end made of each sample but the first, which only sets its mean."""

    z: Tensor  # (..., samples, sources): what the layer learns from
    whitener: Tensor  # (..., samples, sources, channels): V Qᵀ from before the sample
    mean: Tensor  # (..., samples, channels): from before the sample


@torch.no_grad()
def run_front(x: Tensor, sources: int, memory: float) -> Front:
    *batch, _, channels = x.shape
    state = zero_state(whitening.whitening_shapes(channels, sources), tuple(batch), x.dtype)
    usable, steps = torch.tensor([True]), []
    for row in x.unbind(-2):
        deviation, mean = whitening.centre(row, usable, ~usable, state)
        whitener = state["whitener"] @ state["basis"].mT
        white, state = whitening.adapt(deviation, mean, usable, state, memory)
        steps.append((white.z, whitener, mean))
    return Front(*(torch.stack(part, len(batch)) for part in zip(*steps[1:], strict=True)))


def fresh_state(layer: Layer, x: Tensor, sources: int | None = None) -> State:
    """A started state for (..., samples, inputs). Its streams share one age, which is cheaper."""
    shapes = layer.state_shapes(x.shape[-1], sources or x.shape[-1])
    state = layer.started(zero_state(shapes, tuple(x.shape[:-2]), x.dtype))
    return state | {"age": x.new_zeros(1)}


def unroll(
    layer: Layer,
    x: Tensor,
    state: State | None = None,
    depth: int | None = None,
    every: int = 1,
    burn_in: int = 0,
) -> Tensor:
    """The B that samples 0, `every`, … meet: (..., samples, sources, inputs).

    Past `depth` layers it holds still. No gradient passes through the first `burn_in` layers.
    """
    state = fresh_state(layer, x) if state is None else state
    history = []
    for t, row in enumerate(x.unbind(-2)):
        if t % CAP_EVERY == 0 and state["B"].requires_grad:
            state["B"].register_hook(cap_each_stream)
        if t % every == 0:
            history.append(state["B"])
        if depth is None or t < depth:
            with torch.set_grad_enabled(torch.is_grad_enabled() and t >= burn_in):
                _, state = layer.advance(row, state)
    return torch.stack(torch.broadcast_tensors(*history), -3)


def one_copy_a_stream(layer: Layer, streams: int) -> Layer:
    """The same elementwise layer, but each stream's share of its gradient is capped.

    Capping the state's gradient is not enough: a stream can turn chaotic between two caps.
    """
    parameters: list[Tensor] = list(layer.parameters())
    joined = torch.atleast_2d(torch.cat(parameters, -1))
    copies = joined.expand(*joined.shape[:-2], streams, -1)
    copies.register_hook(lambda gradient: cap_each_stream(gradient.unsqueeze(-1)).squeeze(-1))
    parts = copies.split([parameter.shape[-1] for parameter in parameters], -1)
    return copy.deepcopy(layer, {id(p): part for p, part in zip(parameters, parts, strict=True)})


def cap_each_stream(gradient: Tensor) -> Tensor:
    """Keep a stream that passes near a saddle from owning the gradient of its whole batch."""
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    size = torch.linalg.matrix_norm(gradient, keepdim=True)
    limit = CAP_MEDIANS * size.median(-3, keepdim=True).values
    return gradient * (limit / size.clamp_min(1e-30)).clamp_max(1.0)
