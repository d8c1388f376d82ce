"""The room cell's loss: a rollout replayed with gradients, for all its frames at once.

Backpropagating through the recursion would take every bin and frame in turn. Instead the features
of a rollout are constants, so no bin depends on another. The covariances are then a cumulative sum,
and the filter that ISS is heading for has a closed form. The error is against each talker's image
at their own microphone.

Part of it is the error of the masked output. The rest is that of the linear filter alone, on a
later frame that it has not seen. Without that part, the network would fit each frame with a short
memory, and spoil the filter from which its own next features come.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from suresep_train.cells.room import spatial
from suresep_train.cells.room.cell import RoomCell
from suresep_train.cells.room.constants import OVERLAP
from suresep_train.cells.room.network import controls, on_sample
from suresep_train.cells.room.rollout import Rollout, by_segment, power

MASKED_SHARE = 0.6  # of the loss
SEGMENT_WEIGHTS = torch.tensor([0.16, 0.28, 0.28, 0.28])  # the first holds the start from nothing
ERROR_FLOOR = 2e-3  # no reward below -27 dB
# The logarithm of an error sampled in a few bins would neglect rare, loud errors. Adding this much
# of the whole rollout's error makes it nearly linear.
ROLLOUT_ERROR_WEIGHT = 0.7
# Frames this far apart share no sample. Beyond two by two, only their filters are solved.
FRAME_STEP = OVERLAP
# Of the spare outputs' covariance beside another talker's. At 1 the replay errs more than the cell.
SPARE_WEIGHT = 0.5
SQUARINGS = 4  # as 16 sweeps of steering would, they leave a faint contrast unresolved


def loss(cell: RoomCell, parts: Sequence[Rollout]) -> Tensor:
    """Return the mean error, in dB, of rollouts of one size."""
    batch = Rollout(*map(torch.cat, zip(*parts, strict=True)))
    microphones, talkers = batch.x.shape[2], batch.targets.shape[2]
    layers = cell.lone_layers() if talkers == 1 else cell.network.layers()
    outputs = on_sample(batch.features.float(), layers)
    weight, decay, keep, restore = controls(outputs, batch.variance, batch.age, cell.k)
    if microphones > talkers:  # the spare outputs' covariance
        weight = torch.cat([weight, torch.ones_like(weight[..., :1])], -1)
        decay = torch.cat([decay, decay.mean(-1, True)], -1)
    # V_t = exp(-L_t) Σ_{s≤t} exp(L_s) φ_s x xᴴ, with L the summed decay. The first factor cancels
    # in U. The sum can pass float32's range.
    weight = weight * batch.learning * (decay * batch.learning).cumsum(1).double().exp()
    loading = spatial.loading(batch.age + batch.learning, cell.k)
    if microphones == talkers == 2:
        frames, lag = slice(None), FRAME_STEP
        rows = _joint_diagonaliser(batch.x, weight, loading, batch.own)
    else:
        frames, lag = slice(FRAME_STEP - 1, None, FRAME_STEP), 1
        covariances = _covariances(batch.x, weight, loading[:, frames])
        own, spare = covariances[:, :, :talkers], covariances[:, :, talkers:]
        others = own.sum(2, True) - own + SPARE_WEIGHT * spare.sum(2, True)
        rows = _rows(_principal_projector(own, others), batch.own[:, frames])
    x, earlier = batch.x[:, frames, None], torch.cat([rows[:, :lag], rows[:, :-lag]], 1)
    y, predicted = (
        reduce(torch.add, map(torch.mul, v.unbind(-1), x.unbind(-1))) for v in (rows, earlier)
    )
    z = (keep - restore)[:, frames] * y + restore[:, frames] * batch.x.gather(2, batch.own)[
        :, frames
    ]

    def decibels(estimate: Tensor) -> Tensor:
        squares = batch.importance[:, frames] * power(estimate - batch.targets[:, frames])
        error = by_segment(squares.unflatten(0, (len(parts), -1)))
        steady = ROLLOUT_ERROR_WEIGHT * torch.stack([part.error[0] for part in parts])
        return 10 * (error + steady + ERROR_FLOOR).log10().mean((0, 2)) @ SEGMENT_WEIGHTS.to(error)

    return MASKED_SHARE * decibels(z) + (1 - MASKED_SHARE) * decibels(predicted)


def _rows(matrices: Tensor, own: Tensor) -> Tensor:
    """Take each talker's row (..., K, M) of `matrices` (..., K, M, M)."""
    return matrices.gather(-2, own[..., None, None].expand_as(matrices[..., :1, :]))[..., 0, :]


