"""The arrays of a map, each in a NumPy file with a checksum."""

import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash
from numpy.lib import format as npy

from gmmloc_ros.arrays import Array

PARTIAL = ".gmmloc-partial"
_NAME = re.compile(r"[a-z][a-z0-9_.]*-[0-9a-f]{16}\.npy")
_CHUNK_BYTES = 1 << 18


def is_column_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def regular_size(path: Path) -> int:
    """The size of a plain file. A link could lead out of the map, and a pipe would never end."""
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path.name} is a link or a special file")
    return status.st_size


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes its name only once it is wholly on disk."""
    partial = path.with_name(PARTIAL)
    partial.unlink(missing_ok=True)
    with partial.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


class ColumnFolder:
    """Writes arrays, giving the manifest's entry for each, and reads them back from the entry."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: set[str] = set()

    def write(self, field: str, array: Array) -> dict[str, Any]:
        array = np.asarray(array, order="C")
        header = io.BytesIO()
        npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(array))
        parts = header.getvalue(), array.reshape(-1).view(np.uint8).data
        digest = xxhash.xxh3_128()
        for part in parts:
            digest.update(part)
        name = f"{field}-{digest.hexdigest()[:16]}.npy"
        with replacing(self.path / name) as file:
            file.writelines(parts)
        self.names.add(name)
        return {"file": name, "bytes": sum(map(len, parts)), "xxh3_128": digest.hexdigest()}

    def read(self, entry: dict[str, Any]) -> Array:
        name = entry["file"]
        if not is_column_name(name):
            raise ValueError(f"{name!r} is not the name of a column within the map's folder")
        path = self.path / name
        if not os.path.lexists(path):
            raise ValueError(f"{name} is missing")
        size = regular_size(path)
        if size != entry["bytes"]:
            change = "truncated" if size < entry["bytes"] else "altered"
            raise ValueError(f"{name} was {change}: it has {size} bytes, not {entry['bytes']}")
        if _checksum(path) != entry["xxh3_128"]:
            raise ValueError(f"{name} was altered: its checksum does not match")
        # Compiled code takes plain arrays, not the memmap subclass. Objects cannot be mapped.
        array = np.asarray(npy.open_memmap(path, mode="r"))
        if not (array.flags.c_contiguous and array.flags.aligned):
            raise ValueError(f"{name} is not an aligned array in C order")
        return array


def _checksum(path: Path) -> str:
    """Reads in pieces, so that the file does not count towards the process's memory."""
    digest = xxhash.xxh3_128()
    with path.open("rb", buffering=0) as file:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()
