"""Options that several commands share, so that each has one name and one help text."""

from typing import Annotated

import typer

from suresep._eeg.kinds import CHOICES, WORDS
from suresep._engine.model import SHIPPED
from suresep._support.commands import number_range
from suresep._support.errors import InputError

EXCLUDE_HELP = f"Any of {CHOICES} and source numbers, with commas between. Or none."

Sources = Annotated[
    int | None,
    typer.Option("--sources", metavar="N", help="How many sources. Default: one a channel."),
]
Model = Annotated[
    str,
    typer.Option(
        "--model",
        metavar="NAME",
        help=f"{', '.join(SHIPPED)}, or a file from suresep export.",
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


def parse_channels(text: str | None) -> list[int | str] | None:
    """Turn `Fp1,0-2` into ["Fp1", 0, 1, 2]."""
    if text is None:
        return None
    channels: list[int | str] = []
    for item in filter(None, map(str.strip, text.split(","))):
        channels.extend(number_range(item) or [item])
    if not channels:
        raise InputError("--channels is empty. Give names or numbers, such as Fp1,Fp2 or 0-3.")
    return channels


def parse_exclude(text: str) -> list[int | str]:
    """Turn `blinks,0,2-3` into ["blinks", 0, 2, 3], and `none` into []."""
    items = [item.strip() for item in text.lower().split(",")]
    if items == ["none"]:
        return []
    sources: set[int] = set()
    for item in (item for item in items if item not in WORDS):
        numbers = number_range(item)
        if numbers is None:
            raise InputError(
                f"--exclude takes {CHOICES}, source numbers such as 0,2-3, or none, not {text!r}."
            )
        sources.update(numbers)
    return [*(word for word in WORDS if word in items), *sorted(sources)]
