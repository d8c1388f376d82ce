"""Order, sign and gain cannot be known blind. They are read from the unmixing and the mixing."""

from itertools import permutations

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

LARGEST_ENUMERATED = 4


def best_order(score: Tensor) -> Tensor:
    """For each source, the output given to it, to maximise the total of score[output, source]."""
    score, sources = score.detach().nan_to_num(0.0, 0.0, 0.0), score.shape[-1]
    if sources <= LARGEST_ENUMERATED:
        orders = torch.tensor(list(permutations(range(sources))))
        masks = torch.nn.functional.one_hot(orders).mT.flatten(1).to(score.dtype)
        return orders[(score.flatten(-2) @ masks.T).argmax(-1)]
    each = [linear_sum_assignment(-one.T)[1] for one in score.reshape(-1, sources, sources).numpy()]
    return torch.from_numpy(np.stack(each)).reshape(score.shape[:-1])


def aligned(unmixing: Tensor, mixing: Tensor, sigma: Tensor) -> Tensor:
    """The unmixing with row j reordered and scaled to estimate source j, of unit variance.

    The gain is the least-squares one, so the risk runs from 0 up to 1, for an output that holds
    nothing of its source. No sample enters, so SURE stays unbiased.
    """
    response = unmixing @ mixing
    power = (response**2).sum(-1) + sigma**2 * (unmixing**2).sum(-1)
    gains = response / power.clamp_min(1e-20).unsqueeze(-1)
    order = best_order(gains * response).unsqueeze(-1)
    rows = unmixing.expand(*order.shape[:-1], -1)
    return gains.mT.gather(-1, order) * rows.gather(-2, order.expand_as(rows))
