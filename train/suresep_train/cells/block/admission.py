"""Admission of a new source to an output that was empty.

    b_k ← b_k - b_j Ĉ_kj / Ĉ_jj        b_j ← b_j / √Ĉ_jj        for the loudest output j

While no source lies in some direction, whitening gives it a vast gain, and nothing keeps it out of
the other outputs. A source that begins there then looks like a burst, and would never be learned.
So if one event explains a very loud window, and output j has held next to nothing, the event is
regressed out of the other outputs. Their old evidence still holds, since j added nothing to it.
The first window may hold only part of an event. A whole one, if too loud to learn from, is
admitted again.
"""

import torch
from torch import Tensor

from suresep_train.cells.block import readout
from suresep_train.cells.block.algebra import diagonal, first_of
from suresep_train.cells.block.constants import TINY, Constants
from suresep_train.cells.block.front import WindowStats
from suresep_train.cells.block.state import Geometry, State


def admit(s: State, stats: WindowStats, dims: Geometry, k: Constants) -> tuple[Tensor, State]:
    """Return whether the window holds a new source, and the state with an output given to it."""
    x = stats.scaled(s.scale)
    R = x @ (s.B @ x).mT / stats.rows
    C = s.B @ R
    powers = diagonal(C, dims)
    power = powers.amax(-2, keepdim=True).clamp_min(TINY)
    j = first_of(powers >= power)
    shared, gain = C @ j, power.rsqrt()
    shares = shared / power * (1 - j)

    rest = k.leak_onset * powers * (1 - j) - shares * shared
    interference = shares.square() * (j.mT @ s.power).sum(-1, keepdim=True) / 4
    harmless = (rest < k.loud_level**2) & (interference < k.separated_interference)
    loud = power > torch.where(stats.outgrown, k.loud_level, k.new_source_power)
    found = loud & (harmless.to(x.dtype).amin(-2, keepdim=True) > 0.0)
    B = (s.B - shares @ (j.mT @ s.B)) * (1 - j + j * gain)
    R = s.R * (1 - j.mT) + R * (j.mT * gain)
    return found, readout.publish(s._replace(B=B, R=R), R, torch.ones_like(power), k)
