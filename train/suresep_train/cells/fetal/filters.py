"""Whitening, the three bands, and matched filters. Signals are (channels, samples)."""

import torch
from torch import Tensor
from torch.nn import functional as F

from suresep_train.cells.fetal import constants as k
from suresep_train.cells.fetal import tables


def identity(like: Tensor) -> Tensor:
    index = torch.arange(like.shape[-1])
    return (index[:, None] == index).float()


def whitener(covariance: Tensor, floor: Tensor | float, used: Tensor | float) -> Tensor:
    """W with W R Wᵀ = I over the channels that are used, and zero columns for the others.

    It is the coupled Newton-Schulz iteration on R's correlation matrix (N. Higham, "Functions of
    Matrices", 2008, section 6.3), since ONNX has no factorisation.
    """
    eye = identity(covariance)
    scale = used * ((covariance * eye).sum(-1, keepdim=True) + floor).clamp(min=k.TINY).rsqrt()
    count = eye.sum()
    y = (covariance * scale * scale.mT * (1 - eye) + (1 + k.LOADING) * eye) / count
    z = eye
    for turn, factor in enumerate(k.ROOT_SCALES):
        step = 1.5 * factor * eye - 0.5 * factor**3 * (z @ y if turn else y)
        y, z = y @ step, step @ z if turn else step
    return z * (scale.mT * count.rsqrt())


def bands_of(past: Tensor) -> Tensor:
    """The newest hop in each band, HALF samples late: (BANDS, channels, HOP)."""
    return past[:, -k.HOP - 2 * k.HALF :] @ tables.BANK_MATRIX


def by_frame(x: Tensor) -> Tensor:
    return x.unflatten(-1, (-1, k.FRAME))


def frame_means(x: Tensor) -> Tensor:
    return x @ tables.FRAME_MEANS


def matched(template: Tensor, whiteners: Tensor, past: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Filter the newest hop with R⁻¹ h, where R is a spatial covariance in each band.

    `template` is h, (channels, TAPS). `whiteners` is (n, BANDS, channels, channels), for n filters.
    Returns a row for each: its output in standard deviations of the noise, HALF samples late; the
    output that h itself would give; and each band's share of that.
    """
    kernels = whiteners.mT @ (whiteners @ (template @ tables.SHAPING_MATRIX))
    parts = (kernels * template).sum((2, 3)).clamp(min=1e-6)
    power = parts.sum(1, keepdim=True)
    output = F.conv1d(past[None, :, -k.HOP - 2 * k.HALF :], kernels.sum(1)).flatten(0, 1)
    return output / power.sqrt(), power.sqrt(), parts / power


def sharpness(qrs: Tensor, floor: float) -> Tensor:
    """The energy of each row's slope over its own: under 0.8 in a QRS, and over 1 in a tick."""
    slopes = (qrs[:, 1:] - qrs[:, :-1]).square().sum(1, keepdim=True)
    return slopes / qrs.square().sum(1, keepdim=True).clamp(min=floor)


def compressed(x: Tensor) -> Tensor:
    """Like x near 0, and like its logarithm far from it."""
    return x.sign() * (1 + x.abs()).log()
