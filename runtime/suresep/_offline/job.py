"""One recording to one output file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from suresep import Separator
from suresep._engine.checks import checked_sources
from suresep._engine.model import SHIPPED
from suresep._offline import picture
from suresep._offline.passes import Exclude, Meter, Run, run_passes
from suresep._support.errors import InputError
from suresep.files import Source, open_recording, open_writer

# The separator's messages name its Python arguments.
OPTION_NAMES = {"n_sources": "--sources", "sample_rate": "--rate"}


@dataclass(frozen=True)
class Recipe:
    """Everything but the recording that decides what an output holds."""

    exclude: Exclude | None = None  # None writes the sources, and not the cleaned channels
    n_sources: int | None = None
    model: str = "default"
    backend: str = "onnx"
    highpass: float | None = None
    notch: float | None = None
    channels: str | None = None
    rate: float | None = None
    causal: bool = False

    @property
    def model_files(self) -> list[Path]:
        return [] if self.model in SHIPPED else [Path(self.model)]

    def open(self, path: Path) -> Source:
        return open_recording(path, channels=self.channels, rate=self.rate)

    def separator(self, n_channels: int, sample_rate: float | None) -> Separator:
        if self.exclude == "blinks" and not sample_rate:
            raise InputError("Finding blinks needs the sample rate. Give it with --rate.")
        try:
            separator = Separator(
                n_channels,
                self.n_sources,
                model=self.model,
                backend=self.backend,
                sample_rate=sample_rate,
                highpass=self.highpass,
                notch=self.notch,
            )
        except ValueError as error:
            names = r"(?<!\S)(" + "|".join(OPTION_NAMES) + r")\b"
            raise InputError(re.sub(names, lambda m: OPTION_NAMES[m[0]], str(error))) from error
        if isinstance(self.exclude, list):
            checked_sources(self.exclude, len(separator.unmixing))
        return separator


@dataclass(frozen=True)
class Result:
    run: Run
    notes: list[str]  # from the reader and the writer


def identity(path: Path) -> tuple[int, int] | Path:
    """Equal for two names of one file: links, and other spellings where case does not count."""
    try:
        stat = path.stat()
    except OSError:
        return path.absolute().parent.resolve() / path.name
    return (stat.st_dev, stat.st_ino) if stat.st_ino else path.resolve()


def refuse_overwriting(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    taken = {identity(Path(path)): f"the input {path}" for path in inputs}
    for output in outputs:
        if (key := identity(output)) in taken:
            raise InputError(f"Writing {output} would overwrite {taken[key]}. Choose another name.")
        taken[key] = "the other output"


def process_recording(
    source: Source, output: Path, plot: Path | None, recipe: Recipe, meter: Meter | None = None
) -> Result:
    """Write `output` whole or not at all, then draw `plot`. What can be refused early is."""
    refuse_overwriting([*source.files, *recipe.model_files], filter(None, [output, plot]))
    if plot:
        picture.check_can_draw(plot)
    if len(source.channel_names) < 2:
        reason = f"{source.path} gives one channel, and separation needs two or more."
        raise InputError(" ".join([reason, *source.notes]))
    separator = recipe.separator(len(source.channel_names), source.sample_rate)

    cleaning = recipe.exclude is not None
    names, units = list(source.channel_names), list(source.units)
    if not cleaning:
        names = [f"source {k}" for k in range(len(separator.unmixing))]
        units = [units[0] if len(set(units)) == 1 else ""] * len(names)
    with open_writer(
        output,
        channel_names=names,
        units=units,
        sample_rate=source.sample_rate,
        template=source if cleaning else None,
    ) as writer:
        run = run_passes(
            source,
            separator,
            lambda y, cleaned: writer.write(cleaned if cleaning else y),
            exclude=recipe.exclude or [],
            causal=recipe.causal,
            for_picture=plot is not None,
            meter=meter,
        )
    if plot:
        picture.draw(run, Path(source.path).name, plot)
    return Result(run, [*source.notes, *writer.notes])
