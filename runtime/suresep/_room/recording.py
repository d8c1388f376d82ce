"""A recording of a room to files of its talkers."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from suresep._room import alignment, playable
from suresep._room.spectrograms import Spectrograms
from suresep._separator import Separator, stream_of
from suresep._support.text import counted, listing, printable
from suresep.files import Source, open_writer


def split_paths(output: Path, separator: Separator) -> list[Path]:
    """The files that `split` writes beside `output`."""
    return playable.paths_beside(output, stream_of(separator).settings.n_sources)


def separate_recording(
    source: Source,
    separator: Separator,
    output: Path,
    plot: Path | None,
    *,
    warm_up: bool,
    frozen: bool,
    split: bool,
    advance: Callable[[float], None],
) -> tuple[list[list[str]], list[str]]:
    """Write the talkers, aligned with `source` and as long. Return a table of them, and notes.

    With `warm_up` the separator first adapts to the start, and with `frozen` it then stops
    adapting. `advance` is told of each row that is written.
    """
    stream, rate = stream_of(separator), source.sample_rate
    assert rate, "the separator has refused a recording without one"
    n_channels, n_talkers = stream.settings.n_channels, stream.settings.n_sources
    names = [f"talker {k}" for k in range(n_talkers)]
    picture = Spectrograms(1 + n_talkers, source.n_samples, rate) if plot else None
    energy, settled, bad = np.zeros(n_talkers), False, set[int]()
    with ExitStack() as files:
        units = [source.units[0]] * n_talkers
        writer = files.enter_context(
            open_writer(output, channel_names=names, units=units, sample_rate=rate, origin=source)
        )
        singles = None
        if split:
            paths = split_paths(output, separator)
            singles = files.enter_context(playable.open_playable(paths, rate, source.n_samples))
        if warm_up:
            alignment.warm_up(separator, source.chunks(), n_channels, rate)
        if frozen:
            separator.freeze()
        stream.rewind()
        for x, y, status in alignment.aligned(separator, source.chunks(), n_channels, rate):
            if len(y):
                writer.write(y)
            if singles:
                singles.write(y)
            if picture:
                picture.add(np.c_[x[:, 0], y])
            energy += (y**2).sum(0)
            settled |= status.converged
            bad.update(status.bad_channels)
            advance(len(y))
    if picture and plot:
        first = printable(f"microphone 0 ({source.channel_names[0]})")
        picture.draw([first, *names], printable(Path(source.path).name), plot)

    notes = list(writer.notes)
    if not energy.any():
        notes.append("Every talker is silent: the channels are flat or missing throughout.")
    elif not settled:
        notes.append(
            "The separation did not settle. It needs a few seconds of speech, "
            "and as many working microphones as --sources."
        )
    if bad:
        unused = listing([source.channel_names[channel] for channel in sorted(bad)])
        notes.append(f"Dead or a copy of another for a while, and left out meanwhile: {unused}.")
    if status.skipped:
        notes.append(f"Bridged {counted(status.skipped, 'row')} with a missing value.")
    if singles and singles.gain < 1:
        quieter = -20 * np.log10(singles.gain)
        notes.append(f"The talkers' own files are {quieter:.1f} dB quieter, so as not to clip.")
    shares = energy / (energy.sum() or 1)
    table = [["talker", "power"], *([str(k), f"{share:.1%}"] for k, share in enumerate(shares))]
    if split:
        for row, name in zip(table, ["file", *(path.name for path in paths)], strict=True):
            row.append(name)
    return table, notes
