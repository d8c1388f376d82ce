"""What is known about devices' channels, for files and live streams alike.

To teach suresep a device, add a row to one of the three tables.
"""

import re
from dataclasses import dataclass

from suresep._support.text import listing
from suresep.files._clocks import says_time, words_of
from suresep.files._contents import INDEX, STATUS, TIME, Channel

MOTION, NOT_ELECTRODE = "motion sensor", "not an electrode"


@dataclass(frozen=True)
class Kind:
    """A name is of this kind if it has one of the `keys`, and only `beside` words besides.

    A key may be written as several words. Case, digits, punctuation,
    a leading "EEG" and whatever is in brackets do not count.
    """

    reason: str
    keys: str
    beside: str = ""


_SOURCE = "channel|chan|ch|value|val|raw|in|input|out|output|line|port|stream|signal|data|level"
_NO_MODALITY = r"(?!(emg|ecg|ekg|eog|exg|ecog|lfp)$).*"
_POSITION = r"(fp|af|ft|fc|tp|cp|po|[fctpoiam])z?"
_SITE = rf"{_POSITION}(\d+|(?<=z))"

HOUSEKEEPING = (
    Kind(STATUS, "d?trig|triggers?|trg|trigs|ttl|triggerstream", _NO_MODALITY),
    Kind(STATUS, "status", ".*"),
    Kind(
        STATUS,
        r"(status|sti|stim|stimulus|(hardware|software|event|stim)?marker|mark|mkr|mrk|mk|event|evt"
        r"|annotation|label|class|sync|note|comment|remark|condition)s?"
        r"(channel|chan|code|id|value|marker|index)?",
        f"{_SOURCE}|code|id|index|type|int|name|hardware|software|hw|dig|digital|serial|lsl|manual"
        "|[eb]df|date|duration|byte|word",
    ),
    Kind(
        INDEX,
        "counter|cnt|seq|nseq|sequence|packet|package|pkt|(sample|packet|package|frame)"
        "(counter|count|index|num|number|id)",
        f"{_SOURCE}|sample|frame|n|num|number|no|id|index|count|mems|mot",
    ),
    Kind(INDEX, "index|idx|subframe|epoch", "sample|frame"),
    Kind(TIME, "time|clock|ticks?", "delta|offset|sys|system|cpu|device|rtc|count"),
    Kind(
        TIME, "timestamps?|stamps?", f"{_SOURCE}|time|s|ms|us|unix|lsl|original|device|host|local"
    ),
    Kind("battery", "battery|batt?|vbatt?|akku|soc", _NO_MODALITY),
    Kind(
        "contact quality",
        "cq|eq|hsi|quality|impedances?|imp|resistance|contact|loff|interpolated|validation|validity"
        "|valid|rssi|headband(on)?|poorsignal(level)?",
        f"{_SOURCE}|{_POSITION}|overall|indicator|sample|rate|status|on|electrode|e[ecm]g|cms|drl|[pn]",
    ),
    Kind("digital pin", "digital|dig|dio|din|dout|di|gpio", f"{_SOURCE}|pin|io|d|i|o"),
    Kind(
        MOTION,
        "(acc|accel|acceleration|accelerometer|gyro?|gyroscope|mag|magnetometer|quat|quaternion)"
        "s?[xyzw]?|imu|mot|mems|xyz|motion|orientation|euler|roll|pitch|yaw",
        _NO_MODALITY,
    ),
    Kind(MOTION, "[ag][xyz]"),
)

# Motion sensors are housekeeping only beside channels such as these.
_ELECTRODE = re.compile(
    r"(.*[\W_])?[sfhiv]?(eeg|emg|ecg|ekg|eog|exg|ecog|lfp|electrode|lead)([\W_\d].*)?"
    r"|.*(biceps|triceps|deltoid|trapezius|flexor|extensor|brachi|pectoral|masseter|glute|vastus"
    r"|rectus|gastroc|soleus|tibialis).*|e\d+"
    rf"|{_SITE}(\W.*)?|(ch|chan|channel)[\W_]*\d+(\W.*)?|i{{1,3}}|av[rlf]|v[1-6]",
    re.IGNORECASE,
)
_SMALL_VOLTS = re.compile(r"[muµμ]V|(micro|milli)volts?", re.IGNORECASE)


@dataclass(frozen=True)
class Device:
    """A device that is known by having all of some `channels`. Only its `electrodes` are signal."""

    name: str
    channels: tuple[str, ...]
    electrodes: str
    unit: str = "uV"


DEVICES = (
    Device("OpenBCI GUI", (r"EXG Channel \d+",), r"EXG Channel \d+"),
    Device("Muse Monitor", ("RAW_TP9",), "RAW_.*"),
    Device("muselsl", ("TP9", "AF7", "AF8", "TP10", "(Right )?AUX"), "TP9|AF7|AF8|TP10"),
    Device(
        "Emotiv",
        (r"(EEG\.)?COUNTER", r"(EEG\.)?(INTERPOLATED|INTERPOLATE)"),
        rf"(EEG\.)?{_SITE}",
    ),
    Device("EmotivPRO", (rf"EEG\.{_SITE}", r"(CQ|EQ|POW|PM|MOT)\..*"), rf"EEG\.{_SITE}"),
    Device("Unicorn", ("Counter|CNT", "Validation Indicator|VALID"), rf"EEG ?\d+|{_SITE}"),
)


