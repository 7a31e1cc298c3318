"""The frequent messages, read and written as the bytes that DDS carries.

rclpy makes a Python object of every field, which costs many times more. The format is plain CDR:
four bytes that give the byte order, then the fields in their order, each aligned to its own size.
A string or a sequence begins with its length, and a string ends with a zero.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Image, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.images import decode_compressed, decode_raw
from gmmloc_ros.io.trajectories.files import quaternion_xyzw
from gmmloc_ros.messages import ImuSample

_LITTLE_ENDIAN = b"\0\1\0\0"
_BYTE_ORDERS = {b"\0\1": "<", b"\0\0": ">"}
_ORIGIN = len(_LITTLE_ENDIAN)  # from which alignment counts
_IMU_FIELDS = "104x3d72x3d72x"  # the orientation and the three covariances are skipped
_NO_ORIENTATION = (0.0, 0.0, 0.0, 1.0, -1.0, *[0.0] * 8)
_UNKNOWN_COVARIANCE = (0.0,) * 9


class Header(NamedTuple):
    stamp_ns: int
    frame_id: str


class ImuMessage(NamedTuple):
    header: Header
    gyro: Array
    accel: Array


class RawImage(NamedTuple):
    header: Header
    height: int
    width: int
    encoding: str
    is_bigendian: bool
    step: int
    data: memoryview

    def decode(self) -> Image:
        size = self.width, self.height, self.step
        return decode_raw(self.data, self.encoding, *size, self.is_bigendian)


class CompressedImage(NamedTuple):
    header: Header
    format: str
    data: memoryview

    def decode(self) -> Image:
        return decode_compressed(self.data, self.format)


class Edge(NamedTuple):
    """One transform of TF."""

    stamp_ns: int
    parent: str
    child: str
    parent_from_child: Pose


def read_header(data: bytes) -> Header:
    """Of any message that begins with one."""
    return _Reader(data).header()


def read_imu(data: bytes) -> ImuMessage:
    """The most frequent message, so its layout is worked out once for each length of its frame."""
    try:
        seconds, rest_ns, frame, *readings = _imu_layout(data[:2], data[12:16]).unpack_from(data)
    except struct.error as error:
        raise InputError("it is cut off") from error
    header = Header(seconds * 1_000_000_000 + rest_ns, frame[:-1].decode(errors="replace"))
    return ImuMessage(header, np.array(readings[:3]), np.array(readings[3:]))


def read_image(data: bytes) -> RawImage:
    reader = _Reader(data)
    header = reader.header()
    height, width = reader.numbers("II", 4)
    encoding = reader.text()
    (is_bigendian,) = reader.numbers("?", 1)
    (step,) = reader.numbers("I", 4)
    return RawImage(header, height, width, encoding, is_bigendian, step, reader.octets())


def read_compressed_image(data: bytes) -> CompressedImage:
    reader = _Reader(data)
    return CompressedImage(reader.header(), reader.text(), reader.octets())


def write_imu(sample: ImuSample, frame: str) -> bytes:
    """A `sensor_msgs/Imu` with no orientation."""
    writer = _Writer()
    writer.header(sample.stamp_ns, frame)
    writer.doubles(_NO_ORIENTATION)
    for vector in (sample.gyro, sample.accel):
        writer.doubles((*vector.tolist(), *_UNKNOWN_COVARIANCE))
    return bytes(writer)


def write_pose(stamp_ns: int, frame: str, pose: Pose, covariance: Array) -> bytes:
    """A `geometry_msgs/PoseWithCovarianceStamped`."""
    writer = _Writer()
    writer.header(stamp_ns, frame)
    writer.pose(pose)
    writer.array(covariance)
    return bytes(writer)


def write_odometry(edge: Edge, covariance: Array, twist: Array, twist_covariance: Array) -> bytes:
    """A `nav_msgs/Odometry`. `twist` (6,) has the linear part first."""
    writer = _Writer()
    writer.edge(edge)
    for values in (covariance, twist, twist_covariance):
        writer.array(values)
    return bytes(writer)


def write_transforms(edges: Sequence[Edge]) -> bytes:
    """A `tf2_msgs/TFMessage`."""
    writer = _Writer()
    writer.add(struct.pack("<I", len(edges)), 4)
    for edge in edges:
        writer.edge(edge)
    return bytes(writer)


def _byte_order(flag: bytes) -> str:
    if flag not in _BYTE_ORDERS:
        raise InputError("it is not in plain CDR")
    return _BYTE_ORDERS[flag]


@lru_cache(8)
def _imu_layout(order_flag: bytes, frame_length: bytes) -> struct.Struct:
    order = _byte_order(order_flag)
    (length,) = struct.unpack(f"{order}I", frame_length)
    padding = -(12 + length) % 8  # after the stamp, the frame's length and the frame
    return struct.Struct(f"{order}4xiI4x{length}s{padding}x{_IMU_FIELDS}")


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._order, self._at = data, _byte_order(data[:2]), _ORIGIN

    def numbers(self, format: str, alignment: int) -> tuple[Any, ...]:
        start = self._skip(struct.calcsize(self._order + format), alignment)
        return struct.unpack_from(self._order + format, self._data, start)

    def octets(self) -> memoryview:
        (length,) = self.numbers("I", 4)
        start = self._skip(length, 1)
        return memoryview(self._data)[start : start + length]

    def text(self) -> str:
        return str(self.octets()[:-1], "utf-8", "replace")

    def header(self) -> Header:
        seconds, rest_ns = self.numbers("iI", 4)
        return Header(seconds * 1_000_000_000 + rest_ns, self.text())

    def _skip(self, size: int, alignment: int) -> int:
        """Step over a field, and return where it starts."""
        start = self._at + (_ORIGIN - self._at) % alignment
        self._at = start + size
        if self._at > len(self._data):
            raise InputError("it is cut off")
        return start


class _Writer(bytearray):
    def __init__(self) -> None:
        super().__init__(_LITTLE_ENDIAN)

    def add(self, field: bytes, alignment: int) -> None:
        self.extend(bytes((_ORIGIN - len(self)) % alignment) + field)

    def doubles(self, values: Sequence[float]) -> None:
        self.add(struct.pack(f"<{len(values)}d", *values), 8)

    def array(self, values: Array) -> None:
        self.add(values.astype("<f8", copy=False).tobytes(), 8)

    def text(self, text: str) -> None:
        encoded = text.encode() + b"\0"
        self.add(struct.pack("<I", len(encoded)) + encoded, 4)

    def header(self, stamp_ns: int, frame: str) -> None:
        self.add(struct.pack("<iI", *divmod(int(stamp_ns), 1_000_000_000)), 4)
        self.text(frame)

    def pose(self, pose: Pose) -> None:
        self.doubles(pose[:3, 3].tolist() + quaternion_xyzw(pose[:3, :3]).tolist())

    def edge(self, edge: Edge) -> None:
        """A TransformStamped, and the start of an Odometry."""
        self.header(edge.stamp_ns, edge.parent)
        self.text(edge.child)
        self.pose(edge.parent_from_child)
