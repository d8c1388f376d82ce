"""Run the command in this process, and make simulated recordings for it."""

import contextlib
import io
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from suresep.cli import main
from suresep.files import open_writer

DOCS = Path(__file__).parents[1] / "docs"
EEG_CHANNELS = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]
EEG_RATE = 128


class Reply(NamedTuple):
    status: int
    out: str
    err: str


def suresep_command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    return Reply(status, out.getvalue(), err.getvalue())


def succeed(*arguments):
    reply = suresep_command(*arguments)
    assert reply.status == 0, reply.err
    return reply


def refusal(*arguments):
    """The one line with which the command exits 2."""
    reply = suresep_command(*arguments)
    assert reply.status == 2
    assert reply.err.count("\n") == 1, reply.err
    return reply.err


def documented_commands(page):
    """The arguments of each line in the page's `sh` blocks."""
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    commands = [shlex.split(line) for block in blocks for line in block.splitlines()]
    assert commands and all(command[0] == "suresep" for command in commands)
    return [command[1:] for command in commands]


def beating_sources(printed):
    """Each source's beats a minute, as a reader of the table would find them."""
    rows = re.findall(r"^ +(\d+) .*? (\d+) beats/min", printed, re.MULTILINE)
    return {int(source): int(rate) for source, rate in rows}


def best_correlations(outputs, sources):
    """For each true source, its correlation with the output most like it."""
    count = outputs.shape[1]
    return np.abs(np.corrcoef(outputs.T, sources.T)[:count, count:]).max(axis=0)


def laplace_mixture(samples=1500, channels=3, seed=0):
    rng = np.random.default_rng(seed)
    sources = rng.laplace(size=(samples, channels))
    return sources @ (np.eye(channels) + 0.5 * rng.normal(size=(channels, channels))), sources


def blinking_eeg(seconds=40, seed=0):
    """The brain's part and the blinks' part of eight channels, in microvolts."""
    rng = np.random.default_rng(seed)
    time = np.arange(seconds * EEG_RATE) / EEG_RATE
    brain = 3 * rng.laplace(size=(len(time), 7)) @ rng.normal(size=(7, 8))
    moments = np.arange(2.5, seconds, 4) + rng.uniform(-1, 1)
    pulses = np.exp(-0.5 * ((time[:, None] - moments) / 0.07) ** 2).sum(axis=1)
    return brain, np.outer(pulses, [200, 190, 80, 75, 30, 28, 5, 6])


def save_recording(path, data, rate=None, names=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    names = names or [f"lead {channel}" for channel in range(data.shape[1])]
    with open_writer(path, channel_names=names, units=["uV"] * len(names), sample_rate=rate) as w:
        w.write(data)
    return path


def save_wfdb(path, data, rate):
    import wfdb

    count = data.shape[1]
    names = [f"AECG{channel}" for channel in range(count)]
    wfdb.wrsamp(
        path.stem, rate, ["uV"] * count, names, data, fmt=["16"] * count, write_dir=str(path.parent)
    )
    return path
