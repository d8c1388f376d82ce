"""Where each kind of artefact is on the scalp: mask-based generalised eigenvectors.

    R_k <- R_k + (w_k / n_k) (X'X / TICKS - R_k)     w_k is the detector's weight for hop X
    P = (R_quiet + ridge)^-1
    A_k <- R_k W_k,  W_k = P A_k,  W_k' A_k = I      a power step, then Gram-Schmidt

The columns of A_k are the kind's scalp maps. Those of W_k are its minimum-variance filters, whose
outputs have unit variance in quiet EEG. Muscle is learned from the steps between
ticks, in which it stands out. See Heymann, Drude and Haeb-Umbach, "Neural network based spectral
mask estimation for acoustic beamforming", ICASSP 2016.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.eeg import constants as c
from suresep_train.cells.eeg.channels import log, log_powers
from suresep_train.cells.eeg.constants import JUDGED, TICKS, TINY, Constants
from suresep_train.cells.eeg.state import State

SEED_SPACING = 5  # ticks between the seeds of a kind's components
KIND = torch.tensor(c.KIND_OF)
ORDER = torch.tensor([order for rank in c.RANKS for order in range(rank)])
MEMBER = (torch.arange(len(c.KINDS))[:, None, None] == KIND[:, None]).float()
# For each round of Gram-Schmidt, which components lose which.
_FOLLOWS = (KIND[:, None] == KIND) & (ORDER[:, None] > ORDER)
LATER = [(_FOLLOWS & (j == ORDER)).float() for j in range(max(c.RANKS) - 1)]
IS_MUSCLE = torch.tensor([[[float(kind == "muscle")]] for kind in c.KINDS])


class Hop(NamedTuple):
    """The judged hop, with the channels that are not good at zero."""

    ticks: Tensor  # (..., TICKS, channels)
    before: Tensor  # the same, a tick earlier
    change: Tensor  # (..., 2, channels): its log powers, less the channels' levels
    n_good: Tensor
    distance: Tensor  # the mean squared Mahalanobis distance from quiet EEG


def judged_hop(state: State) -> Hop:
    both = state["window"][..., JUDGED - 1 : JUDGED + TICKS, :] * state["good"].unsqueeze(-2)
    ticks, before = both[..., 1:, :], both[..., :-1, :]
    distance = (ticks @ state["precision"] * ticks).sum(-1).mean(-1, keepdim=True)
    n_good = state["good"].sum(-1, keepdim=True)
    change = log_powers(ticks, before) - state["level"]
    return Hop(ticks, before, change, n_good, distance.clamp_min(TINY))


def has_settled(state: State, hop: Hop, k: Constants) -> Tensor:
    """Whether the hop is far quieter than the little that came before it."""
    fall = (hop.change[..., 0, :] * state["good"]).sum(-1, keepdim=True)
    return (fall < -k.settling_fall * hop.n_good) & (state["quiet_count"] < k.young_hops)


def follow_levels(state: State, hop: Hop, calm: Tensor, k: Constants) -> Tensor:
    memory = torch.minimum(state["age"] - c.LAG_HOPS, state["quiet_count"] + 1).clamp_min(1.0)
    rate = (calm * state["good"] / memory).unsqueeze(-2)
    return state["level"] + rate * hop.change.clamp_max(k.level_rise)


def add_quiet(state: State, hop: Hop, weight: Tensor, taught: Tensor, k: Constants) -> State:
    """A covariance that is far from the channels' levels is of another signal, and is forgotten."""
    misfit = (log(variances(state)) - state["level"][..., 0, :]).abs() - k.stale_margin
    stale = (misfit.relu() * state["good"]).sum(-1, keepdim=True) / hop.n_good.clamp_min(1.0)
    count = (state["quiet_count"] / (stale * taught).exp() + weight).clamp_max(k.quiet_hops)
    share = (weight / count.clamp_min(TINY)).unsqueeze(-1)
    huber = (k.quiet_limit * hop.n_good / hop.distance).clamp_max(1.0).unsqueeze(-1)
    moments = (hop.ticks * (huber / TICKS)).mT @ hop.ticks
    return {"quiet_count": count, "quiet": state["quiet"] + share * (moments - state["quiet"])}


