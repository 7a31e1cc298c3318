"""A map's files as numbered chunks, for a host that cannot see them."""

import json
import os
import re
import shutil
import tempfile
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError, MapError
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.storage import MANIFEST, load_map, map_files, read_manifest
from gmmloc_ros.maps.storage_columns import is_column_name
from gmmloc_ros.nodes.transport.channel import MALFORMED

CHUNK_BYTES = 1 << 17
_CHECKSUM = re.compile(r"[0-9a-f]{16,64}")
_MAX_FILES = 1000
_COPIES_KEPT = 5


@dataclass(frozen=True)
class ChunkRequest:
    index: int


@dataclass(frozen=True)
class Chunk:
    index: int
    data: Array


@dataclass(frozen=True)
class Offer:
    """Where the map is on the server's host, what identifies it, and the size of each file."""

    path: str
    checksum: str
    files: dict[str, int]

    @classmethod
    def of(cls, path: Path) -> "Offer":
        sizes = {file.name: file.stat().st_size for file in map_files(path)}
        return cls(str(path.resolve()), read_manifest(path)["checksum"], sizes)

    @classmethod
    def from_text(cls, text: str, max_bytes: float) -> "Offer":
        try:
            offer = cls(**json.loads(text))
            names = all(name == MANIFEST or is_column_name(name) for name in offer.files)
            sizes = all(type(size) is int and size > 0 for size in offer.files.values())
            place = "\0" not in offer.path and Path(offer.path).is_absolute()
            if not (names and sizes and place and _CHECKSUM.fullmatch(offer.checksum)):
                raise ValueError("a name, a size or the checksum is not one of a map")
        except MALFORMED as error:
            raise InputError(f"it is not the offer of a map: {error}") from error
        if not 0 < len(offer.files) <= _MAX_FILES or sum(offer.files.values()) > max_bytes:
            raise InputError("the map on offer is empty, or larger than ros.max_map_gb")
        return offer

    def to_text(self) -> str:
        return json.dumps(asdict(self))

    @cached_property
    def chunks(self) -> list[tuple[str, int, int]]:
        """The file, offset and size of each chunk."""
        return [
            (name, offset, min(CHUNK_BYTES, size - offset))
            for name, size in self.files.items()
            for offset in range(0, size, CHUNK_BYTES)
        ]

    def read_chunk(self, index: int) -> Chunk:
        if not 0 <= index < len(self.chunks):
            raise InputError(f"the map has no chunk {index}")
        name, offset, size = self.chunks[index]
        try:
            return Chunk(index, np.fromfile(Path(self.path, name), np.uint8, size, offset=offset))
        except OSError as error:
            raise InputError(f"the map has changed on disk; restart its server: {error}") from error

    def open(self, folder: Path) -> Map:
        """Raise MapError unless the folder holds this very map, whole."""
        if read_manifest(folder)["checksum"] != self.checksum:
            raise MapError(f"{folder} holds another map than the one on offer")
        return load_map(folder)

    def copy_path(self) -> Path:
        """Where a transferred copy is kept, so that a restarted node need not wait for another."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return cache / "gmmloc" / "maps" / self.checksum


class Download:
    """Chunks are taken in order, into a private folder. Only a checked copy is ever shared."""

    def __init__(self, offer: Offer) -> None:
        self.offer, self.wanted = offer, 0
        self._copies = offer.copy_path().parent
        self._copies.mkdir(parents=True, exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(prefix="partial-", dir=self._copies))

    @property
    def complete(self) -> bool:
        return self.wanted == len(self.offer.chunks)

    def add(self, chunk: Chunk) -> bool:
        """Whether this was the chunk wanted next. The others were asked for by other nodes."""
        if chunk.index != self.wanted or self.complete:
            return False
        name, _, size = self.offer.chunks[chunk.index]
        if chunk.data.nbytes != size:
            raise InputError(f"chunk {chunk.index} has {chunk.data.nbytes} bytes, not {size}")
        with (self._folder / name).open("ab") as file:
            file.write(chunk.data.tobytes())
        self.wanted += 1
        return True

    def finish(self) -> Map:
        """Check every file's checksum and keep the copy, or raise MapError."""
        try:
            loaded = self.offer.open(self._folder)
            self._keep()
            return loaded
        finally:
            self.discard()

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _keep(self) -> None:
        """Mapped files stay readable when they are moved or removed."""
        place = self.offer.copy_path()
        try:
            shutil.rmtree(place, ignore_errors=True)
            self._folder.rename(place)
            entries = sorted(self._copies.iterdir(), key=lambda entry: -entry.stat().st_mtime)
        except OSError:
            return  # another node of this host is doing the same
        # Downloads under way are the newest entries, and there is at most one for each stage.
        for stale in entries[_COPIES_KEPT:]:
            shutil.rmtree(stale, ignore_errors=True)
