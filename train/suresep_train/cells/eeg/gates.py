"""How much of each component to subtract from each row, with no delay. < > is a one-pole mean.

    y = W'x                              a component, with its slow and its fast part
    d = the band of y in which its kind stands out
    h = max(<d²> attack, <d²> release) / threshold
    g = max(0, 1 - 1 / h²)               a steep Wiener gain, which is exactly 0 on ordinary EEG
    s = g (y - spared - W'r)             r is what the earlier kinds have already taken
    r <- r + a s

`spared` is the fast part of y up to its usual size, so that alpha stays through an eye movement.

Anything large leaks into y, such as a pop, a K-complex or another artefact. So a kind's gates stay
shut unless its components explain enough of <x'Px>, the whitened power. That is the adaptive
coherence estimator (Kraut, Scharf and McWhorter, IEEE Trans. Signal Processing, 2001).
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.eeg import constants as c
from suresep_train.cells.eeg.channels import log
from suresep_train.cells.eeg.constants import COMPONENTS, TALLEST, TINY, Constants, Gate
from suresep_train.cells.eeg.spatial import KIND, MEMBER, ORDER
from suresep_train.cells.eeg.state import State, when

# A row for each of a Gate's fields, and a column for each component.
TUNING = torch.tensor(c.GATES)[KIND].T.contiguous()
EACH = dict(zip(Gate._fields, TUNING.unbind(), strict=True))
SAME_KIND, EARLIER_KIND = (KIND[:, None] == KIND).float(), (KIND[:, None] < KIND).float()
# Whose power counts as explained, for whom. Muscle leaks little into the others' bands, and the
# eyes into muscle's.
EXPLAINS = ((KIND[:, None] == KIND) | (KIND[:, None] == 0) | (KIND[:, None] + KIND == 1)).float()
PARTS = [COMPONENTS] * 4 + [1]  # of the envelopes: attack, release, fast, y and x'Px


def one_pole(x: Tensor, last: Tensor, seconds: Tensor, rate: Tensor) -> Tensor:
    """The running mean of each column of (rows, columns), for up to a hop of rows."""
    decay = 1 / (seconds * rate)
    growth = ((torch.arange(x.shape[0]).float().unsqueeze(-1) + 1) * decay).exp()
    return ((x * growth).cumsum(0) * (1 - (-decay).exp()) + last) / growth


def bounded(power: Tensor) -> Tensor:
    """Whatever has overflowed becomes the limit."""
    return torch.where(power.abs() < TALLEST**2, power, TALLEST**2)


def in_use(fitted: State, on_trial: Tensor, ratios: Tensor, k: Constants) -> State:
    """A component is used once its kind is trusted, if it stands out.

    A kind that is on trial has only its first, for waves about as tall as the one that it has seen.
    """
    stands_out = (ratios / EACH["min_ratio"] - 1).clamp(0.0, 1.0)
    trusted = (2 * fitted["trust"]).clamp_max(1.0).index_select(-1, KIND) * stands_out
    tried = on_trial.float().index_select(-1, KIND) * (ORDER == 0)
    floors = torch.maximum(fitted["floors"] * EACH["visible"], tried * k.lone_share * ratios)
    return {"strengths": trusted + tried, "floors": floors}


def follow_loudness(state: State, hop: Tensor, k: Constants) -> State:
    """At the end of a hop of `hop` rows: move each envelope's level towards the judged hop's."""
    judged, step = state["energies"][0], k.loudness_step
    change = (log(judged / hop) - state["loudness"]).clamp(-step, step) * judged.sign()
    return {
        "loudness": state["loudness"] + change * (state["calm"] / k.loudness_hops),
        "energies": torch.cat([state["energies"][1:], torch.zeros(1, c.ENVELOPES)]),
    }


def artefacts(rows: Tensor, state: State, rate: Tensor, wanted: Tensor, k: Constants) -> State:
    """The filters' next state, the `artefact` in (rows, channels), and the `sizes` of its kinds."""
    y = (rows @ state["filters"].T).clamp(-TALLEST, TALLEST)
    slow = one_pole(y, state["slow"], EACH["split"], rate)
    fast, fed = y - slow, y - EACH["is_fast"] * slow
    smooth = one_pole(fed, state["smooth"], EACH["band"], rate)
    # This gives the fast kinds' two high-passes unit gain at the top of the band, at any rate.
    gain = 1 + EACH["is_fast"] * (((1 + (1 / (EACH["band"] * rate)).exp()) / 2).square() - 1)
    band = ((EACH["is_fast"] * fed - smooth) * gain).clamp(-TALLEST, TALLEST)
    distance = bounded((rows @ state["precision"] * rows).sum(-1, keepdim=True).abs())
    powers = torch.cat([torch.cat([band, band, fast, y], -1).square(), distance], -1)
    others = [k.fast_seconds] * COMPONENTS + [k.coherence_seconds] * (COMPONENTS + 1)
    seconds = torch.cat([EACH["attack"], EACH["release"], torch.tensor(others)])
    envelopes = one_pole(powers, state["envelopes"], seconds, rate)

    attack, release, fast_power, own, total = envelopes.split(PARTS, -1)
    level, _, fast_level, _, usual = state["loudness"].exp().split(PARTS)
    # The best boundary between two powers grows as the logarithm of their ratio.
    clarity = state["facts"][:, c.RATIO_FACT].index_select(0, KIND) * (3 / math.log(k.clear_ratio))
    level = level * torch.maximum(clarity.clamp_max(1.0), EACH["faint"])
    threshold = torch.maximum(EACH["threshold"] * level, state["floors"])
    height = torch.maximum(attack, release) * (state["strengths"] / threshold.clamp_min(TINY))
    height = torch.maximum(height, height @ (k.shared_power * SAME_KIND))
    gate = (1 - 1 / height.clamp_min(1.0).square()) * state["strengths"]

    taken, n_good = own * gate, state["good"].sum(0, keepdim=True).clamp_min(1.0)
    rest = total - k.usual_distance * usual - taken @ EXPLAINS
    needed = rest * (k.chance_dimensions / n_good).clamp_max(k.max_explained)
    coherent = (2 - needed / (taken @ SAME_KIND).clamp_min(TINY)).clamp(0.0, 1.0)
    passed = gate * coherent * wanted.index_select(0, KIND)
    fast_power = torch.maximum(fast_power, fast.square()).clamp_min(TINY)
    spared = fast * (EACH["spared"] * fast_level / fast_power).clamp_max(1.0)
    alone = passed * (y - spared)
    overlap, amounts = state["maps"] @ state["filters"].T * EARLIER_KIND, alone
    for _ in c.KINDS[1:]:
        amounts = alone - passed * (amounts @ overlap)
    artefact, guard = _guarded(rows, amounts @ state["maps"], state, rate, k)
    sizes = amounts.abs().amax(0) @ MEMBER.squeeze(-1).T

    elapsed = torch.ones_like(total).sum(0) / rate
    shut = {
        "artefact": torch.zeros_like(rows),
        "sizes": torch.zeros(len(c.KINDS)),
        "guard": state["guard"] * (elapsed / -k.guard_seconds).exp(),
    }
    is_open = gate.flatten().amax(0, keepdim=True) > 0
    now = torch.eye(c.LAG_HOPS)[-1].unsqueeze(-1)
    return when(is_open, {"artefact": artefact, "sizes": sizes, "guard": guard}, shut) | {
        "slow": slow[-1],
        "smooth": smooth[-1],
        "envelopes": envelopes[-1],
        "energies": state["energies"] + now * powers.sum(0),
    }


def _guarded(
    x: Tensor, r: Tensor, state: State, rate: Tensor, k: Constants
) -> tuple[Tensor, Tensor]:
    """r times the largest a <= 1 with <|x - a r|²> <= <|x|²> + max_added, in levels."""
    weights = state["good"] / state["level"][0].exp().clamp_min(TINY)
    weighted = r * (weights / state["good"].sum().clamp_min(1.0))
    products = bounded(torch.stack([x * weighted, r * weighted], 1).sum(-1))
    means = one_pole(products, state["guard"], torch.tensor([k.guard_seconds]), rate)
    xr, rr = means.split(1, -1)
    scale = (xr + (xr.square() + k.max_added * rr).sqrt()) / rr.clamp_min(TINY)
    return r * scale.clamp_max(1.0), means[-1]
