"""Cameras from `sensor_msgs/CameraInfo` messages, live or in a bag."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.io.calibrations.cameras import camera_from_info

_RECTIFIED_TOPIC = re.compile(r"(^|[/_])rect(ified)?($|[/_])")


@dataclass(frozen=True)
class CameraInfo:
    """The fields of the message, for one that was read from a file."""

    width: float
    height: float
    distortion_model: str
    k: Array
    d: Array
    r: Array
    p: Array
    binning_x: float = 0
    binning_y: float = 0
    roi: Any = None


def is_rectified(image_topic: str) -> bool:
    return bool(_RECTIFIED_TOPIC.search(image_topic))


def is_calibrated(info: Any) -> bool:
    """A driver with no calibration sends all zeros."""
    return bool(_matrix(info, "k").any())


def camera_of(
    info: Any, image_topic: str, body_from_camera: Pose, image_size: tuple[int, int] | None = None
) -> Camera:
    """The camera of this topic's images. K and D describe raw ones, P and R rectified ones.

    They are of the whole sensor, so binning and a region are applied, unless the images' width and
    height show that the driver has done that.
    """
    k = _matrix(info, "k")
    d = _matrix(info, "d")
    model = info.distortion_model
    projection = _matrix(info, "p").reshape(3, 4)
    if is_rectified(image_topic) and projection.any():
        k, d, model = projection[:, :3], np.empty(0), "plumb_bob"
        body_from_camera = body_from_camera @ _camera_from_rectified(info)
    camera = camera_from_info(info.width, info.height, k, d, model, body_from_camera)
    return camera if image_size == (camera.width, camera.height) else _as_read_out(camera, info)


def cameras_of(infos: Sequence[Any]) -> tuple[tuple[Camera, ...], tuple[Camera, ...]]:
    """One camera or a pair in the first's frame: of raw images, and of rectified ones if given."""
    poses = [np.eye(4)]
    for info in infos[1:]:
        if (pose := stereo_pose(infos[0], info, None)) is None:
            raise InputError("the projection matrices of the two cameras hold no baseline")
        poses.append(pose)
    placed = list(zip(infos, poses, strict=True))
    raw = tuple(camera_of(info, "image_raw", pose) for info, pose in placed)
    if not all(_matrix(info, "p").any() for info in infos):
        return raw, ()
    return raw, tuple(camera_of(info, "image_rect", pose) for info, pose in placed)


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


def _as_read_out(camera: Camera, info: Any) -> Camera:
    region = getattr(info, "roi", None)
    corner = np.zeros(2)
    size = np.array([camera.width, camera.height])
    if region is not None and region.width and region.height:
        corner = np.array([region.x_offset, region.y_offset])
        size = np.array([region.width, region.height])
    binning = np.maximum([getattr(info, "binning_x", 0), getattr(info, "binning_y", 0)], 1)
    focal = camera.intrinsics[:2] / binning
    centre = (camera.intrinsics[2:] - corner - (binning - 1) / 2) / binning  # a bin's middle
    width, height = map(int, size // binning)
    return replace(
        camera, width=width, height=height, intrinsics=(*focal.tolist(), *centre.tolist())
    )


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
