"""WAV, FLAC and OGG, through soundfile. Integer samples are scaled to ±1."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from suresep._extras import require
from suresep.files._contents import Block, Channel, Contents, FileError, block_rows, check_promise

_UNKNOWN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000)  # left by writers to a pipe
_UNKNOWN_FRAMES = 2**63 - 1
_LONGEST_OGG_PAGE = 27 + 255 + 255 * 255


def open_audio(path: Path) -> Contents:
    soundfile = require("soundfile", "files", f"Reading {path.suffix}")
    with path.open("rb") as file:
        _check_whole(file, path.stat().st_size)
    location = str(path) if os.name == "nt" else os.fsencode(path)
    with soundfile.SoundFile(location) as sound:
        width, rate, length = sound.channels, float(sound.samplerate), sound.frames
    if length == _UNKNOWN_FRAMES:
        raise FileError("its header gives no length. Convert it to WAV, or export it again.")

    def blocks(positions: list[int]) -> Iterator[Block]:
        with soundfile.SoundFile(location) as sound:
            while len(block := sound.read(block_rows(width), always_2d=True)):
                yield block.take(positions, axis=1)

    return Contents([Channel(f"ch{at}", rate=rate, length=length) for at in range(width)], blocks)


def _check_whole(file: BinaryIO, size: int) -> None:
    """libsndfile reads what is left of a cut file without a word."""
    magic = file.read(12)[:4]
    if magic in (b"RIFF", b"RIFX", b"RF64"):
        _check_wav(file, size, ">" if magic == b"RIFX" else "<")
    elif magic == b"OggS":
        _check_ogg(file, size)


def _check_wav(file: BinaryIO, size: int, byte_order: str) -> None:
    long_size = 0
    for _ in range(1000):
        start = file.tell() + 8
        check_promise(start, size, "bytes")
        name, length = struct.unpack(byte_order + "4sI", file.read(8))
        if name == b"ds64":
            long_size = struct.unpack("<8xQ", file.read(16))[0]
        elif name == b"data":
            check_promise(long_size or (0 if length in _UNKNOWN_SIZES else length), size - start)
            return
        file.seek(start + length + length % 2)


def _check_ogg(file: BinaryIO, size: int) -> None:
    file.seek(max(0, size - _LONGEST_OGG_PAGE))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    ends_stream = len(page) >= 27 and page[5] & 4
    if not ends_stream or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]):
        raise FileError("it was cut short before its last page. Copy or export it again.")
