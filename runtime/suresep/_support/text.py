"""Users' text, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """`text` with each control character spelled out, so that a terminal shows it, not obeys it."""
    return "".join(
        character
        if character.isprintable() or unicodedata.category(character) == "Zs"
        else character.encode("unicode_escape").decode()
        for character in text
    )


def shortened(text: str, limit: int = 40) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listing(names: list[str], limit: int = 8) -> str:
    """The first few names, and a count of the rest."""
    shown = ", ".join(shortened(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
