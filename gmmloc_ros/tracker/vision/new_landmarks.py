"""Choosing the corners that become temporal landmarks, and guessing their ranges."""

from collections.abc import Sequence

import cv2
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.measuring import Landmarks, Pyramid
from gmmloc_ros.features.corners import detect_corners
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.temporal_landmarks import UNTESTED, TemporalLandmarks
from gmmloc_ros.tracker.filter.view import View
from gmmloc_ros.tracker.vision.capture import Capture
from gmmloc_ros.tracker.vision.flow import follow

_BORDER_PX = 14
_EPIPOLAR_PX = 3.0


def free_corners(
    pyramid: Pyramid, camera: Camera, taken: Array, count: int, spacing: float
) -> Array:
    """The best corners (N, 2) of the half-size image, apart from `taken` (M, 2) and each other."""
    mask = np.full(pyramid[1].shape, 255, np.uint8)
    for u, v in (taken / 2).astype(int).tolist():
        cv2.circle(mask, (u, v), int(spacing / 2), 0, -1)
    pixels = 2.0 * detect_corners(pyramid[1], 6 * count, mask).astype(float)
    pixels = pixels[camera.contains(pixels, _BORDER_PX)]
    pixels = pixels[np.isfinite(camera.unproject(pixels)[:, 0])]
    crowded = np.abs(pixels[:, None] - pixels).max(axis=2, initial=0) < spacing / 1.5
    free = np.ones(len(pixels), bool)
    for row in range(len(pixels)):
        if free[row]:
            free[row + 1 :] &= ~crowded[row, row + 1 :]
    return pixels[free][:count]


def cut_landmarks(
    capture: Capture, view: View, lens: Array, pixels: Array, first_id: int, inverse_range: float
) -> TemporalLandmarks:
    """Landmarks at `pixels` (N, 2), which face the camera. `lens` (6,) is the view's offsets."""
    count, shares = len(pixels), view.readout_shares(pixels)
    cut = Landmarks.cut(capture.pyramids[0][0], view.camera, np.eye(4), pixels, np.ones(count))
    imaged = view.image(cut.points, 0 * shares, np.eye(4))
    by_point = imaged.by_point[:, :, :3]
    across = by_point.transpose(0, 2, 1)
    by_lens = -across @ np.linalg.solve(by_point @ across, imaged.by_view[:, :, at.VIEW_LENS])
    return TemporalLandmarks(
        ids=first_id + np.arange(count),
        anchors=np.zeros(count, np.int64),
        inverse_ranges=np.full(count, inverse_range),
        is_seed=np.ones(count, bool),
        bearings=cut.points - by_lens @ lens,
        bearings_by_lens=by_lens,
        sweeps=shares[:, None] * view.twist,
        patches=cut.patches,
        centres=cut.centres,
        patch_jacobians=by_point,
        normals=-cut.points,
        pixels=pixels,
        born_ns=np.full(count, capture.stamp_ns),
        seen_ns=np.full(count, capture.stamp_ns),
        misses=np.zeros(count, np.int64),
        placed=np.zeros(count, bool),
        on_scan=np.full(count, UNTESTED),
    )


def stereo_inverse_ranges(
    capture: Capture, views: Sequence[View], new: TemporalLandmarks
) -> tuple[Array, Array]:
    """Inverse ranges (N,) by flow into the second image, and which of them were found."""
    first, second = views[0].world_from_camera, views[1]
    rays = -new.normals @ first[:3, :3].T
    origin, inverse_ranges = first[:, 3], new.inverse_ranges

    def imaged_at(inverse_ranges: Array) -> tuple[Array, Array]:
        points = np.column_stack([rays, np.zeros(new.size)]) + inverse_ranges[:, None] * origin
        imaged = second.image(points, np.zeros(new.size))
        return imaged.pixels, imaged.by_point @ origin

    guesses, slopes = imaged_at(inverse_ranges)
    pixels, kept = follow(capture.pyramids[0], capture.pyramids[1], new.pixels, guesses)
    steps = np.einsum("ni,ni->n", slopes, pixels - guesses) / ((slopes**2).sum(axis=1) + 1e-9)
    found = np.nan_to_num(inverse_ranges + steps)
    kept &= (np.linalg.norm(imaged_at(found)[0] - pixels, axis=1) < _EPIPOLAR_PX) & (found > 0)
    return np.where(kept, found, inverse_ranges), kept
