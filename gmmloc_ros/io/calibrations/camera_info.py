"""Cameras from `sensor_msgs/CameraInfo` messages, live or in a bag."""

import re
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.io.calibrations.cameras import camera_from_info

_RECTIFIED_TOPIC = re.compile(r"(^|[/_])rect(ified)?($|[/_])")


def is_calibrated(info: Any) -> bool:
    """A driver with no calibration sends all zeros."""
    return bool(_matrix(info, "k").any())


def camera_of(info: Any, image_topic: str, body_from_camera: Pose) -> Camera:
    """The camera of this topic's images. K and D describe raw ones, P and R rectified ones."""
    k, d, model = _matrix(info, "k"), _matrix(info, "d"), info.distortion_model
    projection = _matrix(info, "p").reshape(3, 4)
    if _RECTIFIED_TOPIC.search(image_topic) and projection.any():
        k, d, model = projection[:, :3], np.empty(0), "plumb_bob"
        body_from_camera = body_from_camera @ _camera_from_rectified(info)
    return camera_from_info(info.width, info.height, k, d, model, body_from_camera)


def stereo_pose(first: Any, second: Any, by_tf: Pose | None) -> Pose | None:
    """First from second, by TF or by the projection matrices.

    The matrices serve a pair that shares one frame. They also win if they hold rectifying
    rotations, which come from a stereo calibration, where TF may come from a drawing. TF then only
    says on which side the second camera is: depthai-ros puts the baseline in the left camera's P.
    """
    by_info = _by_projections(first, second)
    if by_tf is None or not by_tf[:3, 3].any():
        return by_info
    if by_info is None or all(_is_unturned(info) for info in (first, second)):
        return by_tf
    by_info[:3, 3] *= np.copysign(1, by_info[:3, 3] @ by_tf[:3, 3])
    return by_info


def _is_unturned(info: Any) -> bool:
    return np.allclose(_camera_from_rectified(info), np.eye(4), atol=1e-7)


def _by_projections(first: Any, second: Any) -> Pose | None:
    projections = _matrix(first, "p"), _matrix(second, "p")
    if not all(np.isfinite(p).all() and p[0] > 0 for p in projections):
        return None
    first_x, second_x = (-p[3] / p[0] for p in projections)
    if first_x == second_x:
        return None
    baseline = make_pose(np.eye(3), np.array([second_x - first_x, 0.0, 0.0]))
    return _camera_from_rectified(first) @ baseline @ invert(_camera_from_rectified(second))


def _matrix(info: Any, name: str) -> Array:
    """ROS 1 writes these fields in capitals."""
    return np.array(getattr(info, name if hasattr(info, name) else name.upper()), float)


def _camera_from_rectified(info: Any) -> Pose:
    rotation = _matrix(info, "r").reshape(3, 3)
    if not rotation.any():  # drivers of a single camera may leave it unset
        return np.eye(4)
    if not (
        np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3) and np.linalg.det(rotation) > 0
    ):
        raise InputError("R in the CameraInfo is not a rotation")
    return make_pose(rotation.T, np.zeros(3))
