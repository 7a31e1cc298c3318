"""Following corners until they and the IMU tell how the vehicle moves."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.localization import ImuSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import levelling
from gmmloc_ros.tracker.imu_model import ImuModel
from gmmloc_ros.tracker.initializer.alignment import Alignment, align
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.flow import follow_finely
from gmmloc_ros.tracker.vision.new_landmarks import free_corners

_CORNERS, _LEAST_CORNERS, _ENOUGH_CORNERS = 100, 15, 35
_REST_S, _REST_PX, _MOVING_SHARE = 0.3, 1.0, 0.15
_FIRST_TRY_S, _RETRY_S, _LONGEST_S = 1.0, 0.5, 2.0
_IMAGES = 7
_LEAST_PARALLAX_PX, _LARGEST_ERROR_PX = 3.0, 2.0
_MODEL_ERROR = 2.0  # the alignment takes the IMU and the lens for perfect
_REST_SIGMAS = np.repeat([0.03, 0.0, 0.05, 0.15, 0.01], [2, 1, 3, 3, 3])
_HOVER_SIGMAS = np.repeat([0.05, 0.0, 0.15, 0.15, 0.01], [2, 1, 3, 3, 3])
_FLOOR_SIGMAS = np.repeat([0.005, 0.0, 0.02, 0.0, 0.003], [2, 1, 3, 3, 3])


class Start(NamedTuple):
    """`covariance` (12, 12) is as an `Alignment`'s."""

    attitude: Array
    velocity: Array
    bias: Array
    covariance: Array


class Initializer:
    def __init__(self, imu: ImuModel, settings: ImuSettings) -> None:
        self._imu, self._settings = imu, settings
        self._last: Capture | None = None
        self._stamps_ns: list[int] = []
        self._tracks, self._tried_s = np.empty((0, 0, 2)), 0.0

    def clear(self) -> None:
        self._last = None

    def add(self, capture: Capture, camera: Camera, shift_ns: int) -> Start | None:
        """The state at this image, once that can be told."""
        self._follow(capture, camera, capture.stamp_ns + shift_ns)
        span_s, count = (self._stamps_ns[-1] - self._stamps_ns[0]) / 1e9, self._tracks.shape[1]
        if count < _LEAST_CORNERS or span_s < _REST_S:
            return None
        moved = np.linalg.norm(self._tracks - self._tracks[0], axis=2).max(axis=0) > _REST_PX
        if np.count_nonzero(moved) <= _MOVING_SHARE * count:
            return self._at_rest()
        last_chance = span_s >= _LONGEST_S or count < _ENOUGH_CORNERS
        if not last_chance and span_s < max(_FIRST_TRY_S, self._tried_s + _RETRY_S):
            return None
        self._tried_s = span_s
        start = self._in_motion(camera, moved, last_chance)
        if last_chance:
            self.clear()
        return start

    def _follow(self, capture: Capture, camera: Camera, stamp_ns: int) -> None:
        last, self._last = self._last, capture
        if (
            last is not None
            and self._imu.samples.between(self._stamps_ns[-1], stamp_ns) is not None
        ):
            pixels, kept = follow_finely(last.pyramids[0], capture.pyramids[0], self._tracks[-1])
            kept &= camera.contains(pixels) & np.isfinite(camera.unproject(pixels)[:, 0])
            self._tracks = np.concatenate([self._tracks, pixels[None]])[:, kept]
            self._stamps_ns.append(stamp_ns)
            if self._tracks.shape[1] >= _LEAST_CORNERS:
                return
        spacing = np.sqrt(camera.width * camera.height / _CORNERS) / 2
        corners = free_corners(capture.pyramids[0], camera, np.empty((0, 2)), _CORNERS, spacing)
        self._tracks, self._stamps_ns, self._tried_s = corners[None], [stamp_ns], 0.0

    def _at_rest(self) -> Start | None:
        first, last = self._stamps_ns[0], self._stamps_ns[-1]
        mean = self._imu.samples.mean((first + last) // 2, (last - first) // 2)
        if mean is None:
            return None
        attitude = levelling(mean[3:] / np.linalg.norm(mean[3:]))
        return Start(attitude, np.zeros(3), np.r_[0, 0, 0, mean[:3]], np.diag(_REST_SIGMAS**2))

    def _in_motion(self, camera: Camera, moved: Array, last_chance: bool) -> Start | None:
        found = self._aligned(camera, moved)
        if found is None or found.error_rad * camera.focal_px > _LARGEST_ERROR_PX:
            return None
        if found.parallax_rad * camera.focal_px < _LEAST_PARALLAX_PX:  # it turns on the spot
            up = self._imu.felt_up(self._stamps_ns[-1])
            if up is None:
                return None
            bias = np.r_[0, 0, 0, found.bias[3:]]
            return Start(levelling(up), np.zeros(3), bias, np.diag(_HOVER_SIGMAS**2))
        inflation = np.repeat([_MODEL_ERROR, _MODEL_ERROR, 1.0, _MODEL_ERROR], 3)
        covariance = found.covariance * np.outer(inflation, inflation) + np.diag(_FLOOR_SIGMAS**2)
        if last_chance or np.trace(covariance[3:6, 3:6]) < 3 * self._settings.converged_velocity**2:
            return Start(found.attitude, found.velocity, found.bias, covariance)
        return None

    def _aligned(self, camera: Camera, moved: Array) -> Alignment | None:
        images = np.unique(np.linspace(0, len(self._stamps_ns) - 1, _IMAGES).round().astype(int))
        spans = pairwise(self._stamps_ns[image] for image in images)
        legs = [rows for span in spans if (rows := self._imu.samples.between(*span)) is not None]
        if len(legs) < len(images) - 1:
            return None
        # A corner that stays put while most others move is part of the vehicle.
        pixels = self._tracks[images][:, moved if moved.mean() > 0.5 else slice(None)]
        bearings = camera.unproject(pixels.reshape(-1, 2)).reshape(len(images), -1, 3)
        mount, gravity = camera.body_from_camera, self._settings.gravity
        return align(bearings, legs, mount, self._imu.integrator, gravity)
