"""`suresep reproduce`: every part in turn, each kept on disk so that none is done twice."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from suresep._support.atomic import whole_file
from suresep._support.errors import InputError
from suresep._support.progress import Bar, progress
from suresep._support.version import version
from suresep_train import checkpoint
from suresep_train.cells.sample import Layer
from suresep_train.paper import experiments, figures, report, risk
from suresep_train.paper.experiments import Result, Systems, listed
from suresep_train.paper.networks import Study, main_form, train
from suresep_train.paper.parents import tune
from suresep_train.paper.plan import CHOICES, RECURSIONS, Plan
from suresep_train.paper.protocols import Corrected, Printed, Protocol

FORMAT = 1


class Parts:
    """Finished parts, in a folder named after the plan so that no other plan picks them up."""

    def __init__(self, folder: Path, plan: Plan, bar: Bar) -> None:
        digest = hashlib.sha256(f"{version()} {plan}".encode()).hexdigest()[:12]
        self.folder, self.bar = folder / "parts" / digest, bar
        self.folder.mkdir(parents=True, exist_ok=True)
        self.cpu_seconds: dict[str, float] = {}

    def result(self, name: str, compute: Callable[[], Result]) -> Result:
        return self.with_tensors(name, lambda: ({}, compute()))[1]

    def with_tensors(
        self, name: str, compute: Callable[[], tuple[dict[str, Tensor], Result]]
    ) -> tuple[dict[str, Tensor], Result]:
        path = self.folder / f"{name.replace(' ', '-')}.safetensors"
        self.bar.advance(0, note=name)
        if not path.exists():
            started = time.process_time()
            tensors, result = compute()
            seconds = round(time.process_time() - started, 1)
            # As text, since the header's keys get sorted and the result's order matters.
            checkpoint.write(path, tensors, {"result": json.dumps(result), "cpu_seconds": seconds})
        try:
            tensors, header = checkpoint.read(path)
        except ValueError as error:
            raise InputError(f"{path} is damaged. Delete it, and it will be redone.") from error
        self.cpu_seconds[name] = header["cpu_seconds"]
        self.bar.advance()
        return tensors, json.loads(header["result"])


def reproduce(folder: Path, plan: Plan) -> Result:
    """Write the figures, results.json and report.md, and return the results."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder for the results.")
    protocols = (Printed(plan), Corrected(plan))
    total = sum(len(RECURSIONS) * (1 + len(_forms(p))) + len(_measurements(p)) for p in protocols)
    results: Result = {"format": FORMAT, "suresep": version(), "torch": torch.__version__}
    results |= {"plan": dataclasses.asdict(plan), "choices": CHOICES}
    with progress("Reproducing", total) as bar:
        parts = Parts(folder, plan, bar)
        for protocol in protocols:
            results[protocol.name] = _run_protocol(protocol, parts)
    results["cpu_seconds"] = parts.cpu_seconds
    with whole_file(folder / "results.json") as scratch:
        scratch.write_text(json.dumps(results, allow_nan=False), encoding="utf-8")
    names = figures.draw_all(results, folder)
    with whole_file(folder / "report.md") as scratch:
        scratch.write_text(report.markdown(results, names), encoding="utf-8")
    return results


def _forms(protocol: Protocol) -> list[str]:
    return [
        main_form(protocol),
        *(["shared", "per-layer"] if isinstance(protocol, Corrected) else []),
    ]


def _measurements(protocol: Protocol) -> dict[str, Callable[[Systems], Result]]:
    both = {name: getattr(experiments, name) for name in ("depth", "learned", "dependence")}
    more = {"sharing": experiments.sharing, "risk": risk.measure}
    return both | more if isinstance(protocol, Corrected) else both


def _run_protocol(protocol: Protocol, parts: Parts) -> Result:
    settings, networks, epochs = {}, {}, {}
    for recursion in RECURSIONS:
        name = f"{protocol.name} {recursion}"
        settings[recursion] = parts.result(f"{name} tuning", partial(tune, protocol, recursion))
        for form in _forms(protocol):
            study = Study(protocol, recursion, form, settings[recursion]["constant"])
            layer, history = _trained(study, f"{name} {form}", parts)
            networks[recursion, form] = study, layer
            if form == main_form(protocol):
                epochs[recursion] = history
    systems = Systems(protocol, settings, networks)
    result: Result = {"tuned": settings, "epochs": epochs}
    for name, measure in _measurements(protocol).items():
        result[name] = parts.result(f"{protocol.name} {name}", partial(measure, systems))
    return result


def _trained(study: Study, name: str, parts: Parts) -> tuple[Layer, Result]:
    def compute() -> tuple[dict[str, Tensor], Result]:
        layer, errors = train(study, lambda: parts.bar.advance(0))
        history: Result = {}
        for (loss, sigma), curve in zip(study.variants, errors, strict=True):
            history.setdefault(f"{sigma:g}", {})[loss] = listed(curve.T)
        return layer.state_dict(), history

    weights, history = parts.with_tensors(name, compute)
    layer = study.untrained()
    layer.load_state_dict(weights)
    return layer, history
