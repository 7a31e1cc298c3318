"""The results of a build's steps, kept on disk so that they neither fill the memory nor get lost.

A result's file is named after a digest of the function that made it and of all its arguments. So a
step that is asked for again is read and not computed, and a changed input names another file.
"""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar, get_type_hints

import numpy as np
import xxhash
from pydantic import BaseModel

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import OutputError

T = TypeVar("T")
_CHECKSUM_BYTES = 16
_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class Stored(Generic[T]):
    """A result on disk, or its field `name`: an array, a number, or a record of those.

    The file holds a checksum, a line of JSON that locates each array, and the arrays.
    """

    path: Path
    kind: Any
    name: str = ""

    @property
    def key(self) -> str:
        return self.path.name + self.name

    def part(self, field: str) -> "Stored[Any]":
        return Stored(self.path, _field_types(self.kind)[field], f"{self.name}.{field}")

    def load(self) -> T:
        with self.path.open("rb") as file:
            file.seek(_CHECKSUM_BYTES)
            index, first = json.loads(file.readline()), file.tell()

            def read(name: str) -> Array:
                dtype, shape, offset = index[name]
                array = np.empty(shape, dtype)
                file.seek(first + offset)
                file.readinto(_bytes_of(array))
                return array

            value: T = _assembled(self.kind, self.name, read)
        return value


@dataclass(frozen=True)
class Spool:
    """A folder of results, which threads and processes may share.

    `recipe` stands for whatever results depend on beside their arguments.
    """

    folder: Path
    recipe: str

    def keep(self, function: Callable[..., T], *arguments: Any) -> Stored[T]:
        """The function's result, computed unless it is there and whole. It must be a pure one."""
        name = digest(self.recipe, function.__module__, function.__qualname__, arguments)
        path = self.folder / name
        if not _is_whole(path):
            self._write(path, dict(_arrays(function(*arguments), "")))
        return Stored(path, _field_types(function)["return"])

    def _write(self, path: Path, arrays: dict[str, Array]) -> None:
        index, offset = {}, 0
        for name, array in arrays.items():
            index[name] = array.dtype.str, array.shape, offset
            offset += array.nbytes
        parts = [memoryview(json.dumps(index).encode() + b"\n"), *map(_bytes_of, arrays.values())]
        checksum = xxhash.xxh3_128()
        for part in parts:
            checksum.update(part)
        with _writing(self.folder):
            descriptor, partial = tempfile.mkstemp(dir=self.folder)
            with os.fdopen(descriptor, "wb") as file:
                file.writelines([checksum.digest(), *parts])
            Path(partial).replace(path)


class GrowingColumn:
    """Rows that are appended to a file with no name, and then mapped as one array."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._rows = folder, 0
        self._file: BinaryIO | None = None
        self._no_rows = np.empty(0)

    def append(self, rows: Array) -> None:
        with _writing(self._folder):
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.write(_bytes_of(np.ascontiguousarray(rows)))
            self._file.flush()
        self._rows, self._no_rows = self._rows + len(rows), rows[:0].copy()

    def finish(self) -> Array:
        assert self._file is not None
        with self._file as file:
            if not self._rows:
                return self._no_rows
            shape = self._rows, *self._no_rows.shape[1:]
            return np.asarray(np.memmap(file, self._no_rows.dtype, "r", shape=shape))


def digest(*values: Any) -> str:
    """Of arrays, settings, records and plain values. Whatever has a `key` is known by that."""
    state = xxhash.xxh3_128()
    for part in _contents(values):
        state.update(len(part).to_bytes(8, "little"))
        state.update(part)
    return state.hexdigest()


def _contents(value: Any) -> Iterator[bytes | memoryview]:
    if isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode()
        yield _bytes_of(np.ascontiguousarray(value))
    elif isinstance(value, str | int | float | np.generic | range | None):
        yield repr(value).encode()
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _contents(item)
    elif isinstance(value, BaseModel):
        yield value.model_dump_json(exclude={"threads"}).encode()
    elif hasattr(value, "key"):
        yield value.key.encode()
    elif hasattr(value, "weights_hash"):
        yield from _contents((value.name, value.weights_hash))
    elif hasattr(value, "to_dict"):
        yield json.dumps(value.to_dict()).encode()
    elif is_dataclass(value):
        yield from _contents([getattr(value, field.name) for field in fields(value)])
    else:
        raise TypeError(f"a {type(value).__name__} has no digest")


@cache
def _field_types(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "__dataclass_fields__") or hasattr(kind, "_fields")


def _arrays(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    if _is_record(value):
        for field in _field_types(type(value)):  # type: ignore[arg-type]
            yield from _arrays(getattr(value, field), f"{name}.{field}")
    else:
        yield name, np.asarray(value, order="C")


def _assembled(kind: Any, name: str, read: Callable[[str], Array]) -> Any:
    if _is_record(kind):
        types = _field_types(kind).items()
        return kind(*(_assembled(each, f"{name}.{field}", read) for field, each in types))
    return kind(read(name)) if kind in (int, float) else read(name)


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _is_whole(path: Path) -> bool:
    """Nothing is synced, so after a power cut a file may have its name but not its content."""
    try:
        with path.open("rb", buffering=0) as file:
            expected, checksum = file.read(_CHECKSUM_BYTES), xxhash.xxh3_128()
            while chunk := file.read(_CHUNK_BYTES):
                checksum.update(chunk)
    except FileNotFoundError:
        return False
    return checksum.digest() == expected


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"cannot keep the build's work in {folder}: {error.strerror or error}"
        ) from error
