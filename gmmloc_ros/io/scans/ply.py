"""The vertices of a PLY file. (The usual library for it is under the GPL.)"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, MAX_POINTS, check_point_count
from gmmloc_ros.io.scans.point_text import read_point_rows
from gmmloc_ros.io.text.encodings import open_binary, open_text, plain, quoted

_TYPES = {
    name: code
    for code, names in {
        "i1": "char int8",
        "u1": "uchar uint8",
        "i2": "short int16",
        "u2": "ushort uint16",
        "i4": "int int32",
        "u4": "uint uint32",
        "i8": "int64",
        "u8": "uint64",
        "f4": "float float32",
        "f8": "double float64",
    }.items()
    for name in names.split()
}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_MAX_HEADER_LINES = 10_000


@dataclass
class _Element:
    name: str
    count: int
    properties: list[str] = field(default_factory=list)
    types: list[str] = field(default_factory=list)

    def record(self, order: str, path: Path) -> np.dtype:
        if "list" in self.types:
            raise InputError(f"{path}: lists in or before the vertices are not supported")
        return np.dtype([(f"f{i}", order + code) for i, code in enumerate(self.types)])


def read_ply(path: Path) -> Array:
    """The x, y and z (N, 3) of the vertices. Faces and other properties are not read."""
    with open_binary(path) as stream:
        if b"format binary" in stream.read(MAX_LINE_CHARACTERS).partition(b"end_header")[0]:
            stream.seek(0)
            return _read_binary(stream, path)
    with open_text(path) as text:
        _, before, vertices, columns = _read_header(text, path)
        vertices.record("", path)
        skip = min(sum(element.count for element in before), MAX_POINTS)
        return read_point_rows(text, vertices.count, columns, path, skip)


def _read_binary(stream: BinaryIO, path: Path) -> Array:
    order, before, vertices, columns = _read_header(stream, path)
    start = stream.tell() + sum(each.count * each.record(order, path).itemsize for each in before)
    record = vertices.record(order, path)
    held = max(0, path.stat().st_size - start) // record.itemsize
    if held < vertices.count:
        raise InputError(f"{path} is cut off: it has {held} of {vertices.count} points")
    records = np.memmap(path, record, "r", start, vertices.count)
    points = np.empty((vertices.count, 3))
    with np.errstate(invalid="ignore"):
        for axis, column in enumerate(columns):
            points[:, axis] = records[f"f{column}"]
    return points


def _read_header(
    stream: BinaryIO | TextIO, path: Path
) -> tuple[str, list[_Element], _Element, list[int]]:
    """The byte order, the elements before the vertices, the vertices, and their x, y, z columns."""
    order, elements = None, []
    for _ in range(_MAX_HEADER_LINES):
        raw = stream.readline(MAX_LINE_CHARACTERS)
        line = plain(raw.decode(errors="replace") if isinstance(raw, bytes) else raw)
        match line.split():
            case ["end_header"] if order is not None:
                break
            case ["format", name, _] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, count] if count.isdecimal() and len(count) < 19:
                elements.append(_Element(name, int(count)))
            case ["property", kind, *_, name] if elements and (kind in _TYPES or kind == "list"):
                elements[-1].properties.append(name.lower())
                elements[-1].types.append(_TYPES.get(kind, kind))
            case [] | ["ply"] | ["comment" | "obj_info", *_] if raw:
                pass
            case _:
                cause = f"has the line {quoted(line.strip())}" if raw else "is cut off"
                raise InputError(f"{path} is not a valid PLY file: its header {cause}")
    else:
        raise InputError(f"{path}: the header is over the limit of {_MAX_HEADER_LINES} lines")
    for index, element in enumerate(elements):
        if element.name == "vertex" and {"x", "y", "z"} <= set(element.properties):
            check_point_count(element.count, path)
            return order, elements[:index], element, [element.properties.index(a) for a in "xyz"]
    raise InputError(f"{path} has no vertices with x, y and z")
