"""WAV, FLAC and OGG, through soundfile. Integer samples are scaled to ±1."""

import io
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from suresep._support.extras import require
from suresep.files._contents import Block, Channel, Contents, FileError, block_rows, check_promise

# A writer to a pipe cannot go back, so leaves a length of 0, or of about 2 or 4 GiB.
_PLACEHOLDERS = (2**31, 2**32)
_PLACEHOLDER_MARGIN = 2**17
_UNKNOWN_FRAMES = 2**63 - 1
_MIRRORED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def open_audio(path: Path) -> Contents:
    soundfile = require("soundfile", "files", f"Reading {path.suffix}")
    with path.open("rb") as file:
        notes, unmeasured_from = _check_whole(file, path.stat().st_size)

    @contextmanager
    def opened() -> Iterator[Any]:
        with soundfile.SoundFile(str(path) if os.name == "nt" else os.fsencode(path)) as sound:
            if not unmeasured_from:
                yield sound
                return
            endian = "BIG" if sound.endian == "BIG" else "LITTLE"
            form = (sound.samplerate, sound.channels, sound.subtype, endian, "RAW")
        with _Tail(path, unmeasured_from) as tail, soundfile.SoundFile(tail, "r", *form) as sound:
            yield sound

    with opened() as sound:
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
        with opened() as sound:
            while len(block := sound.read(block_rows(width), always_2d=True)):
                yield block.take(positions, axis=1)

    channels = [Channel(f"ch{at}", rate=rate, length=length) for at in range(width)]
    return Contents(channels, blocks, notes)


class _Tail(io.FileIO):
    """A file from some byte on."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path)
        self._start = start
        self.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return super().seek(offset + self._start * (whence == os.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return super().tell() - self._start


def _check_whole(file: BinaryIO, size: int) -> tuple[list[str], int]:
    """libsndfile reads what is left of a cut or damaged file without a word.

    Returns notes, and where the samples start if the header does not give their length, or 0.
    """
    magic = file.read(12)[:4]
    if magic in (b"RIFF", b"RIFX", b"RF64"):
        return _check_wav(file, size, ">" if magic == b"RIFX" else "<")
    return (_check_ogg(file) if magic == b"OggS" else []), 0


def _check_wav(file: BinaryIO, size: int, byte_order: str) -> tuple[list[str], int]:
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
            is_placeholder = not long_size and (
                not length or any(0 <= n - length < _PLACEHOLDER_MARGIN for n in _PLACEHOLDERS)
            )
            length = long_size or length
            spare = size - start - length
            file.seek(start + length)
            ends_there = 0 <= spare <= 8 or _starts_a_chunk(file.read(9), spare, byte_order)
            if is_placeholder and not ends_there:
                return ["Its header gives no length, so read to the end of the file."], start
            check_promise(length, size - start)
            if not ends_there:
                return [f"Left out {spare} bytes after the samples that its header lists."], 0
            break
        file.seek(start + length + length % 2)
    return [], 0


def _starts_a_chunk(start: bytes, room: int, byte_order: str) -> bool:
    chunk = re.match(rb"\0?(?:ID3|TAG|[ -~]{4}(.{4}))", start, re.DOTALL)
    return bool(chunk and (not chunk[1] or struct.unpack(byte_order + "I", chunk[1])[0] <= room))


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
