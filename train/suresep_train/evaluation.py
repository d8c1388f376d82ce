"""Scores of any model that a Separator runs, in dB over the last quarter of a stream."""

from collections.abc import Callable

import numpy as np
import torch

from suresep import Separator
from suresep_train import losses
from suresep_train.alignment import aligned, best_order
from suresep_train.evaluation_data import Array, Case, Mixture

BLOCK = 32  # SURE holds each unmixing for this many samples
SMALLEST_RISK = 1e-9


def measured_db(model: str, mixture: Mixture) -> float:
    """The mean scale-invariant signal-to-distortion ratio, under the best order of the outputs."""
    assert mixture.s is not None
    y = Separator(mixture.x.shape[1], mixture.sources, model=model).process(mixture.x)
    y, s = (_standardised(part[mixture.start :]) for part in (y, mixture.s))
    explained = torch.from_numpy(y.T @ s) ** 2
    return _mean_db(1 - explained.gather(0, best_order(explained)[None])[0])


def sure_db(model: str, mixture: Mixture) -> float:
    """SURE's estimate of the same ratio, from A and sigma alone.

    The unmixing, the mean and the sources' powers all come from earlier samples, as SURE requires.
    """
    assert mixture.mixing is not None and mixture.sigma is not None
    separator = Separator(mixture.x.shape[1], mixture.sources, model=model)
    separator.process(mixture.x[: mixture.start])
    x = torch.from_numpy(mixture.x - mixture.x[: mixture.start].mean(0))
    sigma, mixing = torch.tensor([mixture.sigma]).double(), torch.from_numpy(mixture.mixing)
    mixing = mixing * _source_power(x[: mixture.start], mixing, sigma).sqrt()
    inverse = torch.linalg.pinv(mixing)
    risk, floor = torch.zeros(2, mixture.sources, dtype=x.dtype)
    for at in range(mixture.start, len(x), BLOCK):
        block = x[at : at + BLOCK]
        jacobian = aligned(_unit_rows(torch.from_numpy(separator.unmixing), mixing), mixing, sigma)
        risk += losses.sure(block @ jacobian.T, jacobian, block, inverse, sigma).sum(0)
        floor += len(block) * losses.noise_power(jacobian, sigma)
        separator.process(mixture.x[at : at + BLOCK])
    scored = x[mixture.start :]
    power = _source_power(scored, mixing, sigma)
    return _mean_db(torch.maximum(risk, floor) / len(scored) / power)


def median_db(model: str, case: Case, trials: int, seed: int) -> float:
    """Every model meets the same trials."""
    rng = np.random.default_rng((seed, case.sources, case.channels, case.samples))
    return float(np.median([measured_db(model, case.draw(rng)) for _ in range(trials)]))


def measures(mixture: Mixture) -> dict[str, Callable[[str, Mixture], float]]:
    """Whichever of the two the arrays allow."""
    measured = {"against the sources": measured_db} if mixture.s is not None else {}
    return measured | (
        {"by SURE, without the sources": sure_db} if mixture.sigma is not None else {}
    )


def _source_power(x: torch.Tensor, mixing: torch.Tensor, sigma: torch.Tensor) -> torch.Tensor:
    inverse = torch.linalg.pinv(mixing)
    power = ((x @ inverse.T) ** 2).mean(0)
    return torch.maximum(power - losses.noise_power(inverse, sigma), 1e-3 * power).clamp_min(1e-200)


def _unit_rows(unmixing: torch.Tensor, mixing: torch.Tensor) -> torch.Tensor:
    """Outputs of about unit power, whatever the recording's units."""
    return unmixing / (unmixing @ mixing).norm(dim=-1, keepdim=True).clamp_min(1e-200)


def _standardised(values: Array) -> Array:
    centred = np.nan_to_num(values - values.mean(0))
    return centred / np.linalg.norm(centred, axis=0).clip(1e-200)


def _mean_db(relative_risk: torch.Tensor) -> float:
    risk = relative_risk.clamp(SMALLEST_RISK, 1 - 1e-6)
    return float((10 * ((1 - risk) / risk).log10()).mean())
