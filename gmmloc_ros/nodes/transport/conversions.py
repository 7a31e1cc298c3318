"""Arrays as standard messages and back, with no help from cv_bridge, tf2_ros or sensor_msgs_py."""

import math
from array import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import Image as ImageMessage
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.trajectories.files import poses_from, quaternion_xyzw

_UNIT_TOLERANCE = 0.02


def nanoseconds(stamp: Time) -> int:
    return int(stamp.sec * 1_000_000_000 + stamp.nanosec)


def ros_time(stamp_ns: int) -> Time:
    seconds, rest = divmod(int(stamp_ns), 1_000_000_000)
    return Time(sec=seconds, nanosec=rest)


def header(stamp_ns: int, frame: str) -> Header:
    return Header(stamp=ros_time(stamp_ns), frame_id=frame)


def octets(data: Any) -> array:
    """A contiguous buffer as the one type that rclpy takes without looking at every byte."""
    result = array("B")
    result.frombytes(data)
    return result


def read_pose(position: Any, orientation: Any) -> Pose:
    """From a Point or a Vector3, and a Quaternion."""
    xyz = position.x, position.y, position.z
    xyzw = orientation.x, orientation.y, orientation.z, orientation.w
    if not (math.isfinite(sum(xyz)) and abs(math.hypot(*xyzw) - 1) < _UNIT_TOLERANCE):
        raise InputError("a pose needs a finite position and a unit quaternion")
    return poses_from(np.array([xyz]), np.array([xyzw]))[0]


def write_vector(values: Array, target: Any) -> None:
    target.x, target.y, target.z = values.tolist()


def write_pose(pose: Pose, position: Any, orientation: Any) -> None:
    write_vector(pose[:3, 3], position)
    xyzw = quaternion_xyzw(pose[:3, :3]).tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = xyzw


def transform_message(
    stamp_ns: int, parent: str, child: str, parent_from_child: Pose
) -> TransformStamped:
    message = TransformStamped(header=header(stamp_ns, parent), child_frame_id=child)
    write_pose(parent_from_child, message.transform.translation, message.transform.rotation)
    return message


def cloud_message(stamp_ns: int, frame: str, points: Array) -> PointCloud2:
    """Points (N, 3), as the float32 x, y and z that RViz reads."""
    fields = [
        PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32, count=1)
        for index, name in enumerate("xyz")
    ]
    return PointCloud2(
        header=header(stamp_ns, frame),
        height=1,
        width=len(points),
        fields=fields,
        point_step=12,
        row_step=12 * len(points),
        data=octets(points.astype("<f4").tobytes()),
        is_dense=True,
    )


def image_message(stamp_ns: int, frame: str, image: Array) -> ImageMessage:
    """From uint8 (height, width) or (height, width, 3)."""
    return ImageMessage(
        header=header(stamp_ns, frame),
        height=image.shape[0],
        width=image.shape[1],
        encoding="mono8" if image.ndim == 2 else "rgb8",
        step=image[0].size,
        data=octets(image.tobytes()),
    )
