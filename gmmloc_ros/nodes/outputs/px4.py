"""Odometry as PX4 takes it over uXRCE-DDS: forward, right and down, in float32."""

from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.io.trajectories.files import quaternion_xyzw

TOPIC = "/fmu/in/vehicle_visual_odometry"
# MAVROS' axes, so that a vehicle's local positions are the same by either link.
_LOCAL_FROM_ODOM = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
_FRD_FROM_BASE = np.diag([1.0, -1.0, -1.0])
_POSE_FRAME_FRD, _VELOCITY_FRAME_BODY_FRD = 2, 3


def vehicle_odometry_fields(
    odom_from_base: Pose, covariance: Array, twist: Array, twist_covariance: Array
) -> dict[str, Any]:
    """The geometry of a `px4_msgs/VehicleOdometry`, from that of a `nav_msgs/Odometry`.

    The frame is FRD and not NED, since its heading is not north. ROS gives the attitude's
    covariance about the parent's axes, and PX4 wants it about the body's.
    """
    frd_from_odom = _FRD_FROM_BASE @ odom_from_base[:3, :3].T
    x, y, z, w = quaternion_xyzw(_LOCAL_FROM_ODOM @ frd_from_odom.T)
    vectors = {
        "position": _LOCAL_FROM_ODOM @ odom_from_base[:3, 3],
        "q": [w, x, y, z],
        "velocity": _FRD_FROM_BASE @ twist[:3],
        "angular_velocity": _FRD_FROM_BASE @ twist[3:],
        "position_variance": _variances(_LOCAL_FROM_ODOM, covariance[:3, :3]),
        "orientation_variance": _variances(frd_from_odom, covariance[3:, 3:]),
        "velocity_variance": _variances(_FRD_FROM_BASE, twist_covariance[:3, :3]),
    }
    frames = {"pose_frame": _POSE_FRAME_FRD, "velocity_frame": _VELOCITY_FRAME_BODY_FRD}
    return frames | {name: np.array(vector, np.float32) for name, vector in vectors.items()}


def _variances(rotation: Array, covariance: Array) -> Array:
    return np.diag(rotation @ covariance @ rotation.T)
