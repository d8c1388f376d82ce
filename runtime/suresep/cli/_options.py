"""Options that several commands share, so that each has one name and one help text."""

import re
from typing import Annotated, Literal

import typer

from suresep._support.errors import InputError

# Past this, a range is a slip of the finger, and is refused before it is spelled out.
LARGEST_NUMBER = 100_000

Sources = Annotated[
    int | None,
    typer.Option("--sources", metavar="N", help="How many sources. Default: one a channel."),
]
Model = Annotated[
    str,
    typer.Option(
        "--model",
        metavar="NAME",
        help="default, rls, easi, deep-rls, deep-easi, or a file from suresep export.",
    ),
]
Backend = Annotated[str, typer.Option("--backend", metavar="NAME", help="onnx or c.")]
Highpass = Annotated[
    float | None,
    typer.Option("--highpass", metavar="HZ", help="Filter out drift below this frequency first."),
]
Notch = Annotated[
    float | None,
    typer.Option("--notch", metavar="HZ", help="Filter out mains hum at this frequency first."),
]
Channels = Annotated[
    str | None,
    typer.Option(
        "--channels",
        metavar="LIST",
        help="The channels to use, by name or by number from 0: Fp1,Fp2 or 0-3,7.",
    ),
]
Rate = Annotated[
    float | None,
    typer.Option("--rate", metavar="HZ", help="The sample rate, in place of the input's own."),
]


def _numbers(item: str) -> range | None:
    """The numbers that `7` or `0-3` stands for, or None for any other text."""
    match = re.fullmatch(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?", item)
    if not match:
        return None
    first, last = int(match[1]), int(match[2] or match[1])
    if not first <= last <= LARGEST_NUMBER:
        raise InputError(f"{item} is not a range of channels or sources. Write one as 0-3.")
    return range(first, last + 1)


def parse_channels(text: str | None) -> list[int | str] | None:
    """Turn `Fp1,0-2` into ["Fp1", 0, 1, 2]."""
    if text is None:
        return None
    channels: list[int | str] = []
    for item in filter(None, map(str.strip, text.split(","))):
        channels.extend(_numbers(item) or [item])
    if not channels:
        raise InputError("--channels is empty. Give names or numbers, such as Fp1,Fp2 or 0-3.")
    return channels


def parse_exclude(text: str) -> list[int] | Literal["blinks"]:
    """Turn `0,2-3` into [0, 2, 3] and `none` into []. `blinks` stays as it is."""
    word = text.strip().lower()
    if word == "blinks":
        return "blinks"
    if word == "none":
        return []
    sources: set[int] = set()
    for item in word.split(","):
        numbers = _numbers(item.strip())
        if numbers is None:
            raise InputError(
                f"--exclude takes blinks, none, or source numbers such as 0,2-3, not {text!r}."
            )
        sources.update(numbers)
    return sorted(sources)
