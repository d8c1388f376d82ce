"""BrainVision, FIF and GDF, through MNE, and back in the files' own units."""

import re
import struct
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from suresep._support.extras import require
from suresep._support.text import counted
from suresep.files._contents import (
    Annotation,
    Block,
    Channel,
    Contents,
    FileError,
    block_rows,
    check_listed,
    check_promise,
    cut_short,
    decoded,
    sibling,
    twin,
)
from suresep.files._links import Links

_MAX_HEADER_BYTES = 2**22
_SAMPLE_BYTES = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_NO_MARKERS = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
_FIF_UNITS = {107: "V", 112: "T", 201: "T/m"}
_GDF_UNITS = {1e-6: "uV", 1e-3: "mV"}
_KINDS = {"stim": "trigger", "syst": "status", "ias": "status", "chpi": "motion"}


def open_brainvision(path: Path) -> Contents:
    """MNE sees the three files under fixed names, so they may have been renamed in any way."""
    header = _header_text(path)
    if not re.match(r"\W*Brain ?Vision", header.removeprefix("\xef\xbb\xbf")):
        raise FileError("it does not start as a BrainVision header does. Copy or export it again.")
    if _setting(header, "UseBigEndianOrder").upper() == "YES":  # MNE would not swap its bytes
        raise FileError("its samples are big-endian. Export it again with little-endian samples.")
    width = int(_setting(header, "NumberOfChannels"))
    check_listed(width)
    samples = twin(path, _setting(header, "DataFile"))
    files, notes = {"a.eeg": samples}, _check_samples(header, samples, width)
    if stated := _setting(header, "MarkerFile"):
        try:
            files["a.vmrk"] = twin(path, stated)
        except FileError:
            notes.append(f"Its markers are in {stated}, which is missing.")
    links = Links(files)
    if "a.vmrk" not in files:
        (links.folder / "a.vmrk").write_text(_NO_MARKERS)
    plain = re.sub(r"(?im)^MarkerFile=.*\n", "", header)
    plain = re.sub(r"(?im)^DataFile=.*", "DataFile=a.eeg\nMarkerFile=a.vmrk", plain)
    lines = re.findall(r"(?im)^Ch\d+=(.*)", header)[:width]
    names = [_decoded(line.split(",")[0]).replace(r"\1", ",") for line in lines]
    if len(set(names)) < len(names):  # which MNE cannot read, so it gets numbers, and no comment
        plain = re.sub(
            r"(?im)^(Ch\d+)=[^,\n]*", r"\1=\1", plain.partition("[Comment]")[0], count=width
        )
    (links.folder / "a.vhdr").write_bytes(plain.encode("latin-1"))
    raw = _io("BrainVision").read_raw_brainvision(links.folder / "a.vhdr", verbose="error")
    units = [_decoded([*line.split(","), "", "", ""][3]) or "µV" for line in lines]
    contents = _contents(raw, units, [channel["range"] for channel in raw.info["chs"]], links)
    for channel, name in zip(contents.channels, names, strict=False):
        channel.name = name or channel.name
    if not notes and _last_marker(links.folder / "a.vmrk") > raw.n_times + 1:
        notes.append("Left out the markers after its last sample. It may have been cut short.")
    contents.notes, contents.sidecars = notes, list(files.values())
    contents.start = contents.start and contents.start.replace(tzinfo=None)
    return contents


def open_fif(path: Path) -> Contents:
    try:
        raw = _io("FIF").read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except ValueError as error:
        if "No raw data" in str(error) and _has_last_tag(path):
            raise FileError(
                "it holds epochs, averages or settings. Give the continuous recording."
            ) from error
        raise
    units = [_FIF_UNITS.get(int(channel["unit"]), "") for channel in raw.info["chs"]]
    contents = _contents(raw, units, [1.0] * len(units))
    contents.sidecars = [Path(name) for name in raw.filenames[1:]]
    if not _has_last_tag(path):
        contents.notes.append(cut_short(counted(int(raw.n_times), "sample")))
    return contents