def add_events(state: State, hop: Hop, weights: Tensor, k: Constants) -> State:
    count = (state["count"] + weights).clamp_max(k.event_hops)
    share = weights / count.clamp_min(TINY)
    huber = ((k.quiet_limit * hop.n_good + k.event_limit) / hop.distance).clamp_max(1.0)
    seen = hop.ticks.unsqueeze(-3) - IS_MUSCLE * hop.before.unsqueeze(-3)
    kept = (1 - share)[..., None, None] * state["covariance"]
    return {
        "count": count,
        "huber": state["huber"] + share * (huber - state["huber"]),
        "covariance": kept + (seen * (share * huber / TICKS)[..., None, None]).mT @ seen,
    }


def precision(state: State, due: Tensor, k: Constants) -> Tensor:
    """P, inverted anew where `due`. The covariance is loaded, and scaled to a unit diagonal."""
    good, due = state["good"], due.squeeze(-1)
    n_good = good.sum(-1, keepdim=True).clamp_min(1.0)
    ridge = k.ridge + n_good / (n_good + k.shrinkage * state["quiet_count"])
    floor = k.variance_floor * state["level"][..., 0, :].exp()
    scale = good * (torch.maximum(variances(state), floor) * (1 + ridge)).clamp_min(TINY).rsqrt()
    scales = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    correlation = torch.where(diagonal(good), 1.0, state["quiet"] * scales)
    if due.dim():
        return state["precision"].index_put((due,), inverse(correlation[due]) * scales[due])
    return torch.where(due, inverse(correlation) * scales, state["precision"])


def refit(state: State, k: Constants) -> tuple[State, Tensor]:
    """One power step for every component. Also returns each one's ratio of on to off power."""
    good = state["good"].unsqueeze(-2)
    seeds = state["window"].index_select(-2, JUDGED + SEED_SPACING * ORDER) * k.seed
    filters = state["filters"] + seeds @ state["precision"]
    maps = ((filters.unsqueeze(-3) @ state["covariance"]) * MEMBER).sum(-3)
    maps = maps * good * (ORDER.float().unsqueeze(-1) < good.sum(-1, keepdim=True))
    filters = maps @ state["precision"]
    floor = (k.rank_floor * (maps * filters).sum(-1, keepdim=True)).clamp_min(TINY)
    for later in LATER:
        norms = torch.maximum((maps * filters).sum(-1, keepdim=True), floor)
        overlap = (maps @ filters.mT) * later / norms.mT
        maps, filters = maps - overlap @ maps, filters - overlap @ filters
    norms = (maps * filters).sum(-1, keepdim=True).relu()
    size = torch.maximum(norms, floor).sqrt()
    maps, filters = maps / size, filters / size
    largest = (maps.square() * (-state["level"][..., :1, :]).exp()).amax(-1)
    fitted = {"maps": maps, "filters": filters, "floors": 1 / largest.clamp_min(1 / c.TALLEST)}
    huber = state["huber"].index_select(-1, KIND).clamp_min(1 / c.TALLEST)
    return fitted, norms.sqrt().squeeze(-1) / huber


def inverse(matrix: Tensor) -> Tensor:
    """Of a positive definite matrix. The exporter writes its own node out as an elimination."""
    if torch.onnx.is_in_onnx_export():
        return torch.onnx.ops.symbolic(
            "suresep::Inverse", (matrix,), dtype=matrix.dtype, shape=matrix.shape, version=1
        )
    return torch.linalg.inv_ex(matrix)[0]


def diagonal(like: Tensor) -> Tensor:
    index = torch.arange(like.shape[-1])
    return index.unsqueeze(-1) == index


def variances(state: State) -> Tensor:
    return (state["quiet"] * diagonal(state["good"])).sum(-1)
