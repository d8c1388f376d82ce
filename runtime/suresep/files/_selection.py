"""Choose which of a file's channels to read, and at what rate."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from numbers import Integral, Real

from suresep._support.errors import InputError
from suresep._support.text import listing, shortened
from suresep.files._contents import (
    MAX_CHANNELS,
    Channel,
    FileError,
    too_many_channels,
)

Wanted = str | int | Iterable[str | int]


def check_rate(rate: float | None) -> None:
    if rate is not None and not (isinstance(rate, Real) and 0 < float(rate) < math.inf):
        raise InputError(f"The rate must be a positive number of samples a second, not {rate!r}.")


def listed(wanted: Wanted | None) -> list[object]:
    """The items, with each that has commas both whole and in its parts."""
    if isinstance(wanted, str):
        return [wanted, *(part.strip() for part in wanted.split(","))]
    return list(wanted) if isinstance(wanted, Iterable) else []


def without(wanted: Wanted | None, stream: str) -> Wanted | None:
    """What is wanted from a stream, whose own name may stand among its channels'."""
    if not stream or wanted is None or stream not in listed(wanted):
        return wanted
    if isinstance(wanted, str):
        parts = [] if wanted == stream else wanted.split(",")
        return ",".join(part for part in parts if part.strip() != stream) or None
    return [item for item in listed(wanted) if item != stream] or None  # type: ignore[misc]


def choose(
    channels: list[Channel], wanted: Wanted | None, rate: float | None
) -> tuple[list[int], list[str]]:
    """The positions to read, and notes on the channels left out."""
    if wanted is None:
        picks = [at for at, channel in enumerate(channels) if not channel.left_out]
        if not picks:
            raise FileError(
                " ".join(["it has no signal channel.", *_left_out(channels, [], asked=False)])
                + " To read some anyway, name them with --channels."
            )
        picks = _at_one_rate(channels, picks, rate)
    else:
        picks = _resolve(channels, wanted)
        if rate is not None:
            picks = _at_one_rate(channels, picks, rate)
        elif len({channels[at].rate for at in picks}) > 1:
            raise FileError(
                f"the chosen channels differ in rate ({_rates(channels, picks)}). "
                "Choose channels of one rate."
            )
    if len(picks) > MAX_CHANNELS:
        raise too_many_channels(
            len(picks), "Pick some with --channels, or transpose it if they are samples."
        )
    for at in picks:
        if channels[at].fault:
            raise FileError(channels[at].fault)
    return picks, _left_out(channels, picks, asked=wanted is not None)


def _at_one_rate(channels: list[Channel], picks: list[int], rate: float | None) -> list[int]:
    counts = Counter(channels[at].rate or 0.0 for at in picks)
    if len(counts) == 1:
        return picks
    if rate is None:
        kept = max(counts, key=lambda own: (counts[own], own))
    else:
        kept = min(counts, key=lambda own: abs(own - rate))
        if not math.isclose(kept, rate, rel_tol=1e-4):
            raise FileError(
                f"no channel has a rate of {rate:g} Hz. "
                f"Give --rate one of the file's own: {_rates(channels, picks)}."
            )
    return [at for at in picks if channels[at].rate == kept]


def _rates(channels: list[Channel], picks: list[int]) -> str:
    rates = sorted({channels[at].rate or 0.0 for at in picks}, reverse=True)
    return listing([f"{rate:g} Hz" for rate in rates])


def _left_out(channels: list[Channel], picks: list[int], *, asked: bool) -> list[str]:
    names: dict[str, list[str]] = {}
    for at in sorted(set(range(len(channels))) - set(picks)):
        channel = channels[at]
        if asked and channel.numbered:
            reason = "not chosen"
        else:
            reason = channel.left_out or f"at another rate, {channel.rate:g} Hz"
        names.setdefault(reason, []).append(channel.name)
    return [f"Left out {listing(group)} ({reason})." for reason, group in names.items()]


def _resolve(channels: list[Channel], wanted: Wanted) -> list[int]:
    items: list[object]
    if isinstance(wanted, str):
        whole_name = any(channel.name == wanted for channel in channels)
        parts = [wanted] if whole_name else [part.strip() for part in wanted.split(",")]
        items = [int(part) if part.isdecimal() else part for part in parts if part]
    else:
        items = list(wanted) if isinstance(wanted, Iterable) else [wanted]
    picks = [at for item in items for at in _positions(channels, item)]
    if not picks:
        raise FileError("no channel was chosen. Give names, numbers or ranges, such as 0-3,7.")
    at, count = Counter(picks).most_common(1)[0]
    if count > 1:
        raise FileError(f"channel {shortened(channels[at].name)} is chosen twice. Give it once.")
    return picks


def _positions(channels: list[Channel], item: object) -> list[int]:
    if isinstance(item, range):
        return [_numbered(channels, number) for number in item]
    if isinstance(item, Integral) and not isinstance(item, bool):
        return [_numbered(channels, int(item))]
    if not isinstance(item, str):
        raise FileError(f"{item!r} is not a channel. Give names, numbers or ranges.")
    text = item.strip()
    if (named := _named(channels, text)) is not None:
        return [named]
    if text.lower() == "all":
        return [at for at, channel in enumerate(channels) if not channel.fault]
    if span := re.fullmatch(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?", text):
        first, last = (_numbered(channels, int(end)) for end in (span[1], span[2] or span[1]))
        if first > last:
            raise FileError(f"the range {text} runs backwards. Put the lower number first.")
        return [at for at in range(first, last + 1) if channels[at].numbered]
    raise FileError(
        f"it has no channel {shortened(text)!r}. Give 0-based numbers, or names from: "
        f"{listing([channel.name for channel in channels], 80)}."
    )


def _numbered(channels: list[Channel], number: int) -> int:
    positions = [at for at, channel in enumerate(channels) if channel.numbered]
    if not 0 <= number < len(positions):
        raise FileError(
            f"it has no channel {number}. Give numbers from 0 to {len(positions) - 1}, or names."
        )
    return positions[number]


def _named(channels: list[Channel], name: str) -> int | None:
    for spelling in (str, _plain):
        wanted = spelling(name)
        found = [at for at, channel in enumerate(channels) if spelling(channel.name) == wanted]
        if len(found) > 1:
            raise FileError(
                f"{len(found)} channels are named {shortened(name)!r}. Choose them by number."
            )
        if found:
            return found[0]
    return None


def _plain(name: str) -> str:
    """'EEG Fp1', 'EEG.Fp1', 'Fp1.' and 'FP1 (uV)' are all 'fp1'."""
    return re.sub(r"^eeg[ .](?=\D)|[(\[][^(\[]*[)\]]$", "", name.casefold()).strip(" .")
