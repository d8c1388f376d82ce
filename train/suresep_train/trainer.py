"""Adam on any task: validation, the best checkpoint kept, and an exact resumption."""

import dataclasses
import json
import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from suresep._support.errors import InputError
from suresep._support.progress import progress
from suresep_train import checkpoint, registry
from suresep_train.cells import Task
from suresep_train.history import History, history_path, write_history
from suresep_train.settings import Settings

SECONDS_BETWEEN_SAVES = 20.0
FINAL_RATE = 0.05  # of the peak
WARM_UP_STEPS = 5


@dataclasses.dataclass
class Record:
    """How far a run has come."""

    step: int = 0
    best_step: int = 0
    best_score: float | None = None
    first_score: float | None = None
    skipped_steps: int = 0
    history: History = dataclasses.field(default_factory=list)


def resume_path(output: Path) -> Path:
    return output.with_name(output.name + ".resume")


class Trainer:
    def __init__(self, task: Task, settings: Settings, output: Path) -> None:
        self.task, self.settings, self.output = task, settings, output
        self.parameters = [p for p in task.model.parameters() if p.requires_grad]
        self.optimiser = torch.optim.Adam(self.parameters, betas=(0.9, 0.99))
        self.record = Record()
        self.described = json.loads(json.dumps(dataclasses.asdict(settings), default=str))

    def run(self) -> Record:
        record, steps = self.record, self.settings.steps
        if record.step == 0:
            record.history = [[math.nan, math.nan]]
            record.first_score = self._validate()
            self._save_progress()
        saved_at = time.monotonic()
        with progress(f"Training {self.settings.model}", steps, record.step) as bar:
            while record.step < steps:
                self._step()
                due = record.step % self.settings.validate_every == 0 or record.step == steps
                if due:
                    bar.say(f"Step {record.step} of {steps}: {self._validate():.2f} dB")
                if due or time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES:
                    self._save_progress()
                    saved_at = time.monotonic()
                bar.advance(note=f"loss {record.history[-1][0]:.3f}")
        resume_path(self.output).unlink()
        if record.best_score is None:
            raise InputError("No validation score was finite. Start from a smaller rate or step.")
        return record

    def _step(self) -> None:
        step, settings = self.record.step, self.settings
        fall = FINAL_RATE + (1 - FINAL_RATE) * (1 + math.cos(math.pi * step / settings.steps)) / 2
        rise = min(1.0, (step + 1) / WARM_UP_STEPS)
        self.optimiser.param_groups[0]["lr"] = settings.learning_rate * fall * rise
        self.optimiser.zero_grad()
        loss = self.task.loss(step)
        loss.backward()
        self.record.history.append([loss.item(), math.nan])
        if nn.utils.clip_grad_norm_(self.parameters, settings.gradient_limit).isfinite():
            self.optimiser.step()
        else:
            self.record.skipped_steps += 1
        self.record.step += 1

    def _validate(self) -> float:
        score, record = float(self.task.validate()), self.record
        record.history[-1][1] = score
        is_best = record.best_score is None or score > record.best_score
        if math.isfinite(score) and (is_best or self.settings.keep_last):
            record.best_score, record.best_step = score, record.step
            training = {"settings": self.described, "step": record.step, "validation_db": score}
            registry.save(self.output, self.settings.model, self.task.model, training)
        return score

    def _save_progress(self) -> None:
        groups = {"model": self.task.model.state_dict(), "task": self.task.carried()}
        groups |= {f"adam{i}": part for i, part in self.optimiser.state_dict()["state"].items()}
        tensors = {
            f"{g}/{name}": value for g, part in groups.items() for name, value in part.items()
        }
        header = {"settings": self.described, "record": dataclasses.asdict(self.record)}
        checkpoint.write(resume_path(self.output), tensors, header)
        write_history(history_path(self.output), self.record.history)

    def resume(self) -> None:
        """Continue from the last progress saved, which must be that of the same settings."""
        path = resume_path(self.output)
        tensors, header = checkpoint.read(path)
        earlier: dict[str, Any] = {"keep_last": False} | header.get("settings", {})
        changed = [name for name, value in self.described.items() if earlier.get(name) != value]
        if changed:
            was = ", ".join(f"{name} = {earlier.get(name)!r}" for name in changed)
            raise InputError(
                f"The interrupted run had {was}. Repeat its options, or delete {path} to restart."
            )
        groups: dict[str, dict[str, Tensor]] = {"model": {}, "task": {}}
        for key, value in tensors.items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = value
        self.task.model.load_state_dict(groups.pop("model"))
        self.task.restore(
            {n: t.to(self.parameters[0].device) for n, t in groups.pop("task").items()}
        )
        moments = {int(group.removeprefix("adam")): part for group, part in groups.items()}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": moments})
        self.record = Record(**header["record"])
        self.record.history = self.record.history or [
            [math.nan, math.nan] for _ in range(self.record.step + 1)
        ]
