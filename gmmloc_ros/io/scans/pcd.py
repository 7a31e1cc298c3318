"""The points of a PCD file, in any of its three encodings."""

import struct
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from pypcd4 import MetaData, PointCloud

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, check_point_count
from gmmloc_ros.io.scans.point_text import read_point_rows
from gmmloc_ros.io.text.encodings import filled_lines, open_binary, open_text, plain

_MAX_HEADER_LINES = 1000
_MAX_VALUES_A_POINT = 10_000
_MAX_LZF_RATIO = 90


def read_pcd(path: Path) -> Array:
    """The x, y and z (N, 3) of every point. An organized cloud's holes are NaN."""
    with open_binary(path) as stream:
        if b"\nDATA binary" in stream.read(MAX_LINE_CHARACTERS):
            stream.seek(0)
            return _read_binary(stream, path)
    with open_text(path) as text:  # the library would round text to the declared float32
        header = _read_header(iter(lambda: text.readline(MAX_LINE_CHARACTERS), ""), path)
        columns = [sum(header.count[: header.fields.index(axis)]) for axis in "xyz"]
        return read_point_rows(filled_lines(text, path), header.points, columns, path)


def _read_binary(stream: BinaryIO, path: Path) -> Array:
    lines = iter(lambda: stream.readline(MAX_LINE_CHARACTERS), b"")
    header = _read_header((line.decode(errors="replace") for line in lines), path)
    needed = header.points * sum(map(int.__mul__, header.size, header.count))
    held = path.stat().st_size - stream.tell()
    if header.data == "binary":
        is_whole = held >= needed
    else:
        packed, unpacked = struct.unpack("<II", stream.read(8).ljust(8, b"\0"))
        is_whole = packed <= held - 8 and needed <= unpacked <= _MAX_LZF_RATIO * packed
    if not is_whole:
        raise InputError(f"{path} is cut off: it is too short for {header.points} points")
    stream.seek(0)
    try:
        records = PointCloud.from_fileobj(stream).pc_data  # type: ignore[arg-type]
        names = {name.lower(): name for name in records.dtype.names or ()}
        with np.errstate(invalid="ignore"):
            return np.column_stack([records[names[axis]].astype(float) for axis in "xyz"])
    except (ValueError, TypeError, KeyError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is a damaged PCD file") from error


def _read_header(lines: Iterable[str], path: Path) -> Any:
    entries: dict[str, str] = {}
    for line in islice(lines, _MAX_HEADER_LINES):
        key, _, value = " ".join(plain(line).split()).partition(" ")
        entries[key.upper()] = value
        if key.upper() == "DATA":
            break
    entries.pop("VERSION", None)
    entries["FIELDS"] = entries.get("FIELDS", "").lower()
    entries.setdefault("COUNT", "1 " * len(entries["FIELDS"].split()))
    try:
        header = MetaData.parse_header([f"{key} {value}" for key, value in entries.items()])
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not a valid PCD file: its header is incomplete") from error
    sizes = {len(part) for part in (header.fields, header.size, header.type, header.count)}
    if "DATA" not in entries or len(sizes) > 1 or sum(header.count) > _MAX_VALUES_A_POINT:
        raise InputError(f"{path} is not a valid PCD file: its header is inconsistent")
    if not {"x", "y", "z"} <= set(header.fields):
        raise InputError(f"{path} has no fields x, y and z")
    check_point_count(header.points, path)
    return header
