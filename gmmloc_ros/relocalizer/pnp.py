"""Poses from descriptor matches, by PnP with RANSAC."""

from collections.abc import Iterator

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.relocalizer import RelocalizerSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose, transform
from gmmloc_ros.relocalizer.p3p import best_sample

_LEAST_FORWARD = 0.15  # rays further off axis have no stable place on a pinhole's plane
_SAMPLES, _FEW_SAMPLES = 3000, 400
_GATES = 2.0, 1.5, 1.0, 1.0  # in tolerances: three noisy points miss some true matches at first
_HOPEFUL = 0.75  # of the needed inliers, within the first gate, for a pose to be worth refining


def propose_poses(
    camera: Camera,
    pixels: Array,
    points: Array,
    settings: RelocalizerSettings,
    briefly: bool = False,
) -> Iterator[tuple[Pose, Array]]:
    """Map-from-body poses for matches (N, 2) and (N, 3), each with the rows that support it.

    First the best, then the best of the rest, as one cluster may hold two places that look alike.
    `briefly` finds only a pose that about a quarter of the matches support.
    """
    bearings = camera.unproject(pixels)
    rows = np.flatnonzero(bearings[:, 2] > _LEAST_FORWARD)
    tolerance, needed = settings.ransac_error_px / camera.focal_px, max(settings.min_matches, 4)
    random = np.random.default_rng(0)
    for count in (_FEW_SAMPLES if briefly else _SAMPLES, _FEW_SAMPLES):
        if len(rows) < needed:
            return
        centre = points[rows].mean(axis=0)  # survey coordinates would cost precision
        rays, centred = bearings[rows].astype(float), (points[rows] - centre).astype(float)
        found = best_sample(rays, centred, tolerance, random.integers(len(rows), size=(count, 3)))
        flat = rays[:, :2] / rays[:, 2:]
        rough = make_pose(found[:, :3], found[:, 3])
        errors = np.linalg.norm(_reprojected(rough, flat, centred)[1], axis=1)
        if (errors < _GATES[0] * tolerance).sum() < _HOPEFUL * needed:
            return
        pose, inliers = _refined(rough, flat, centred, tolerance)
        if inliers.sum() < needed:
            return
        camera_from_map = pose @ make_pose(np.eye(3), -centre)
        yield invert(camera.body_from_camera @ camera_from_map), rows[inliers]
        rows = rows[~inliers]
        needed = max(needed, int(inliers.sum()) // 5)


def warm_up_pnp() -> None:
    """Load the compiled code, which an image with too few matches does not reach."""
    best_sample(np.ones((3, 3)), np.eye(3), 1.0, np.zeros((1, 3), np.int64))


def _refined(pose: Pose, flat: Array, points: Array, tolerance: float) -> tuple[Pose, Array]:
    """Gauss-Newton steps on camera from world with Cauchy weights, and the inliers after them."""
    for gate in _GATES:
        seen, errors = _reprojected(pose, flat, points)
        squares = (errors**2).sum(axis=1) / tolerance**2
        near = squares < gate**2
        weights = np.repeat(1 / (1 + 4 * squares[near]), 2)
        jacobian = _jacobian(seen[near])
        hessian = (jacobian.T * weights) @ jacobian + 1e-12 * np.eye(6)
        try:
            step = np.linalg.solve(hessian, -(jacobian.T * weights) @ errors[near].ravel())
        except np.linalg.LinAlgError:  # the points are on one line
            return pose, np.zeros(len(points), bool)
        pose = make_pose(exp_rotation(step[:3]), step[3:]) @ pose
    return pose, (_reprojected(pose, flat, points)[1] ** 2).sum(axis=1) < tolerance**2


def _reprojected(pose: Pose, flat: Array, points: Array) -> tuple[Array, Array]:
    """The points in the camera, and their errors on the plane z = 1; NaN for those behind."""
    seen = transform(pose, points)
    return seen, seen[:, :2] / np.where(seen[:, 2:] > 1e-6, seen[:, 2:], np.nan) - flat


def _jacobian(seen: Array) -> Array:
    """(2 N, 6), for a rotation and then a translation of the points in the camera's frame."""
    inverse = 1 / seen[:, 2]
    u, v, zero = seen[:, 0] * inverse, seen[:, 1] * inverse, np.zeros(len(seen))
    across = -u * v, 1 + u * u, -v, inverse, zero, -u * inverse
    down = -1 - v * v, u * v, u, zero, inverse, -v * inverse
    return np.array([*across, *down]).T.reshape(-1, 6)
