"""A run in words and rows, as plain text that is safe for a terminal."""

from collections.abc import Sequence

from rich.cells import cell_len

from suresep._offline.passes import Run
from suresep._offline.profile import SourceProfile
from suresep._support.text import counted, listing, printable, shortened


def table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[int]) -> str:
    """Aligned columns, one line a row however narrow the terminal, so that grep works on it."""
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(column: int, cell: str) -> str:
        space = " " * (widths[column] - cell_len(cell))
        return space + cell if column in right else cell + space

    return "\n".join("  ".join(map(padded, range(len(line)), line)).rstrip() for line in lines)


def moment(samples: int, rate: float | None) -> str:
    if not rate:
        return counted(samples, "sample")
    return f"{samples / rate:{'.1f' if samples >= rate else '.2g'}} s"


def _percent(fraction: float) -> str:
    return "<0.01%" if 0 < fraction < 1e-4 else f"{fraction:.{2 if fraction < 0.01 else 1}%}"


def _source_row(number: int, source: SourceProfile, run: Run) -> list[str]:
    return [
        str(number),
        _percent(source.share),
        "-" if source.kurtosis is None else f"{source.kurtosis:z.1f}",
        source.rhythm(run.sample_rate),
        ", ".join(shortened(run.channel_names[channel]) for channel in source.strongest_channels()),
    ]


def _removal(source: SourceProfile) -> str:
    if source.removed in (0, 1):
        return "yes" if source.removed else ""
    return f"{min(max(source.removed, 0.01), 0.99):.0%} of the time"


def source_table(run: Run) -> str:
    header = ["source", "power", "kurtosis", "rhythm", "strongest channels"]
    rows = [_source_row(number, source, run) for number, source in enumerate(run.sources)]
    if any(source.removed for source in run.sources):
        header.append("removed")
        rows = [[*row, _removal(source)] for row, source in zip(rows, run.sources, strict=True)]
    return table(header, rows, right=(0, 1, 2))


def description(run: Run) -> str:
    at = f" at {run.sample_rate:g} Hz" if run.sample_rate else ""
    channels = counted(len(run.channel_names), "channel")
    return f"{channels}, {moment(run.n_samples, run.sample_rate)}{at}"


def findings(run: Run, cleaning: bool) -> str:
    """What a reader of a whole study wants from each recording's table."""
    numbered = list(enumerate(run.sources))
    if cleaning:
        return "removed " + (listing([str(k) for k, s in numbered if s.removed]) or "nothing")
    beating = [f"{k} at {s.beats_a_minute:.0f}/min" for k, s in numbered if s.beats_a_minute]
    return counted(len(numbered), "source") + (f"; beats: {listing(beating)}" if beating else "")


def cautions(run: Run) -> list[str]:
    """Reasons to doubt the output, each with what to do about it."""
    events, found = run.events, []
    if all(source.kurtosis is None for source in run.sources):
        found.append("Every source is silent: the channels are flat or missing throughout.")
    elif not events.converged:
        found.append("The separation did not settle. More signal, or fewer --sources, may help.")
    if events.changes:
        found.append(
            f"The mixing changed {counted(events.changes, 'time')}, first near "
            f"{moment(events.first_change, run.sample_rate)}. Sources may trade places there."
        )
    if events.bad_channels:
        names = [run.channel_names[channel] for channel in sorted(events.bad_channels)]
        found.append(f"Flat or missing for a while, and left out meanwhile: {listing(names)}.")
    if events.skipped:
        found.append(f"Skipped {counted(events.skipped, 'row')} with a missing value.")
    return found
