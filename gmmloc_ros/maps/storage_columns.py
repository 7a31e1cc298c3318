"""The arrays of a map, each in a NumPy file with a checksum."""

import io
import mmap
import os
import re
import stat
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash
from numpy.lib import format as npy

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import MapError

PARTIAL = ".gmmloc-partial"
_NAME = re.compile(r"[a-z][a-z0-9_.]*-[0-9a-f]{16}\.npy")
BLOCK_BYTES = 1 << 18
_BLOCK_DIGITS = 16
_RELEASED_BYTES = 1 << 24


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


def release_pages(array: Array) -> None:
    """If the array is mapped from a file, let its pages stop counting as the process's memory."""
    base: Any = array
    while isinstance(base, np.ndarray):
        base, is_read_only = base.base, not base.flags.writeable
    if isinstance(base, mmap.mmap) and is_read_only:
        base.madvise(mmap.MADV_DONTNEED)


class LazyCheck:
    """Checks each block of a column's file when one of its rows is first wanted.

    The file stays open, since a new build may replace the map while it is in use.
    """

    def __init__(self, path: Path, array: Array, checksums: str) -> None:
        self._path, self._array, self._checksums = path, array, checksums
        self._checked_bytes = 0
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        size = os.fstat(self._descriptor).st_size
        self._first_byte, self._row_bytes = size - array.nbytes, array[:1].nbytes
        self._unchecked = np.ones(-(-size // BLOCK_BYTES), bool)
        if self._row_bytes > BLOCK_BYTES:
            raise ValueError(f"{path.name} has rows that are too long")

    def __call__(self, rows: Array) -> None:
        """Raise MapError if any of the rows (N,) is damaged."""
        firsts = self._first_byte + self._row_bytes * rows.astype(np.int64)
        blocks = np.append(firsts, firsts + self._row_bytes - 1) // BLOCK_BYTES
        for block in np.unique(blocks[self._unchecked[blocks]]).tolist():
            self._check_block(block)

    def _check_block(self, block: int) -> None:
        folder, name = self._path.parent, self._path.name
        try:
            content = os.pread(self._descriptor, BLOCK_BYTES, block * BLOCK_BYTES)
        except OSError as error:
            raise MapError(f"cannot read the map {folder}: {error.strerror}") from error
        expected = self._checksums[block * _BLOCK_DIGITS : (block + 1) * _BLOCK_DIGITS]
        if xxhash.xxh3_64_hexdigest(content) != expected:
            raise MapError(f"the map {folder} is damaged: {_altered(name)}")
        self._unchecked[block] = False
        self._checked_bytes += BLOCK_BYTES
        if self._checked_bytes % _RELEASED_BYTES == 0:  # or every room flown through would stay
            release_pages(self._array)


class ColumnFolder:
    """Writes arrays, giving the manifest's entry for each, and reads them back from the entry."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: set[str] = set()

    def write(self, field: str, array: Array) -> dict[str, Any]:
        array = np.asarray(array, order="C")
        header = io.BytesIO()
        npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(array))
        digest, blocks = xxhash.xxh3_128(), []
        for block in _blocks(header.getvalue(), array):
            digest.update(block)
            blocks.append(xxhash.xxh3_64_hexdigest(block))
        name = f"{field}-{digest.hexdigest()[:16]}.npy"
        with replacing(self.path / name) as file:
            file.writelines(_blocks(header.getvalue(), array))
        self.names.add(name)
        size = header.tell() + array.nbytes
        entry = {"file": name, "bytes": size, "xxh3_128": digest.hexdigest()}
        return entry | {"blocks": "".join(blocks)} if len(blocks) > 1 else entry

    def read(self, entry: dict[str, Any]) -> Array:
        path = self._located(entry)
        if _checksum(path) != entry["xxh3_128"]:
            raise ValueError(_altered(path.name))
        return _mapped(path)

    def read_lazily(self, entry: dict[str, Any]) -> tuple[Array, LazyCheck]:
        """The array, of which no row may be used before the check has passed it."""
        path = self._located(entry)
        with path.open("rb") as file:  # NumPy must not parse a damaged header
            if xxhash.xxh3_64_hexdigest(file.read(BLOCK_BYTES)) != entry["blocks"][:_BLOCK_DIGITS]:
                raise ValueError(_altered(path.name))
        array = _mapped(path)
        return array, LazyCheck(path, array, entry["blocks"])

    def _located(self, entry: dict[str, Any]) -> Path:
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
        return path


def _blocks(header: bytes, array: Array) -> Iterator[bytes | memoryview]:
    """The column's file in blocks. A mapped array passes through memory a little at a time."""
    content, first = array.reshape(-1).view(np.uint8).data, BLOCK_BYTES - len(header)
    yield header + content[:first]
    for start in range(first, len(content), BLOCK_BYTES):
        yield content[start : start + BLOCK_BYTES]
        if (start - first) % _RELEASED_BYTES == 0:
            release_pages(array)


def _mapped(path: Path) -> Array:
    # Compiled code takes plain arrays, not the memmap subclass. Objects cannot be mapped.
    array = np.asarray(npy.open_memmap(path, mode="r"))
    if not (array.flags.c_contiguous and array.flags.aligned):
        raise ValueError(f"{path.name} is not an aligned array in C order")
    return array


def _altered(name: str) -> str:
    return f"{name} was altered: its checksum does not match"


def _checksum(path: Path) -> str:
    """Reads in pieces, so that the file does not count towards the process's memory."""
    digest = xxhash.xxh3_128()
    with path.open("rb", buffering=0) as file:
        while chunk := file.read(BLOCK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()
