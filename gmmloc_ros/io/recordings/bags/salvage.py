"""What can still be read of a bag file whose index is missing, as after a crash or a cut-off copy.

`rosbags` needs the index. These scans walk the records up to the first that is not whole.
"""

import sqlite3
import struct
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from rosbags.rosbag1.reader import Header, RecordType, normalize
from rosbags.rosbag2.storage_mcap import decompress
from rosbags.typesys.msg import normalize_msgtype

from gmmloc_ros.io.recordings.bags import unpacking

ROS1_MAGIC = b"#ROSBAG V2.0\n"
MCAP_MAGIC = b"\x89MCAP0\r\n"
SQLITE_MAGIC = b"SQLite format 3\0"

_SCHEMA = 0x03
_CHANNEL = 0x04
_MESSAGE = 0x05
_CHUNK = 0x06
_DATA_END = 0x0F


@dataclass(frozen=True)
class Entry:
    """One message, which `load` reads from the file."""

    topic: str
    message_type: str
    load: Callable[[], bytes]


@dataclass(frozen=True)
class _Chunk:
    """A compressed run of records in a file."""

    path: Path
    start: int
    size: int
    unpack: Callable[[bytes], bytes]


def scan_ros1(path: Path) -> Iterator[Entry]:
    with path.open("rb") as stream:
        stream.seek(len(ROS1_MAGIC))
        yield from _ros1_records(stream, path.stat().st_size, path, {})


def scan_mcap(path: Path) -> Iterator[Entry]:
    with path.open("rb") as stream:
        stream.seek(len(MCAP_MAGIC))
        yield from _mcap_records(stream, path.stat().st_size, path, {}, {})


def scan_sqlite(path: Path) -> Iterator[Entry]:
    with closing(_connect(path)) as database:
        topics = {row[0]: row[1:] for row in database.execute("SELECT id, name, type FROM topics")}
        for row, topic in database.execute("SELECT id, topic_id FROM messages ORDER BY id"):
            yield Entry(topics[topic][0], topics[topic][1], partial(_load_row, path, row))


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)
    database.execute("PRAGMA writable_schema=ON")  # lets SQLite open a file that is too short
    return database


def _load_row(path: Path, row: int) -> bytes:
    with closing(_connect(path)) as database:
        return database.execute("SELECT data FROM messages WHERE id=?", (row,)).fetchone()[0]


def _ros1_records(
    stream: BinaryIO, end: int, source: Path | _Chunk, topics: dict[int, tuple[str, str]]
) -> Iterator[Entry]:
    while stream.tell() < end:
        header = _ros1_header(stream, end)
        kind = header.get_uint8("op")
        (size,) = struct.unpack("<I", stream.read(4))
        start = stream.tell()
        if kind == RecordType.CHUNK and header.get_string("compression") == "none":
            continue  # step inside, so that a part of a chunk is of use
        _require(start + size <= end)
        if kind == RecordType.CHUNK and isinstance(source, Path):
            unpack = partial(unpacking.unpack, header.get_string("compression"))
            chunk = _Chunk(source, start, size, unpack)
            records = _unpacked(chunk)
            yield from _ros1_records(BytesIO(records), len(records), chunk, topics)
        elif kind == RecordType.CONNECTION:
            details = Header.read(BytesIO(struct.pack("<I", size) + stream.read(size)))
            name = normalize_msgtype(details.get_string("type"))
            topics[header.get_uint32("conn")] = normalize(header.get_string("topic")), name
        elif kind == RecordType.MSGDATA:
            yield Entry(*topics[header.get_uint32("conn")], partial(_load, source, start, size))
        stream.seek(start + size)


def _ros1_header(stream: BinaryIO, end: int) -> Header:
    (size,) = struct.unpack("<I", stream.read(4))
    _require(stream.tell() + size <= end)
    stream.seek(-4, 1)
    return Header.read(stream)


def _mcap_records(
    stream: BinaryIO,
    end: int,
    source: Path | _Chunk,
    schemas: dict[int, str],
    topics: dict[int, tuple[str, str]],
) -> Iterator[Entry]:
    while stream.tell() < end:
        kind, size = struct.unpack("<BQ", stream.read(9))
        start = stream.tell()
        if kind == _DATA_END:
            return
        if kind == _CHUNK and isinstance(source, Path):
            full_size, checksum = struct.unpack("<16xQI", stream.read(28))
            compression = _mcap_text(stream, end)
            (packed_size,) = struct.unpack("<Q", stream.read(8))
            if not compression:
                continue  # step inside, so that a part of a chunk is of use
            _require(stream.tell() + packed_size <= end)
            unpack = partial(decompress, compression=compression, size=full_size, crc=checksum)
            chunk = _Chunk(source, stream.tell(), packed_size, unpack)
            records = _unpacked(chunk)
            yield from _mcap_records(BytesIO(records), len(records), chunk, schemas, topics)
        _require(start + size <= end)
        if kind == _SCHEMA:
            (schema,) = struct.unpack("<H", stream.read(2))
            schemas[schema] = _mcap_text(stream, end)
        elif kind == _CHANNEL:
            channel, schema = struct.unpack("<HH", stream.read(4))
            topics[channel] = _mcap_text(stream, end), schemas.get(schema, "")
        elif kind == _MESSAGE:
            _require(size >= 22)
            (channel,) = struct.unpack("<H", stream.read(2))
            yield Entry(*topics[channel], partial(_load, source, start + 22, size - 22))
        stream.seek(start + size)


def _mcap_text(stream: BinaryIO, end: int) -> str:
    (size,) = struct.unpack("<I", stream.read(4))
    _require(stream.tell() + size <= end)
    return stream.read(size).decode()


def _require(is_whole: bool) -> None:
    if not is_whole:
        raise EOFError("a record runs past the end")


def _load(source: Path | _Chunk, start: int, size: int) -> bytes:
    if isinstance(source, _Chunk):
        return _unpacked(source)[start : start + size]
    with source.open("rb") as stream:
        stream.seek(start)
        return stream.read(size)


def _unpacked(chunk: _Chunk) -> bytes:
    return _unpacked_version(chunk, chunk.path.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _unpacked_version(chunk: _Chunk, modified_ns: int) -> bytes:
    return chunk.unpack(_load(chunk.path, chunk.start, chunk.size))
