"""Run an application over one recording, a block at a time, in one pass or two."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from suresep._engine.state_file import write_state
from suresep._run import figures
from suresep._run.alignment import Aligner
from suresep._run.application import Application, Blocks, Outputs, Processor, Report
from suresep._support.errors import InputError
from suresep._support.progress import Bar
from suresep._support.sampling import Recutter
from suresep._support.text import counted, moment, printable
from suresep.files import Source, open_recording

# A report reads the status between blocks, so a short recording gets short ones.
BLOCKS_A_PASS = 200
MIN_BLOCK_ROWS, MAX_BLOCK_ROWS = 32, 4096


class Result(NamedTuple):
    description: str  # of the recording
    details: str
    findings: str
    notes: list[str]


def open_source(path: Path, application: Application, tracks: Sequence[Path] = ()) -> Source:
    options = application.options
    source = open_recording(path, channels=options.channels, rate=options.rate, tracks=tracks)
    if len(source.channels) < 2:
        reason = f"{source.path} gives 1 channel, and separation needs two or more."
        raise InputError(" ".join([reason, *source.notes]))
    return source


def run_file(
    application: Application, source: Source, outputs: Outputs, bar: Bar | None = None
) -> Result:
    """Write each output whole or not at all. What can be refused before the work is."""
    refuse_overwriting([*source.files, *application.options.files.values()], outputs.values())
    if plot := outputs.get("plot"):
        figures.check_can_draw(plot)
    state = outputs.get("save_state")
    if state and (state.is_dir() or not state.parent.is_dir()):
        raise InputError(f"Cannot write {state}: name a file in a folder that exists.")
    processor = application.suited_to(source).start(source.channels, source.sample_rate)
    with ExitStack() as files:
        report = processor.report(source, outputs, files)
        if bar:
            for loss in report.losses:
                bar.say(printable(f"Note: {loss}"))
        run_passes(processor, report, source, frozen=application.options.frozen, bar=bar)
    if plot:
        figures.draw(plot, lambda: report.figure(printable(source.path.name)))
    if state:
        write_state(state, processor.state())
    details, findings, notes = report.summary()
    notes = [*source.notes, *(note for note in notes if not (bar and note in report.losses))]
    return Result(description(source), details, findings, notes)


def run_passes(
    processor: Processor, report: Report, source: Source, *, frozen: bool, bar: Bar | None = None
) -> None:
    """Let the processor learn from as much as it asks for, then report on the whole recording."""
    learning_rows = min(processor.learning_rows, source.n_samples)
    advance: Callable[[float], None] = bar.advance if bar else lambda rows: None
    if bar:
        bar.resize(learning_rows + source.n_samples)
    processor.rewind()  # a saved state stopped somewhere else
    if learning_rows:
        for x, is_last in processor.prepared(_blocks(source, processor.latency), source.n_samples):
            processor.learn(x)
            report.adapted(len(x))
            advance(len(x))
            learning_rows -= len(x)
            if is_last or learning_rows <= 0:
                processor.flush()
                processor.rewind()
            if learning_rows <= 0:
                break
        processor.end_learning()
    if frozen:
        processor.freeze()
    aligner, follows_join = Aligner(processor), False
    for x, is_last in processor.prepared(_blocks(source, processor.latency), source.n_samples):
        if follows_join:
            processor.rewind()
        for due, y in [aligner.process(x, x), *([aligner.flush()] if is_last else [])]:
            if len(y):
                report.add(due, y)
        follows_join = is_last
        advance(len(x))
    report.finish()


def _blocks(source: Source, min_rows: int) -> Blocks:
    """Blocks that cross no join, each with whether it is the last before a join or the end."""
    usual = int(np.clip(source.n_samples // BLOCKS_A_PASS, MIN_BLOCK_ROWS, MAX_BLOCK_ROWS))
    cutter, ends, at = Recutter(max(usual, min_rows)), deque([*source.joins, source.n_samples]), 0
    for block in cutter.cut_all(source.chunks()):
        while len(block):
            count = min(len(block), ends[0] - at)
            at += count
            if is_last := at == ends[0]:
                ends.popleft()
            yield block[:count], is_last
            block = block[count:]


def description(source: Source) -> str:
    rate = source.sample_rate
    length = moment(source.n_samples, rate) + (f" at {rate:g} Hz" if rate else "")
    return f"{counted(len(source.channels), 'channel')}, {length}"


def refuse_overwriting(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    taken = {_identity(Path(path)): f"the input {path}" for path in inputs}
    for output in outputs:
        if (key := _identity(output)) in taken:
            raise InputError(f"Writing {output} would overwrite {taken[key]}. Choose another name.")
        taken[key] = "the other output"


def _identity(path: Path) -> tuple[int, int] | Path:
    """Equal for two names of one file: links, and other spellings where case does not count."""
    try:
        stat = path.stat()
    except OSError:
        return path.absolute().parent.resolve() / path.name
    return (stat.st_dev, stat.st_ino) if stat.st_ino else path.resolve()
