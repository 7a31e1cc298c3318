"""The serialized messages of a bag, whatever stores them."""

import logging
import re
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.bags import salvage
from gmmloc_ros.io.text.encodings import open_binary, quoted
from gmmloc_ros.io.text.yaml import read_yaml

log = logging.getLogger(__name__)

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
IMU, CAMERA_INFO, TF = "sensor_msgs/msg/Imu", "sensor_msgs/msg/CameraInfo", "tf2_msgs/msg/TFMessage"

_SCANS = {
    salvage.ROS1_MAGIC: salvage.scan_ros1,
    salvage.MCAP_MAGIC: salvage.scan_mcap,
    salvage.SQLITE_MAGIC: salvage.scan_sqlite,
}
_PROBES = 5


@dataclass(frozen=True)
class Record:
    """One serialized message. `reload` reads its `data` again, so that it need not be kept."""

    topic: str
    data: bytes
    reload: Callable[[], bytes]


class Bag:
    """A bag's `types` and `counts` by topic, and its messages.

    Messages are decoded by the standard definitions: a bag's own are never turned into code.
    `rosbags` raises all kinds of errors on damaged data, hence the broad handlers.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_ros1 = path.is_file() and _magic(path) == salvage.ROS1_MAGIC
        self._parts = [_open_part(part) for part in _parts_of(path)]
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        for part in self._parts:
            for topic, message_type, count in part.contents():
                if count:
                    self.types[topic] = message_type
                    self.counts[topic] += count
        if not self.types:
            raise InputError(f"{path} has no message that can be read: it is empty or cut off")
        self._store = get_typestore(Stores.ROS1_NOETIC if self._is_ros1 else Stores.ROS2_HUMBLE)
        if TF not in self._store.types:
            definition = "geometry_msgs/TransformStamped[] transforms"
            self._store.register(get_types_from_msg(definition, TF))

    def topics_of(self, *message_types: str) -> list[str]:
        return sorted(topic for topic, kind in self.types.items() if kind in message_types)

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """The messages of some topics in the order of recording, up to any damage."""
        for part in self._parts:
            try:
                yield from part.records(topics)
            except Exception as error:
                log.warning("%s is damaged, and is read no further: %s", part.path, quoted(error))

    def decode(self, topic: str, data: bytes) -> Any:
        decode = self._store.deserialize_ros1 if self._is_ros1 else self._store.deserialize_cdr
        try:
            return decode(data, self.types[topic])
        except Exception as error:
            raise InputError(f"a message on {topic} is malformed") from error

    def first_messages(self, topic: str, count: int = _PROBES) -> Iterator[Any]:
        """Those of a topic's first messages that are well formed."""
        for record in islice(self.records([topic]), count):
            try:
                yield self.decode(topic, record.data)
            except InputError:
                continue


class _Indexed:
    """A file, or a folder of compressed files, that `rosbags` reads."""

    def __init__(self, path: Path, reader: Any) -> None:
        self.path, self._reader = path, reader
        reader.open()
        weakref.finalize(self, reader.close)

    def contents(self) -> Iterator[tuple[str, str, int]]:
        return ((each.topic, each.msgtype, each.msgcount) for each in self._reader.connections)

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        latest: dict[str, tuple[int, int]] = {}
        for connection, time_ns, data in self._messages(topics):
            topic = connection.topic
            last_ns, ties = latest.get(topic, (None, 0))
            latest[topic] = time_ns, ties + 1 if last_ns == time_ns else 0
            yield Record(topic, data, partial(self._reload, topic, *latest[topic]))

    def _messages(self, topics: Collection[str], **span: int) -> Iterator[tuple[Any, int, bytes]]:
        connections = [each for each in self._reader.connections if each.topic in topics]
        return self._reader.messages(connections, **span) if connections else iter(())

    def _reload(self, topic: str, time_ns: int, ties: int) -> bytes:
        try:
            messages = self._messages([topic], start=time_ns, stop=time_ns + 1)
            return next(islice(messages, ties, None))[2]
        except Exception as error:
            raise InputError(f"a message on {topic} cannot be read again") from error


class _Scanned:
    """A file with no usable index."""

    def __init__(self, path: Path, scan: Iterator[salvage.Entry]) -> None:
        self.path = path
        self._entries: list[salvage.Entry] = []
        try:
            self._entries.extend(scan)
        except Exception as error:
            log.debug("the scan of %s ended at: %s", path, error)

    def __len__(self) -> int:
        return len(self._entries)

    def contents(self) -> Iterator[tuple[str, str, int]]:
        return ((entry.topic, entry.message_type, 1) for entry in self._entries)

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        for entry in self._entries:
            if entry.topic in topics:
                yield Record(entry.topic, entry.load(), entry.load)


def _magic(path: Path) -> bytes:
    with open_binary(path) as stream:
        start = stream.read(16)
    return next((magic for magic in _SCANS if start.startswith(magic)), b"")


def _parts_of(path: Path) -> list[Path]:
    """A folder's files in order. Its `metadata.yaml` is missing after a crash, so is not needed."""
    if path.is_file() or _is_compressed(path):
        return [path]
    files = [file for file in path.iterdir() if file.suffix in (".db3", ".mcap")]
    if not files:
        raise InputError(f"{path} has compressed files, but no metadata.yaml that says so")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(12), file.name))


def _is_compressed(folder: Path) -> bool:
    file = folder / "metadata.yaml"
    metadata = read_yaml(file) if file.is_file() else None
    details = metadata.get("rosbag2_bagfile_information") if isinstance(metadata, dict) else None
    mode = details.get("compression_mode") if isinstance(details, dict) else None
    return str(mode).lower() in ("file", "message")


def _open_part(path: Path) -> _Indexed | _Scanned:
    magic = _magic(path) if path.is_file() else b""
    try:
        reader: Any = (rosbag1.Reader if magic == salvage.ROS1_MAGIC else rosbag2.Reader)(path)
        indexed = _Indexed(path, reader)
    except Exception as error:
        if not magic and path.is_file() and path.stat().st_size >= 16:
            raise InputError(f"{path} is not a ROS 1 bag, a sqlite3 bag or an MCAP file") from error
        if path.is_dir():
            raise InputError(f"cannot read the compressed bag {path}: {quoted(error)}") from error
        scanned = _Scanned(path, _SCANS[magic](path) if magic else iter(()))
        log.warning("%s is cut off or has no index; %d messages were found", path, len(scanned))
        return scanned
    if magic == salvage.MCAP_MAGIC and not reader.storage.chunks:
        return _Scanned(path, salvage.scan_mcap(path))  # whole, but with no index to reload by
    return indexed
