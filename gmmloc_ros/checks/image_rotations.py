"""How a camera turned between images, from the images alone."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.estimation.two_view import relative_rotation
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import log_rotation

_CORNERS = 200
_MIN_TRACKS = 30
_FLOW_ERROR_PX = 0.5
_WORKING_WIDTH_PX = 480


@dataclass(frozen=True)
class Turn:
    """The mean angular velocity `rate` (3,) of the camera, in its own frame, between two stamps."""

    start_ns: int
    end_ns: int
    rate: Array


def image_rotation(first: Image, second: Image, camera: Camera) -> Array | None:
    """The rotation vector of `first_from_second`, or None if the images do not show it."""
    halvings = max(0, math.ceil(math.log2(camera.width / _WORKING_WIDTH_PX)))
    for _ in range(halvings):
        first, second = cv2.pyrDown(first), cv2.pyrDown(second)
    rays = np.array([camera.unproject(each * 2**halvings) for each in _tracks(first, second)])
    rays = rays[:, (rays[..., 2] > 0.3).all(axis=0)]
    if rays.shape[1] < _MIN_TRACKS:
        return None
    before, after = rays[..., :2] / rays[..., 2:]
    rotation, inliers = relative_rotation(before, after, 0.3 * 2**halvings / camera.focal_px)
    return log_rotation(rotation) if inliers.sum() >= max(_MIN_TRACKS, len(before) / 2) else None


def _tracks(first: Image, second: Image) -> tuple[Array, Array]:
    """Corners (N, 2) of the first image, and where they flow to, if they also flow back."""
    first, second = _levelled(first), _levelled(second)
    corners = cv2.goodFeaturesToTrack(first, _CORNERS, 0.005, 8)
    if corners is None:
        return np.empty((0, 2)), np.empty((0, 2))
    flow = {"winSize": (15, 15), "maxLevel": 3}
    there, found, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, None, **flow)  # type: ignore[call-overload]
    back, _, _ = cv2.calcOpticalFlowPyrLK(second, first, there, None, **flow)  # type: ignore[call-overload]
    error_px = np.linalg.norm((back - corners).reshape(-1, 2), axis=1)
    is_good = (found.ravel() == 1) & (error_px < _FLOW_ERROR_PX)
    return corners.reshape(-1, 2)[is_good], there.reshape(-1, 2)[is_good]


def _levelled(image: Image) -> Image:
    """Of one mean brightness, as optical flow does not allow for a change of exposure."""
    return cv2.convertScaleAbs(image, alpha=110 / max(float(image.mean()), 1.0))
