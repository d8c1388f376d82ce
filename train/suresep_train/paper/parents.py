"""The classical filters, tuned by a grid search on the training set."""

from itertools import product
from typing import Any

import torch

from suresep_train.cells.sample import Easi, Layer, Rls
from suresep_train.cells.sample.nonlinearities import Fixed
from suresep_train.cells.sample.rates import Schedule
from suresep_train.paper.protocols import TRAINING, Printed, Protocol, Streams

Setting = dict[str, Any]  # nonlinearity, rate, boost, delay, initial_gain

NONLINEARITIES = {"rls": ("tanh", "cubic"), "easi": ("cubic", "tanh", "-tanh")}
INITIAL_GAINS = {"rls": (0.01, 0.1, 1.0, 10.0), "easi": (1.0,)}
RATES = tuple(float(f"{0.0005 * 1.3**k:.2g}") for k in range(25))
BOOSTS = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0, 48.0)
DELAYS = (10.0, 30.0, 100.0, 300.0)
PAPERS_RLS = {"nonlinearity": "tanh", "rate": 0.01, "boost": 0.0, "delay": 1.0, "initial_gain": 1.0}
PAPERS_ITERATIONS = 250  # that the paper says this RLS needs, where Deep RLS needs 50
SETTINGS_A_PASS = 8


def parent(recursion: str, settings: list[Setting]) -> Layer:
    """One variant for each setting. They must have the same nonlinearity."""
    rate, boost, delay, gain = (
        torch.tensor([setting[name] for setting in settings]).view(-1, 1, 1, 1)
        for name in ("rate", "boost", "delay", "initial_gain")
    )
    g, schedule = Fixed((settings[0]["nonlinearity"],)), Schedule(rate, boost, delay)
    return Rls(g, schedule, gain.unsqueeze(-1)) if recursion == "rls" else Easi(g, schedule)


def tune(protocol: Protocol, recursion: str) -> dict[str, Setting]:
    """The best constant and the best decaying rate, pooled over the seeds.

    The printed protocol minimises the paper's running mean, and the corrected one the last error.
    """
    plan = protocol.plan
    streams = protocol.draw(TRAINING, plan.tuning_streams, plan.horizon + 1)
    every = 10 if isinstance(protocol, Printed) else plan.horizon

    def best(schedules: list[tuple[float, float, float]]) -> Setting:
        scored: list[Setting] = []
        for name in NONLINEARITIES[recursion]:
            grid = [
                {"nonlinearity": name, "rate": r, "boost": b, "delay": d, "initial_gain": gain}
                for (r, b, d), gain in product(schedules, INITIAL_GAINS[recursion])
            ]
            for at in range(0, len(grid), SETTINGS_A_PASS):
                some = grid[at : at + SETTINGS_A_PASS]
                copies = Streams(*(part.expand(len(some), *part.shape[1:]) for part in streams))
                curves = protocol.curves(parent(recursion, some), copies, every).mean(1)
                errors = curves.mean(-1) if isinstance(protocol, Printed) else curves[:, -1]
                scored += [s | {"error": float(e)} for s, e in zip(some, errors, strict=True)]
        return min(scored, key=lambda setting: setting["error"])

    decaying = [(0.0, b, d) for b, d in product(BOOSTS, DELAYS) if b / d <= RATES[-1]]
    return {"constant": best([(rate, 0.0, 1.0) for rate in RATES]), "schedule": best(decaying)}
