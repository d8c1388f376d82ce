"""WAV, FLAC and OGG, through soundfile. Integer samples are scaled to ±1."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from suresep._support.extras import require
from suresep.files._contents import Block, Channel, Contents, FileError, block_rows, check_promise

_UNKNOWN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000)  # left by writers to a pipe
_UNKNOWN_FRAMES = 2**63 - 1
_MIRRORED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def open_audio(path: Path) -> Contents:
    soundfile = require("soundfile", "files", f"Reading {path.suffix}")
    with path.open("rb") as file:
        notes = _check_whole(file, path.stat().st_size)
    location = str(path) if os.name == "nt" else os.fsencode(path)
    with soundfile.SoundFile(location) as sound:
        width, rate, length = sound.channels, float(sound.samplerate), sound.frames
        if length == _UNKNOWN_FRAMES:
            raise FileError("its header gives no length. Convert it to WAV, or export it again.")
        if sound.format == "FLAC" and length:
            try:
                sound.seek(length - 1)
            except soundfile.SoundFileError:
                raise FileError(
                    f"the header promises {length} samples, but the last cannot be read. "
                    "The file was cut short or damaged: copy or export it again."
                ) from None

    def blocks(positions: list[int]) -> Iterator[Block]:
        with soundfile.SoundFile(location) as sound:
            while len(block := sound.read(block_rows(width), always_2d=True)):
                yield block.take(positions, axis=1)

    channels = [Channel(f"ch{at}", rate=rate, length=length) for at in range(width)]
    return Contents(channels, blocks, notes)


def _check_whole(file: BinaryIO, size: int) -> list[str]:
    """libsndfile reads what is left of a cut or damaged file without a word."""
    magic = file.read(12)[:4]
    if magic in (b"RIFF", b"RIFX", b"RF64"):
        return _check_wav(file, size, ">" if magic == b"RIFX" else "<")
    return _check_ogg(file) if magic == b"OggS" else []


def _check_wav(file: BinaryIO, size: int, byte_order: str) -> list[str]:
    long_size = 0
    for _ in range(1000):
        start = file.tell() + 8
        check_promise(start, size, "bytes")
        name, length = struct.unpack(byte_order + "4sI", file.read(8))
        if name == b"ds64":
            long_size = struct.unpack("<8xQ", file.read(16))[0]
        elif name == b"fmt ":
            code, width, _, _, frame, bits = struct.unpack(byte_order + "HHIIHH", file.read(16))
            if code in (1, 3, 0xFFFE) and frame != width * ((bits + 7) // 8):
                raise FileError("its header contradicts itself. Copy or export it again.")
        elif name == b"data":
            if length in _UNKNOWN_SIZES and not long_size:
                break
            length = long_size or length
            check_promise(length, size - start)
            file.seek(start + length)
            spare = size - start - length
            if spare > 8 and not re.match(rb"\0?(ID3|TAG|[ -~]{4})", file.read(5)):
                return [f"Left out {spare} bytes after the samples that its header lists."]
            break
        file.seek(start + length + length % 2)
    return []


def _check_ogg(file: BinaryIO) -> list[str]:
    """Each page must pass its checksum, up to the one that ends the stream."""
    file.seek(0)
    while len(header := file.read(27)) == 27:
        sizes = file.read(header[26])
        page = header[:22] + bytes(4) + header[26:] + sizes + file.read(sum(sizes))
        # Ogg's CRC is zlib's, with the bits mirrored and not inverted.
        mirrored = zlib.crc32(page.translate(_MIRRORED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
        if mirrored.to_bytes(4, "big").translate(_MIRRORED_BITS) != header[22:26]:
            break
        if header[5] & 4:
            return ["Left out the streams after its first."] if file.read(4) == b"OggS" else []
    raise FileError("it was cut short or damaged. Copy or export it again.")
