"""Odometry as PX4 takes it over uXRCE-DDS: forward, right and down, in float32."""

import time
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import DependencyError
from gmmloc_ros.io.trajectories.files import quaternion_xyzw
from gmmloc_ros.messages import Health, Odometry
from gmmloc_ros.nodes.outputs.odometry import BaseOdometry

TOPIC = "/fmu/in/vehicle_visual_odometry"
# MAVROS' axes, so that a vehicle's local positions are the same by either link.
_LOCAL_FROM_ODOM = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
_FRD_FROM_BASE = np.diag([1.0, -1.0, -1.0])
_POSE_FRAME_FRD, _VELOCITY_FRAME_BODY_FRD = 2, 3
_QUALITY_IN_MAP, _QUALITY_BY_VISION, _QUALITY_BLIND = 100, 70, 20


class Px4Output:
    """The agent's link turns both stamps into PX4's own time, so they are sent as ROS has them."""

    def __init__(self, node: Any) -> None:
        try:
            from px4_msgs.msg import VehicleOdometry
        except ImportError as error:
            raise DependencyError("ros.px4 needs px4_msgs, of your PX4's release") from error
        self._kind, self._publisher = (
            VehicleOdometry,
            node.create_publisher(VehicleOdometry, TOPIC, 10),
        )
        self._resets = int(time.time())  # so that a restarted tracker does not repeat the count

    def note_reset(self) -> None:
        self._resets += 1

    def publish(self, odometry: Odometry, base: BaseOdometry) -> None:
        quality = _QUALITY_BY_VISION if odometry.map_from_odom is None else _QUALITY_IN_MAP
        message = self._kind(
            timestamp=odometry.stamp_ns // 1000,
            timestamp_sample=odometry.stamp_ns // 1000,
            reset_counter=self._resets % 256,
            quality=quality if odometry.health is Health.GOOD else _QUALITY_BLIND,
            **vehicle_odometry_fields(base),
        )
        self._publisher.publish(message)


def vehicle_odometry_fields(base: BaseOdometry) -> dict[str, Any]:
    """The geometry of a `px4_msgs/VehicleOdometry`, from that of a `nav_msgs/Odometry`.

    The frame is FRD and not NED, since its heading is not north. ROS gives the attitude's
    covariance about the parent's axes, and PX4 wants it about the body's.
    """
    frd_from_odom = _FRD_FROM_BASE @ base.odom_from_base[:3, :3].T
    x, y, z, w = quaternion_xyzw(_LOCAL_FROM_ODOM @ frd_from_odom.T)
    vectors = {
        "position": _LOCAL_FROM_ODOM @ base.odom_from_base[:3, 3],
        "q": [w, x, y, z],
        "velocity": _FRD_FROM_BASE @ base.twist[:3],
        "angular_velocity": _FRD_FROM_BASE @ base.twist[3:],
        "position_variance": _variances(_LOCAL_FROM_ODOM, base.covariance[:3, :3]),
        "orientation_variance": _variances(frd_from_odom, base.covariance[3:, 3:]),
        "velocity_variance": _variances(_FRD_FROM_BASE, base.twist_covariance[:3, :3]),
    }
    frames = {"pose_frame": _POSE_FRAME_FRD, "velocity_frame": _VELOCITY_FRAME_BODY_FRD}
    return frames | {name: np.array(vector, np.float32) for name, vector in vectors.items()}


def _variances(rotation: Array, covariance: Array) -> Array:
    return np.diag(rotation @ covariance @ rotation.T)