@dataclass(frozen=True)
class Board:
    """A device whose table has no header. It is known by its width, its counter and its clock."""

    name: str
    width: int
    electrodes: range
    rates: tuple[float, ...]
    counter: int = 0
    clock: int | None = -2  # Unix time. BrainFlow puts a marker after it


def _brainflow(name: str, width: int, electrodes: int, *rates: float) -> Board:
    return Board(f"BrainFlow's {name}", width, range(1, 1 + electrodes), rates)


# From BrainFlow's `get_board_descr`. Of boards with one width, the rate decides, then the order.
BOARDS = (
    _brainflow("Cyton", 24, 8, 250, 1000),
    _brainflow("Cyton and Daisy", 32, 16, 125, 250, 1000),
    _brainflow("Ganglion", 15, 4, 200),
    _brainflow("Ganglion with WiFi", 25, 4, 1600),
    _brainflow("NTL", 25, 8, 250),
    _brainflow("Muse, BrainBit or Explore", 8, 4, 256, 250),
    _brainflow("Muse or Enophone", 7, 4, 256, 250),
    _brainflow("Crown, Notion or Explore", 12, 8, 256, 250),
    _brainflow("PiEEG, gForce or Synchroni", 11, 8, 250, 500),
    _brainflow("Muse S Athena", 11, 4, 256),
    _brainflow("Knight or BioListener", 13, 8, 125, 500),
    _brainflow("Knight with IMU", 22, 8, 125),
    _brainflow("FreeEEG32", 35, 32, 512),
    _brainflow("Explore+", 36, 32, 250),
    _brainflow("ANT Neuro", 14, 8, 2000, 512),
    _brainflow("ANT Neuro", 22, 16, 2000, 16000),
    _brainflow("ANT Neuro", 38, 32, 2000, 16000),
    _brainflow("ANT Neuro", 70, 64, 2000, 16000),
    # Early versions had no marker.
    Board("BrainFlow's Cyton", 23, range(1, 9), (250,), clock=-1),
    Board("BrainFlow's Cyton and Daisy", 31, range(1, 17), (125,), clock=-1),
    Board("BrainFlow's Ganglion", 14, range(1, 5), (200,), clock=-1),
    Board("BrainFlow's Unicorn", 19, range(8), (250,), counter=15),
    Board("Unicorn", 17, range(8), (250,), counter=15, clock=None),
)


def housekeeping(name: str) -> str:
    """Why a channel of this name or kind is no signal, or "" if it may be one."""
    bare = re.sub(r"[(\[][^(\[]*[)\]]|^EEG(?![a-z])|\d", " ", name[:200])
    words = words_of(bare.rpartition(": ")[2]) or words_of(bare)  # as in "Sensor 1: ACC X"
    for kind in HOUSEKEEPING:
        others = [word for word in words if not re.fullmatch(kind.keys, word)]
        is_beside = others != words and all(re.fullmatch(kind.beside, word) for word in others)
        if is_beside or re.fullmatch(kind.keys, "".join(words)):
            return kind.reason
    return TIME if says_time(name[:200]) else ""


def is_status(name: str) -> bool:
    return housekeeping(name) == STATUS


def stream_kind(kind: str) -> str:
    """What a stream's type says of each channel. A stream of triggers may be wanted for them."""
    return "" if housekeeping(kind) else kind


def mark_housekeeping(channels: list[Channel]) -> list[str]:
    """Leave out what is no signal, by the channels' names and kinds. Returns notes on doubts."""
    notes = []
    device = next((device for device in DEVICES if _has(channels, device.channels)), None)
    undecided = [channel for channel in channels if not channel.left_out]
    reasons = [housekeeping(channel.name) or housekeeping(channel.kind) for channel in undecided]
    signals = [channel for channel, reason in zip(undecided, reasons, strict=True) if not reason]
    if device and _has(signals, (device.electrodes,)):
        for at, channel in enumerate(undecided):
            if re.fullmatch(device.electrodes, channel.name, re.IGNORECASE):
                channel.unit = channel.unit or device.unit
            else:
                reasons[at] = reasons[at] or NOT_ELECTRODE
    elif not any(map(is_electrode, signals)):
        if signals and MOTION in reasons:
            others = listing([channel.name for channel in signals])
            notes.append(
                f"Kept its motion sensors, since nothing shows an electrode in {others}. "
                "--channels overrides this."
            )
        reasons = [reason if reason != MOTION else "" for reason in reasons]
    if all(reasons):  # a log of impedances, say, is wanted for them
        reasons = [reason if reason in (STATUS, TIME) else "" for reason in reasons]
    for channel, reason in zip(undecided, reasons, strict=True):
        channel.left_out = reason
    return notes


def _has(channels: list[Channel], names: tuple[str, ...]) -> bool:
    return all(any(re.fullmatch(name, c.name, re.IGNORECASE) for c in channels) for name in names)


def is_electrode(channel: Channel) -> bool:
    named = any(_ELECTRODE.fullmatch(text[:200]) for text in (channel.name, channel.kind))
    return named or bool(_SMALL_VOLTS.fullmatch(channel.unit))
