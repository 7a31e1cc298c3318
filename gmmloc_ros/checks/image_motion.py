"""How a camera moved over a run of images, from the images alone."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.estimation.two_view import relative_rotation
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import log_rotation
from gmmloc_ros.mapping.overlay import Overlay
from gmmloc_ros.messages import Frame

_CORNERS = 200
_MIN_TRACKS = 30
_FLOW_ERROR_PX = 0.5
_WORKING_WIDTH_PX = 480
_MAX_STEP_NS = 250_000_000
_MAX_TRACK_NS = 2_000_000_000
_MIN_TRACK_IMAGES = 4


@dataclass(frozen=True)
class CameraRate:
    """The mean angular velocity `rate` (3,) of the camera, in its own frame, between two stamps."""

    start_ns: int
    end_ns: int
    rate: Array


@dataclass(frozen=True)
class CornerTracks:
    """The `pixels` (T, N, 2) of N corners that were followed through the images at `stamps_ns`."""

    stamps_ns: list[int]
    pixels: Array


class MotionMeter:
    """Gathers `rates` and `tracks` from runs of images, and ignores what is fixed to the camera."""

    def __init__(self, camera: Camera, overlay: Overlay | None) -> None:
        self.rates: list[CameraRate] = []
        self.tracks: list[CornerTracks] = []
        self._camera, self._overlay = camera, overlay
        self._scale = 2 ** max(0, math.ceil(math.log2(camera.width / _WORKING_WIDTH_PX)))

    def add_run(self, frames: Iterable[Frame]) -> None:
        """Consecutive frames. One that repeats the image before it says nothing of the motion."""
        before = np.empty(0)
        before_ns = 0
        running = None
        for frame in frames:
            image = self._prepared(frame.images[0])
            is_next = before.size and 0 < frame.stamp_ns - before_ns <= _MAX_STEP_NS
            if is_next and not np.array_equal(before, image):
                corners = self._corners(before)
                followed = self._follow(before, image, corners)
                self._add_rate(before_ns, frame.stamp_ns, corners, followed)
                if running is not None:
                    followed_on = self._follow(before, image, running.pixels[-1])
                    running = self._extended(running, frame.stamp_ns, followed_on)
                if running is None:
                    start = CornerTracks([before_ns], corners[None])
                    running = self._extended(start, frame.stamp_ns, followed)
            else:
                self._finish(running)
                running = None
            before, before_ns = image, frame.stamp_ns
        self._finish(running)

    def _prepared(self, image: Image) -> Image:
        """Small, and of one mean brightness, as optical flow allows for no change of exposure."""
        image = self._overlay.removed_from(image) if self._overlay else image
        for _ in range(self._scale.bit_length() - 1):
            image = cv2.pyrDown(image)
        return cv2.convertScaleAbs(image, alpha=110 / max(float(image.mean()), 1.0))

    def _corners(self, image: Image) -> Array:
        """Pixels (N, 2) at the camera's own size."""
        found = cv2.goodFeaturesToTrack(image, _CORNERS, 0.005, 8)
        corners = np.empty((0, 2)) if found is None else found.reshape(-1, 2) * float(self._scale)
        return corners[self._overlay.clear_of(corners)] if self._overlay else corners

    def _follow(self, first: Image, second: Image, pixels: Array) -> Array:
        """Where pixels (N, 2) flow to; NaN unless they also flow back."""
        if not len(pixels):
            return pixels
        start = (pixels / self._scale).astype(np.float32)
        flow = {"winSize": (15, 15), "maxLevel": 3}
        there, found, _ = cv2.calcOpticalFlowPyrLK(first, second, start, None, **flow)  # type: ignore[call-overload]
        back, _, _ = cv2.calcOpticalFlowPyrLK(second, first, there, None, **flow)  # type: ignore[call-overload]
        is_good = (found.ravel() == 1) & (np.linalg.norm(back - start, axis=1) < _FLOW_ERROR_PX)
        there = np.nan_to_num(there) * float(self._scale)
        is_good &= self._overlay.clear_of(there) if self._overlay else True
        return np.where(is_good[:, None], there, np.nan)

    def _add_rate(self, start_ns: int, end_ns: int, first: Array, second: Array) -> None:
        is_followed = np.isfinite(second).all(axis=1)
        rays = np.array([self._camera.unproject(each[is_followed]) for each in (first, second)])
        rays = rays[:, (rays[..., 2] > 0.3).all(axis=0)]
        if rays.shape[1] < _MIN_TRACKS:
            return
        before, after = rays[..., :2] / rays[..., 2:]
        tolerance = 0.3 * self._scale / self._camera.focal_px
        rotation, inliers = relative_rotation(before, after, tolerance)
        if inliers.sum() >= max(_MIN_TRACKS, len(before) / 2):
            rate = log_rotation(rotation) / (end_ns - start_ns) * 1e9
            self.rates.append(CameraRate(start_ns, end_ns, rate))

    def _extended(self, tracks: CornerTracks, stamp_ns: int, pixels: Array) -> CornerTracks | None:
        """With one more image, or None once they have been finished without it."""
        alive = np.isfinite(pixels).all(axis=1)
        if alive.sum() < _MIN_TRACKS or stamp_ns - tracks.stamps_ns[0] > _MAX_TRACK_NS:
            self._finish(tracks)
            return None
        longer = np.concatenate([tracks.pixels, pixels[None]])
        return CornerTracks([*tracks.stamps_ns, stamp_ns], longer[:, alive])

    def _finish(self, tracks: CornerTracks | None) -> None:
        if tracks is not None and len(tracks.stamps_ns) >= _MIN_TRACK_IMAGES:
            self.tracks.append(tracks)
