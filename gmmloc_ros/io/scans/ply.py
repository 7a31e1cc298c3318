"""The vertices and faces of a PLY file. (The usual library for it is under the GPL.)"""

from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, MAX_POINTS, check_point_count
from gmmloc_ros.io.scans.meshes import Mesh, by_size, check_mesh_size, mesh_of
from gmmloc_ros.io.scans.point_text import read_point_rows
from gmmloc_ros.io.text.encodings import filled_lines, open_binary, open_text, plain, quoted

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
    """`types` has each property's type, and `count_types` that of its length if it is a list."""

    name: str
    count: int
    properties: list[str] = field(default_factory=list)
    types: list[str] = field(default_factory=list)
    count_types: list[str | None] = field(default_factory=list)

    def add(self, name: str, code: str, count_type: str | None) -> None:
        self.properties.append(name.lower())
        self.types.append(code)
        self.count_types.append(count_type)

    def record(self, order: str, path: Path) -> np.dtype:
        if any(self.count_types):
            raise InputError(f"{path}: lists in or before the vertices are not supported")
        return np.dtype([(f"f{i}", order + code) for i, code in enumerate(self.types)])

    def corners(self, path: Path) -> int:
        """Which property of a face lists its vertices."""
        for index, name in enumerate(self.properties):
            if name in ("vertex_indices", "vertex_index") and self.count_types[index]:
                return index
        raise InputError(f"{path} has faces with no list of vertex_indices")


def read_ply(path: Path) -> Mesh:
    """The vertices, and the faces after them if there are any. Other properties are not read."""
    with open_binary(path) as stream:
        if b"format binary" in stream.read(MAX_LINE_CHARACTERS).partition(b"end_header")[0]:
            stream.seek(0)
            return _read_binary(stream, path)
    with open_text(path) as text:
        _, elements = _read_header(text, path)
        lines = filled_lines(text, path)
        vertices = np.empty((0, 3))
        faces = []
        for element in elements:
            if element.name == "vertex":
                element.record("", path)  # refuses lists
                vertices = read_point_rows(lines, element.count, _axes(element), path)
            elif element.name == "face":
                faces = by_size(_text_faces(lines, element, path))
            else:
                deque(islice(lines, min(element.count, MAX_POINTS)), maxlen=0)
    return mesh_of(vertices, faces, path)


def _axes(vertices: _Element) -> list[int]:
    return [vertices.properties.index(axis) for axis in "xyz"]


def _text_faces(lines: Iterator[str], faces: _Element, path: Path) -> Iterator[array]:
    before = faces.count_types[: faces.corners(path)]
    for _ in range(faces.count):
        words = next(lines, "").split()
        at = 0
        try:
            for count_type in before:
                at += 1 + (int(words[at]) if count_type else 0)
            yield array("q", (int(words[at + 1 + i]) for i in range(int(words[at]))))
        except (IndexError, ValueError, OverflowError) as error:
            raise InputError(f"{path} has a damaged or cut-off face") from error


def _read_binary(stream: BinaryIO, path: Path) -> Mesh:
    order, elements = _read_header(stream, path)
    start = stream.tell()
    vertices = np.empty((0, 3))
    faces = []
    for element in elements:
        if element.name == "face":
            stream.seek(min(start, path.stat().st_size))
            faces = _binary_faces(stream.read(), element, order, path)
            break
        record = element.record(order, path)
        if element.name == "vertex":
            held = max(0, path.stat().st_size - start) // record.itemsize
            if held < element.count:
                raise InputError(f"{path} is cut off: it has {held} of {element.count} points")
            records = np.memmap(path, record, "r", start, element.count)
            vertices = np.empty((element.count, 3))
            with np.errstate(invalid="ignore"):
                for axis, column in enumerate(_axes(element)):
                    vertices[:, axis] = records[f"f{column}"]
        start += element.count * record.itemsize
    return mesh_of(vertices, faces, path)


def _binary_faces(content: bytes, faces: _Element, order: str, path: Path) -> list[Array]:
    """In runs of faces whose lists have the same lengths, which is all of them in most files."""
    blocks: dict[int, list[Array]] = {}
    at = 0
    left = faces.count
    reach = 64
    corners = f"f{faces.corners(path)}"
    try:
        while left:
            record = _face_record(content, at, faces, order)
            most = min(left, reach, (len(content) - at) // record.itemsize)
            run = np.frombuffer(content, record, max(most, 1), at)
            lengths = [run[name] != run[name][0] for name in record.names or () if name[0] == "n"]
            run = run[: np.argmax(np.any(lengths, axis=0)) or None]
            blocks.setdefault(run[corners].shape[1], []).append(run[corners])
            at += run.nbytes
            left -= len(run)
            reach = 64 + 4 * len(run)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} has a damaged or cut-off face") from error
    return [np.concatenate(each) for each in blocks.values()]


def _face_record(content: bytes, at: int, faces: _Element, order: str) -> np.dtype:
    """The layout of the face at that place."""
    parts: list[Any] = []
    for index, (code, count_type) in enumerate(zip(faces.types, faces.count_types, strict=True)):
        shape: tuple[int, ...] = ()
        if count_type:
            offset = at + np.dtype(parts).itemsize
            shape = (int(np.frombuffer(content, order + count_type, 1, offset)[0]),)
            parts.append((f"n{index}", order + count_type))
        parts.append((f"f{index}", order + code, shape))
    return np.dtype(parts)


def _read_header(stream: BinaryIO | TextIO, path: Path) -> tuple[str, list[_Element]]:
    """The byte order, and the elements up to the vertices or to the faces after them."""
    order = None
    elements = []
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
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].add(name, _TYPES[kind], None)
            case ["property", "list", count, kind, name] if elements and {count, kind} <= {*_TYPES}:
                elements[-1].add(name, _TYPES[kind], _TYPES[count])
            case [] | ["ply"] | ["comment" | "obj_info", *_] if raw:
                pass
            case _:
                cause = f"has the line {quoted(line.strip())}" if raw else "is cut off"
                raise InputError(f"{path} is not a valid PLY file: its header {cause}")
    else:
        raise InputError(f"{path}: the header is over the limit of {_MAX_HEADER_LINES} lines")
    elements = [each for each in elements if each.count or each.name == "vertex"]
    names = [element.name for element in elements]
    if "vertex" not in names or not {*"xyz"} <= set(elements[names.index("vertex")].properties):
        raise InputError(f"{path} has no vertices with x, y and z")
    last = names.index("vertex")
    check_point_count(elements[last].count, path)
    if names.count("vertex") > 1 or "face" in names[:last]:
        raise InputError(f"{path}: the vertices must stand once, and before the faces")
    if "face" in names:
        last = names.index("face")
        check_mesh_size(path, elements[last].count)
    return order, elements[: last + 1]
