"""All that the runners know of an application.

An Application holds the user's options, and starts a Processor for each signal. The processor
turns rows into rows. For a recording it also opens a Report, which writes and describes them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from suresep._engine.model import SHIPPED
from suresep._engine.state_file import State
from suresep._support.sampling import Array
from suresep.files import Source
from suresep.files._contents import Channel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The files to write, each under the name of its option. There is always an "output".
Outputs = dict[str, Path]
# A recording's rows, each block with whether it is the last before a join or the end.
Blocks = Iterator[tuple[Array, bool]]


@dataclass(frozen=True)
class Options:
    """Everything but the signal that decides a result. None is an option that was not given."""

    exclude: list[int | str] | None = None  # None gives the sources, and not the cleaned channels
    n_sources: int | None = None
    model: str | None = None
    backend: str | None = None
    highpass: float | None = None
    notch: float | None = None
    denoise: bool | float | None = None
    latency: float | None = None
    channels: str | None = None
    rate: float | None = None
    causal: bool = False
    frozen: bool = False
    keep_columns: bool = True
    split: bool = False
    state: Path | None = None  # to start from

    @property
    def files(self) -> dict[str, Path]:
        """The files that the options name as inputs."""
        model = Path(self.model) if self.model and self.model not in SHIPPED else None
        return {name: path for name, path in (("model", model), ("state", self.state)) if path}


class Summary(NamedTuple):
    details: str  # what is printed for one recording
    findings: str  # one line, for a folder's table
    notes: list[str]


class Report(ABC):
    """Writes one recording's results, and gathers what its summary and its figure need."""

    losses: Sequence[str] = ()  # what the formats cannot hold, which is said before the work

    def adapted(self, n_rows: int) -> None:  # noqa: B027
        """Called after each block of a first pass, of which nothing is written."""

    @abstractmethod
    def add(self, x: Array, y: Array) -> None:
        """Take the next rows of the input, and the processor's outputs for those same rows."""

    def finish(self) -> None:  # noqa: B027
        """Called after the last rows, before the files are closed."""

    @abstractmethod
    def summary(self) -> Summary:
        """Called after the files are closed."""

    @abstractmethod
    def figure(self, title: str) -> "Figure": ...


class Processor(ABC):
    """One application at work on one signal."""

    outputs: list[Channel]  # the columns that `process` returns
    label: str  # names the outputs in one word, such as "sources"
    latency = 0  # the rows by which the outputs lag
    learning_rows = 0.0  # how much of a recording a first pass should cover

    # These matter only to a live stream.
    keeps_channels = False  # the outputs replace the input's channels, and the rest pass through
    stream_type = ""  # LSL's word for the outputs, if they are not of the input's type
    stride = 1  # LSL gets one row in this many
    table_header = ""  # if there is one, standard output gets `table_rows` in place of samples

    @abstractmethod
    def process(self, x: Array) -> Array:
        """From (samples, channels) to (samples, outputs)."""

    def prepared(self, blocks: Blocks, n_rows: int) -> Blocks:
        """A whole recording's blocks as `process` is to get them. This step may look ahead."""
        return blocks

    def learn(self, x: Array) -> None:
        """Adapt in a first pass, which counts towards no total."""
        self.process(x)

    def end_learning(self) -> None:  # noqa: B027
        """Called between the first pass and the second."""

    @abstractmethod
    def flush(self) -> Array:
        """Finish with the rows so far, and return the `latency` rows that are still owed."""

    @abstractmethod
    def rewind(self, lost_rows: int = 0) -> None:
        """The next row does not follow the last, so restart the filters. Keep what was learned."""

    def freeze(self) -> None:  # noqa: B027
        """Stop adapting."""

    @abstractmethod
    def status(self) -> str:
        """How the stream stands, in a few words. A live stream prints them when they change."""

    def totals(self) -> list[str]:
        """Sentences with which a live stream ends."""
        return []

    def table_rows(self) -> str:
        """The lines decided since the last call."""
        return ""

    @abstractmethod
    def settings(self) -> dict[str, object]:
        """What a reader of the outputs may want to know of how they were made."""

    @abstractmethod
    def state(self) -> State:
        """What the public class would save."""

    @abstractmethod
    def report(self, source: Source, outputs: Outputs, files: ExitStack) -> Report:
        """Open the outputs in `files`, but for the plot and the state, which the runner writes."""


@dataclass(frozen=True)
class Application(ABC):
    options: Options

    @property
    @abstractmethod
    def activity(self) -> str:
        """For a progress bar, such as "Separating"."""

    @abstractmethod
    def check(self) -> None:
        """Refuse what is wrong for every signal, before reading or waiting for one."""

    def suited_to(self, source: Source) -> "Application":
        """Return the application with whatever options it chooses by looking at a recording."""
        return self

    @abstractmethod
    def start(self, channels: list[Channel], sample_rate: float | None) -> Processor:
        """A new processor, or the one in `options.state`, which owes nothing to its last run."""

    def is_output(self, path: Path) -> bool:
        """Whether its name alone shows that a file in a folder is no recording."""
        return False

    @abstractmethod
    def output_names(self, folder: Path, recordings: list[Path]) -> list[Outputs]:
        """For each recording, the name of every output that it can have. All are relative."""