def _joint_diagonaliser(x: Tensor, weight: Tensor, loading: Tensor, own: Tensor) -> Tensor:
    """Return the rows A_mk w_kᴴ for two talkers at two microphones, at the fixed point of ISS.

    There U_k = A D_k Aᴴ, so the columns of A are the eigenvectors of U_0 adj(U_1). Its traceless
    part N has eigenvalues ±g, with g² = N_00² + N_01 N_10. Talker 0 has the lower one, since φ_0 is
    small when they are loud. The projector on it is a_0 w_0ᴴ = (I - N / g) / 2.
    """
    x0, x1 = x.unbind(-1)
    cross = x0 * x1.conj()
    outer = torch.stack([power(x0), power(x1), cross.real, cross.imag])
    sums = (weight.movedim(-1, 0)[:, None] * outer).cumsum(-1)  # (K, 4, bins, frames)
    entries = (sums * (2 / (sums[:, :1] + sums[:, 1:2] + 1e-30))).float()
    (p, q, c_re, c_im), (r, s, d_re, d_im) = entries  # U_0 = [p c; c* q] and U_1 = [r d; d* s]
    p, q, r, s = (diagonal + loading[..., 0] for diagonal in (p, q, r, s))
    n00_re, n00_im = (p * s - q * r) / 2, c_re * d_im - c_im * d_re
    n01_re, n01_im = c_re * r - p * d_re, c_im * r - p * d_im
    n10_re, n10_im = c_re * s - q * d_re, q * d_im - c_im * s
    squared = n00_re**2 - n00_im**2 + n01_re * n10_re - n01_im * n10_im
    parts = torch.stack([n00_re, n00_im, n01_re, n01_im, n10_re, n10_im, -n00_re, -n00_im], -1)
    rows = parts.unflatten(-1, (2, 4)).gather(2, own[..., None].expand(-1, -1, -1, 4))
    rows = (
        rows * ((squared.relu() + 1e-11).rsqrt()[..., None] * torch.tensor([-0.5, 0.5]))[..., None]
    )
    return torch.view_as_complex(rows.unflatten(-1, (2, 2))) + 0.5 * torch.eye(2)[own]


def _covariances(x: Tensor, weight: Tensor, loading: Tensor) -> Tensor:
    """Return U_k at every FRAME_STEP-th frame: (bins, frames, K, M, M)."""
    size = x.shape[-1]
    outer = torch.view_as_real(x[..., None] * x[..., None, :].conj()).flatten(2).double()
    weight, outer = (v.unflatten(1, (-1, FRAME_STEP)) for v in (weight, outer))
    sums = (weight.mT @ outer).cumsum(1)
    trace = sums[..., :: 2 * size + 2].mean(-1, True)
    scaled = (sums / (trace + 1e-30)).float().unflatten(-1, (size, size, 2))
    return torch.view_as_complex(scaled) + loading[..., None, None] * torch.eye(size)


def _principal_projector(own: Tensor, others: Tensor) -> Tensor:
    """Return a talker's a wᴴ at any size, from their U and the sum C of the other covariances.

    At the fixed point all are A D Aᴴ, and the talker's share of C over that of U is the largest. So
    powers of C U⁻¹, over their trace, tend to the projector a wᴴ. Taking a from the rollout would
    be cheaper, but then the weights would never learn to free a bin that holds the wrong talker.
    """
    projector = torch.linalg.solve_ex(own, others).result.mH
    for _ in range(SQUARINGS):
        projector = projector @ projector
        projector = projector / projector.diagonal(0, -2, -1).real.sum(-1)[..., None, None]
    return projector
