"""Open a saved state for a run, or refuse it as made for another signal or other options."""

import math
import os
from collections.abc import Sequence

from suresep._engine.model import SHIPPED, find_model
from suresep._separator import Separator, stream_of
from suresep._stream import Stream
from suresep._support.errors import InputError
from suresep._support.text import listing, printable, shortened

# A rate that a file's time stamps give differs this much from one recording to the next.
RATE_TOLERANCE = 1e-3


def resumed(
    path: str | os.PathLike[str],
    channels: Sequence[str] | int,
    sample_rate: float | None,
    *,
    n_sources: int | None = None,
    model: str | None = None,
    backend: str | None = None,
    highpass: float | None = None,
    notch: float | None = None,
) -> Separator:
    """`channels` is their names, or their number if they have none. None is an option not given.

    The state's backend stays unless `backend` names the other.
    """
    separator = Separator.load(path)
    stream = stream_of(separator)
    saved = stream.options
    differences = [
        _other_channels(stream, channels),
        _other_rate(saved.sample_rate, sample_rate),
        _other_model(stream, model),
        _other_option("--sources", saved.n_sources, n_sources),
        _other_option("--highpass", saved.highpass, highpass),
        _other_option("--notch", saved.notch, notch),
    ]
    if difference := next(filter(None, differences), None):
        raise InputError(
            printable(
                f"{os.fspath(path)} was saved with {difference}. "
                "Match it, or give another --state file."
            )
        )
    if backend and backend != saved.backend:
        stream.move_to(backend)
    if stream.channel_names is None and not isinstance(channels, int):
        stream.channel_names = tuple(channels)
    return separator


def _other_option(what: str, then: object, now: object) -> str | None:
    if now is None or now == then:
        return None
    then, now = (f"{value:g}" if isinstance(value, float) else value for value in (then, now))
    return f"{what} {then or 'unset'}, and this run has {now}"


def _other_rate(then: float | None, now: float | None) -> str | None:
    if then and now and math.isclose(then, now, rel_tol=RATE_TOLERANCE):
        return None
    return _other_option("sample rate", then, now)


def _other_model(stream: Stream, model: str | None) -> str | None:
    # A shipped model is compared by name, so that a state outlives an upgrade of that model.
    if model is None or model in SHIPPED:
        return _other_option("--model", stream.model.name, model)
    same = find_model(model).content == stream.model.content
    return None if same else _other_option("--model", "another file", model)


def _other_channels(stream: Stream, channels: Sequence[str] | int) -> str | None:
    count = channels if isinstance(channels, int) else len(channels)
    counts = _other_option("channel count", stream.options.n_channels, count)
    if stream.channel_names is None or isinstance(channels, int):
        return counts
    then, now = ({_key(name): name for name in names} for names in (stream.channel_names, channels))
    lacks = [name for key, name in then.items() if key not in now]
    adds = [name for key, name in now.items() if key not in then]
    if lacks or adds:
        parts = [f"lacks {listing(lacks)}"] * bool(lacks) + [f"adds {listing(adds)}"] * bool(adds)
        return f"{counts or 'other channels'}: this run {' and '.join(parts)}"
    if counts:
        return counts
    for place, (old, new) in enumerate(zip(stream.channel_names, channels, strict=True)):
        if _key(old) != _key(new):
            return (
                f"the channels in another order: channel {place} was {shortened(old)}, and is now "
                f"{shortened(new)}. --channels sets the order"
            )
    return None


def _key(name: str) -> str:
    """Formats differ in how they pad and capitalise one electrode's name."""
    return name.strip(" .").casefold()
