"""A run in words and rows, as plain text that is safe for a terminal."""

from collections.abc import Sequence

from rich.cells import cell_len

from suresep._eeg.kinds import HUM, MUSCLE, UNIDENTIFIED
from suresep._offline.passes import Run
from suresep._offline.profile import SourceProfile
from suresep._support.text import counted, listing, printable, shortened

# Shares of a source's power that the cleaner took, from which the table marks the source.
PARTLY_CLEANED, MOSTLY_CLEANED = 0.25, 0.8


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


def percent(fraction: float) -> str:
    return "<0.01%" if 0 < fraction < 1e-4 else f"{fraction:.{2 if fraction < 0.01 else 1}%}"


def _source_row(number: int, source: SourceProfile, run: Run) -> list[str]:
    return [
        str(number),
        percent(source.share),
        "-" if source.kurtosis is None else f"{source.kurtosis:z.1f}",
        source.rhythm(run.sample_rate),
        ", ".join(shortened(run.channel_names[channel]) for channel in source.strongest_channels()),
    ]


def removal(source: SourceProfile) -> str:
    if source.removed or source.cleaned >= MOSTLY_CLEANED:
        return "yes"
    return f"{source.cleaned:.0%} of its power" if source.cleaned >= PARTLY_CLEANED else ""


def source_table(run: Run) -> str:
    header = ["source", "power", "kurtosis", "rhythm", "strongest channels"]
    rows = [_source_row(number, source, run) for number, source in enumerate(run.sources)]
    optional = {"kind": [s.kind for s in run.sources], "removed": list(map(removal, run.sources))}
    for name, cells in optional.items():
        if any(cells):
            header.append(name)
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return table(header, rows, right=(0, 1, 2))


def _durations(run: Run) -> list[str]:
    seconds = run.n_samples / (run.sample_rate or 1)
    return [
        f"{kind}{' swings' * (kind == UNIDENTIFIED)} for {max(length, 0.1):.1f} s "
        f"({length / seconds:.0%})"
        for kind in (*run.kinds, UNIDENTIFIED)
        if (length := run.seconds_removed.get(kind))
    ]


def artefact_summary(run: Run) -> str:
    """What was removed, of which kind and for how long."""
    missing = (kind for kind in run.kinds if kind not in run.seconds_removed)
    absent = " or ".join(kind + " bursts" * (kind == MUSCLE) for kind in missing)
    if not run.seconds_removed:
        others = any(source.removed for source in run.sources)
        return f"Found no {absent}" + ("." if others else ", and removed nothing.")
    return f"Removed {', '.join(_durations(run))}." + (f" Found no {absent}." if absent else "")


def description(run: Run) -> str:
    at = f" at {run.sample_rate:g} Hz" if run.sample_rate else ""
    channels = counted(len(run.channel_names), "channel")
    return f"{channels}, {moment(run.n_samples, run.sample_rate)}{at}"


def findings(run: Run, cleaning: bool) -> str:
    """What a reader of a whole study wants from each recording's table."""
    numbered = list(enumerate(run.sources))
    if cleaning:
        return "removed " + (
            listing([*_durations(run), *(str(k) for k, s in numbered if s.removed)]) or "nothing"
        )
    beating = [f"{k} at {s.beats_a_minute:.0f}/min" for k, s in numbered if s.beats_a_minute]
    return counted(len(numbered), "source") + (f"; beats: {listing(beating)}" if beating else "")


def cautions(run: Run) -> list[str]:
    """Reasons to doubt the output, each with what to do about it."""
    events, found = run.events, []
    uses_sources = not run.kinds or any(source.removed for source in run.sources)
    if all(source.kurtosis is None for source in run.sources):
        found.append("Every source is silent: the channels are flat or missing throughout.")
    elif not events.converged and uses_sources:
        found.append("The separation did not settle. More signal, or fewer --sources, may help.")
    if events.changes and uses_sources:
        found.append(
            f"The mixing changed {counted(events.changes, 'time')}, first near "
            f"{moment(events.first_change, run.sample_rate)}. Sources may trade places there."
        )
    if events.bad_channels:
        names = [run.channel_names[channel] for channel in sorted(events.bad_channels)]
        found.append(f"Flat or missing for a while, and left out meanwhile: {listing(names)}.")
    if events.skipped:
        found.append(f"Skipped {counted(events.skipped, 'row')} with a missing value.")
    if run.hum and HUM not in run.kinds:
        found.append(
            f"Strong {run.hum.hertz:g} Hz hum, {run.hum.decibels:.0f} dB above its neighbours. "
            f"--notch {run.hum.hertz:g} lowers it, and `clean --exclude hum` removes it all."
        )
    steady = [str(k) for k, s in enumerate(run.sources) if s.kind == MUSCLE and not removal(s)]
    if steady and MUSCLE in run.kinds:
        found.append(
            f"Left steady muscle, in source {listing(steady)}. "
            "Add a source's number to --exclude to remove it throughout."
        )
    if run.left_faint_heart:
        found.append("Left a faint heartbeat. Add heart to --exclude to remove it too.")
    return found
