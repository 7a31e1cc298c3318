"""Poses from descriptor matches, by PnP with RANSAC."""

from collections.abc import Iterator

import numpy as np
import poselib

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.relocalizer import RelocalizerSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, make_pose

_LEAST_FORWARD = 0.15  # rays further off axis have no stable place on a pinhole's plane
_HYPOTHESES = 2


def propose_poses(
    camera: Camera, pixels: Array, points: Array, settings: RelocalizerSettings
) -> Iterator[tuple[Pose, Array]]:
    """Map-from-body poses for matches (N, 2) and (N, 3), each with the rows that support it.

    First the best, then the best of the rest, as one cluster may hold two places that look alike.
    """
    bearings = camera.unproject(pixels)
    rows = np.flatnonzero(bearings[:, 2] > _LEAST_FORWARD)
    flat, points = camera.focal_px * bearings[rows, :2] / bearings[rows, 2:], points[rows]
    pinhole = {
        "model": "SIMPLE_PINHOLE",
        "width": 1,
        "height": 1,
        "params": [camera.focal_px, 0, 0],
    }
    needed = settings.min_matches
    for attempt in range(_HYPOTHESES):
        if len(points) < needed:
            return
        options = {
            "max_reproj_error": settings.ransac_error_px,
            "min_iterations": 30,
            "max_iterations": 200 if attempt else 1500,
        }
        centre = points.mean(axis=0)  # survey coordinates would cost precision
        pose, report = poselib.estimate_absolute_pose(flat, points - centre, pinhole, options, {})
        inliers = np.array(report["inliers"], bool)
        if inliers.sum() < needed or not np.isfinite(pose.Rt).all():
            return
        camera_from_map = make_pose(pose.R, pose.t - pose.R @ centre)
        yield invert(camera.body_from_camera @ camera_from_map), rows[inliers]
        flat, points, rows = flat[~inliers], points[~inliers], rows[~inliers]
        needed = max(needed, int(inliers.sum()) // 5)
