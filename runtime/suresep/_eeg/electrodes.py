"""Electrodes of the 10-05 system, known by their channels' names."""

import re
from collections.abc import Sequence

LEAST_FOR_A_MAP = 4
_NAME = re.compile(
    r"(?:EEG|RAW)?[\s._-]*"
    r"((?:N|Fp|AFp|AF|AFF|F|FF[CT]|F[CT]|FCC|FTT|C|T|CCP|TTP|CP|TP|CPP|TPP|P|PPO|PO|POO|O|OI|I)"
    r"(?:z|10|[1-9])h?)"
    r"(?:[\s_-]+(?:REF|LE|AVG?|[AM][12]))?[\s.]*",
    re.IGNORECASE,
)


def electrode(channel_name: str) -> str | None:
    """ "fp1" for "Fp1.", "EEG.FP1" or "EEG Fp1-REF", and None for a name that is no electrode's."""
    match = _NAME.fullmatch(channel_name)
    return match[1].lower() if match else None


def is_cap(channel_names: Sequence[str]) -> bool:
    """Whether most are electrodes. P1 to P8, say, lie in one row, and are more likely probes."""
    found = {name for name in map(electrode, channel_names) if name}
    rows = {name.rstrip("0123456789zh") for name in found}
    return len(found) >= max(LEAST_FOR_A_MAP, len(channel_names) / 2) and len(rows) > 1
