"""The application behind `separate`, `clean` and `stream`. Its model decides the processor."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from suresep._apps.resume import resumed_separator
from suresep._apps.room.counting import count_talkers
from suresep._apps.room.detection import is_room
from suresep._apps.room.processor import Talkers
from suresep._apps.separate.processor import Sources
from suresep._engine.backends import BACKENDS
from suresep._engine.model import find_model
from suresep._run.application import Application, Options, Outputs, Processor
from suresep._separator import Separator, stream_of
from suresep._support.errors import InputError
from suresep._support.extras import MissingExtraError
from suresep._support.text import counted
from suresep.files import AUDIO_SUFFIXES, WRITE_SUFFIXES, Source, open_recording, suffix_for
from suresep.files._contents import SIGNAL_KINDS, Channel
from suresep.files._units import volts

# The separator's messages name its Python arguments.
OPTION_NAMES = {"n_sources": "--sources", "sample_rate": "--rate", "latency": "--latency"}

# For a format that is only read, the nearest one that is written. The rest become CSV.
NEAREST_FORMAT = {".mat": ".npy", ".npz": ".npy"} | dict.fromkeys(AUDIO_SUFFIXES, ".wav")
NEAREST_FORMAT |= dict.fromkeys((".vhdr", ".gdf", ".acq"), ".bdf")
# These may have events that their nearest format cannot hold, so each such file is looked at.
ANNOTATED_FORMATS = (".hea", ".mat", ".set", ".xdf")


@dataclass(frozen=True)
class Separation(Application):
    choices: tuple[str, ...] = ()  # what `suited_to` chose, in sentences

    @property
    def activity(self) -> str:
        return "Separating" if self.options.exclude is None else "Cleaning"

    def check(self) -> None:
        options = self.options
        if options.backend not in (None, *BACKENDS):
            raise InputError(f"--backend must be {' or '.join(BACKENDS)}, not {options.backend!r}.")
        if options.denoise and options.exclude is not None:
            raise InputError("--denoise is for sources, and --exclude gives channels. Give one.")
        if options.model:
            find_model(options.model)
        if options.state:
            Separator.load(options.state)

    def suited_to(self, source: Source) -> "Separation":
        """Choose the room model for sound from a room, and count its talkers."""
        options, choices = self.options, []
        if options.state or options.exclude is not None:
            return self
        in_room = cache(lambda: _is_room(source))
        if not (options.model or options.denoise or options.backend == "c") and in_room():
            options = replace(options, model="room")
            choices.append(
                "This sounds like microphones in a room, so the room model separated it. "
                "--model chooses another."
            )
        model = find_model(options.model or "default")
        if options.n_sources is None and not (model.instantaneous or model.default_sources):
            options = replace(options, n_sources=count_talkers(source, in_room()))
            found = (
                f"Counted {counted(options.n_sources, 'talker')}."
                if options.n_sources
                else "The talkers could not be counted, so there is an output for each microphone."
            )
            choices.append(f"{found} --sources sets the number.")
        return Separation(options, tuple(choices))

    def start(self, channels: list[Channel], sample_rate: float | None) -> Processor:
        options, names = self.options, tuple(channel.name for channel in channels)
        # A format without names numbers its channels, and those say nothing of which they are.
        labels = None if all(re.fullmatch("(ch)?[0-9]+", name) for name in names) else names
        if options.state:
            separator = resumed_separator(options, labels or len(names), sample_rate)
        else:
            separator = _new_separator(options, len(names), sample_rate)
        stream = stream_of(separator)
        stream.channel_names = stream.channel_names or labels
        if options.exclude is not None:
            stream.model.require_instantaneous("cleaned channels")
        if options.split and stream.model.instantaneous:
            raise InputError("--split writes a sound file a talker. Give --model room with it.")
        if stream.model.instantaneous:
            return Sources(separator, channels, options)
        talkers = Talkers(separator, channels, options)
        talkers.choices = self.choices
        return talkers

    def output_names(self, folder: Path, recordings: list[Path]) -> list[Outputs]:
        """Each keeps its name if its format is written. On a clash, a.mat becomes a.mat.npy.

        Names that differ only in case clash too, as they do on many file systems.
        """
        names, taken = {}, set()
        for path in sorted(recordings, key=lambda r: (r.suffix.lower() not in WRITE_SUFFIXES, r)):
            suffix = self._output_suffix(folder / path)
            name, longer = path.with_suffix(suffix), path
            while str(name).casefold() in taken:
                name = longer = longer.with_name(longer.name + suffix)
            taken.add(str(name).casefold())
            names[path] = {"output": name, "plot": name.with_name(f"{name.name}.png")}
        return [names[path] for path in recordings]

    def _output_suffix(self, path: Path) -> str:
        own, options = path.suffix.lower(), self.options
        suffix = NEAREST_FORMAT.get(own, path.suffix if own in WRITE_SUFFIXES else ".csv")
        if own in ANNOTATED_FORMATS:
            with suppress(InputError, MissingExtraError):  # its task reports that
                source = open_recording(path, channels=options.channels, rate=options.rate)
                return suffix_for(source, suffix)
        return suffix


def _new_separator(options: Options, n_channels: int, sample_rate: float | None) -> Separator:
    try:
        return Separator(
            n_channels,
            options.n_sources,
            model=options.model or "default",
            backend=options.backend or "onnx",
            sample_rate=sample_rate,
            highpass=options.highpass,
            notch=options.notch,
            denoise=options.denoise,
            latency=options.latency,
        )
    except InputError as error:
        names = r"(?<!\S)(" + "|".join(OPTION_NAMES) + r")\b"
        raise InputError(re.sub(names, lambda m: OPTION_NAMES[m[0]], str(error))) from error


def _is_room(source: Source) -> bool:
    """Electrodes at an audio rate have delays between them too."""
    if any(channel.kind in SIGNAL_KINDS or volts(channel.unit) for channel in source.channels):
        return False
    return is_room(source.chunks(), len(source.channels), source.sample_rate)
