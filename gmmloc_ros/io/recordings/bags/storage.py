"""The serialized messages of a bag, whatever stores them."""

import logging
import re
import shutil
import struct
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.bags import ROS2_FILES, salvage, unpacking
from gmmloc_ros.io.recordings.bags.unpacking import UnpackingLimitError
from gmmloc_ros.io.text.encodings import open_binary, quoted
from gmmloc_ros.messages import ImuSample

log = logging.getLogger(__name__)

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
IMU = "sensor_msgs/msg/Imu"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
TF = "tf2_msgs/msg/TFMessage"
PX4_IMU = "px4_msgs/msg/SensorCombined"

_SCANS = {
    salvage.ROS1_MAGIC: salvage.scan_ros1,
    salvage.MCAP_MAGIC: salvage.scan_mcap,
    salvage.SQLITE_MAGIC: salvage.scan_sqlite,
}
_PROBES = 5
_PX4_NO_ACCELEROMETER = 2**31 - 1

unpacking.limit_rosbags()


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
        self._parts = [_open_part(self._unpacked(part)) for part in _parts_of(path)]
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
            except UnpackingLimitError as error:
                raise UnpackingLimitError(f"{self.path}: {error}") from error
            except Exception as error:
                log.warning("%s is damaged, and is read no further: %s", part.path, quoted(error))

    def decode(self, topic: str, data: bytes) -> Any:
        """A message of the topic's type, but an `ImuSample` for PX4's."""
        decode = self._store.deserialize_ros1 if self._is_ros1 else self._store.deserialize_cdr
        try:
            if data[:4] == unpacking.ZSTD_MAGIC and not self._is_ros1:  # rosbag2's `message` mode
                data = unpacking.unpack("zstd", data)
            if self.types[topic] == PX4_IMU:
                return _px4_sample(data)
            return decode(data, self.types[topic])
        except UnpackingLimitError as error:
            raise UnpackingLimitError(f"{self.path}, {topic}: {error}") from error
        except Exception as error:
            raise InputError(f"a message on {topic} is malformed") from error

    def first_messages(self, topic: str, count: int = _PROBES) -> Iterator[Any]:
        """Those of a topic's first messages that are well formed."""
        for record in islice(self.records([topic]), count):
            try:
                yield self.decode(topic, record.data)
            except UnpackingLimitError:
                raise
            except InputError:
                continue

    def _unpacked(self, part: Path) -> Path:
        """A file of rosbag2's `file` mode, unpacked for as long as the bag is in use."""
        if part.suffix != ".zstd":
            return part
        scratch = Path(mkdtemp(prefix="gmmloc-bag-"))
        weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        unpacking.unpack_file(part, scratch / part.stem)
        return scratch / part.stem


def header_stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def _px4_sample(data: bytes) -> ImuSample:
    """The fields that every version begins with. Those after them have changed often."""
    order = "<" if data[1] & 1 else ">"
    (stamp_us,) = struct.unpack_from(f"{order}Q", data, 4)
    gyro = struct.unpack_from(f"{order}3f", data, 12)
    delay_us, *accel = struct.unpack_from(f"{order}i3f", data, 28)
    if stamp_us >= 2**52 or delay_us == _PX4_NO_ACCELEROMETER:
        raise ValueError("it is marked as invalid")
    return ImuSample(stamp_us * 1000, np.array(gyro), np.array(accel))


class _Indexed:
    """A file that `rosbags` reads."""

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
        except UnpackingLimitError as error:
            raise UnpackingLimitError(f"{path}: {error}") from error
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
    if not path.is_dir():
        return [path]
    files = [file for file in path.iterdir() if file.name.endswith(ROS2_FILES)]
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(12), file.name))


def _open_part(path: Path) -> _Indexed | _Scanned:
    magic = _magic(path)
    try:
        reader: Any = (rosbag1.Reader if magic == salvage.ROS1_MAGIC else rosbag2.Reader)(path)
        indexed = _Indexed(path, reader)
    except Exception as error:
        if not magic and path.stat().st_size >= 16:
            raise InputError(f"{path} is not a ROS 1 bag, a sqlite3 bag or an MCAP file") from error
        scanned = _Scanned(path, _SCANS[magic](path) if magic else iter(()))
        log.warning("%s is cut off or has no index; %d messages were found", path, len(scanned))
        return scanned
    if magic == salvage.MCAP_MAGIC and not reader.storage.chunks:
        return _Scanned(path, salvage.scan_mcap(path))  # whole, but with no index to reload by
    return indexed