def open_gdf(path: Path) -> Contents:
    links = Links({"a.gdf": path})
    raw = _io("GDF").read_raw_gdf(links.folder / "a.gdf", stim_channel=None, verbose="error")
    header = raw._raw_extras[0]  # MNE has no public record of the factors that it applied
    promised = int(header["n_records"]) * int(header["bytes_tot"])
    check_promise(promised, path.stat().st_size - int(header["data_offset"]))
    scales = header["units"].tolist()
    contents = _contents(raw, [_GDF_UNITS.get(scale, "") for scale in scales], scales, links)
    if len(set(header["n_samps"])) > 1:
        contents.notes.append("Its channels differ in rate. MNE raised them all to the highest.")
    contents.start = contents.start and contents.start.replace(tzinfo=None)
    return contents


def brainvision_files(header: Path) -> list[str]:
    """The names that a header gives or implies for its samples, in lower case."""
    try:
        stated = Path(_setting(_header_text(header), "DataFile").lower())
    except OSError:
        return []
    return [stated.name, header.stem.lower() + stated.suffix]


def brainvision_header_of(path: Path) -> Path | None:
    """The header that describes this file of samples or markers, if there is one."""
    suffix = path.suffix.lower()
    header = sibling(path, path.stem + ".vhdr") if suffix in (".eeg", ".dat", ".vmrk") else None
    is_its = header and (suffix == ".vmrk" or path.name.lower() in brainvision_files(header))
    return header if is_its else None


def _io(name: str) -> Any:
    return require("mne.io", "formats", f"Reading {name}")


def _contents(
    raw: Any, units: list[str], scales: list[float], links: Links | None = None
) -> Contents:
    """`scales` are what MNE multiplied the file's values by."""
    rate, length = float(raw.info["sfreq"]), int(raw.n_times)
    if length:
        raw.get_data([0], length - 1, verbose="error")  # a cut file is found out now
    channels = [
        Channel(name, unit, rate, length, kind=_KINDS.get(kind, kind if kind != "mag" else "meg"))
        for name, unit, kind in zip(raw.ch_names, units, raw.get_channel_types(), strict=True)
    ]

    def blocks(positions: list[int], _kept: Links | None = links) -> Iterator[Block]:
        step = 4 * block_rows(len(channels))
        for start in range(0, length, step):
            block = raw.get_data(positions, start, min(start + step, length), verbose="error")
            yield block.T / np.take(scales, positions)

    marks = raw.annotations
    annotations = [
        Annotation(float(onset - raw.first_time), float(duration), str(text))
        for onset, duration, text in zip(
            marks.onset, marks.duration, marks.description, strict=True
        )
        if onset or text != "New Segment/"  # older MNE keeps the mark of BrainVision's start
    ]
    start = raw.info["meas_date"] and raw.info["meas_date"] + timedelta(seconds=raw.first_time)
    return Contents(channels, blocks, annotations=lambda: annotations, start=start)


def _has_last_tag(path: Path) -> bool:
    """Each tag of a FIF gives its size, and where the next is: 0 if it follows, -1 if none does."""
    with path.open("rb") as file:
        while len(tag := file.read(16)) == 16:
            size, following = struct.unpack(">8xIi", tag)
            if following < 0 or 0 < following < file.tell():
                return True
            file.seek(following or file.tell() + size)
    return False


def _last_marker(path: Path) -> int:
    """Its sample, counted from 1."""
    positions = re.findall(r"(?im)^Mk\d+=[^,\n]*,[^,\n]*,(\d{1,15})", path.read_text("latin-1"))
    return max(map(int, positions), default=0)


def _header_text(path: Path) -> str:
    """As Latin-1, which keeps every byte."""
    with path.open(encoding="latin-1") as file:
        return file.read(_MAX_HEADER_BYTES)


def _setting(header: str, name: str) -> str:
    found = re.search(rf"(?im)^{name}=(.*)", header)
    return _decoded(found[1]) if found else ""


def _decoded(text: str) -> str:
    return decoded(text.encode("latin-1"))


def _check_samples(header: str, path: Path, width: int) -> list[str]:
    """MNE counts the samples by the file's size. Stored by channel, a cut file would be garbled."""
    row_bytes = width * _SAMPLE_BYTES.get(_setting(header, "BinaryFormat"), 0)
    if not row_bytes or _setting(header, "DataFormat").upper() == "ASCII":
        return []
    held, spare = divmod(path.stat().st_size, row_bytes)
    stated = int(_setting(header, "DataPoints") or held)
    if not spare and held >= stated:
        return []
    if _setting(header, "DataOrientation").upper() == "VECTORIZED":
        check_promise(max(stated, held + 1), held, f"samples in {path.name}")
    return [cut_short(counted(held, "whole sample"))]
