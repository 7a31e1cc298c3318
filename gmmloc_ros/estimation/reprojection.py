"""Reprojection factors and their normal equations, shared by every solver."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.lens import project_point
from gmmloc_ros.geometry.poses import invert

MEDIAN_CHI2 = 1.386
"""The median of a squared, whitened, two-dimensional error."""
UNSEEN = 1e12
"""The squared error of a point that the camera cannot image."""


class Optics(NamedTuple):
    """Cameras as compiled code takes them: `lenses` (C, 16) and `camera_from_body` (C, 4, 4)."""

    lenses: Array
    camera_from_body: Array

    @classmethod
    def of(cls, cameras: Sequence[Camera]) -> "Optics":
        mounts = [invert(camera.body_from_camera) for camera in cameras]
        return cls(np.array([camera.lens for camera in cameras]), np.array(mounts))

    def warm_up(self) -> None:
        """Load the compiled code."""
        first = np.zeros(1, np.int64)
        observation = Observations(first, first, first, np.zeros((1, 2)), isotropic(1, 1.0))
        linearize(self, np.eye(4)[None], np.ones((1, 3)), observation, 1.0)


class Observations(NamedTuple):
    """Int64 indices (O,) of pose, camera and point; `pixels` (O, 2); `whitening` (O, 2, 2)."""

    poses: Array
    cameras: Array
    points: Array
    pixels: Array
    whitening: Array

    def take(self, rows: Array) -> "Observations":
        return Observations(*(column[rows] for column in self))

    def as_arguments(self) -> tuple[Array, ...]:
        """The columns in the one layout that is compiled."""
        indices = [np.ascontiguousarray(column, np.int64) for column in self[:3]]
        return (*indices, *(np.ascontiguousarray(column, float) for column in self[3:]))

    @classmethod
    def join(cls, parts: Sequence["Observations"]) -> "Observations":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class Linearized(NamedTuple):
    """Gauss-Newton blocks of the Cauchy cost, and each observation's squared error."""

    pose_hessians: Array  # (F, 6, 6)
    pose_gradients: Array  # (F, 6)
    point_hessians: Array  # (L, 3, 3)
    point_gradients: Array  # (L, 3)
    couplings: Array  # (O, 6, 3), or empty if not asked for
    chi2: Array  # (O,), whitened
    squared_px: Array  # (O,)


def isotropic(count: int, sigma_px: float) -> Array:
    """The whitening of `count` pixels with the same round error."""
    return np.tile(np.eye(2) / sigma_px, (count, 1, 1))


def linearize(
    optics: Optics,
    map_from_body: Array,
    points: Array,
    observations: Observations,
    cauchy_chi2: float,
    coupled: bool = False,
) -> Linearized:
    """Linearize at poses (F, 4, 4) and points (L, 3). A weight halves at `cauchy_chi2`."""
    poses, points = (np.array(values, float, order="C") for values in (map_from_body, points))
    factors = observations.as_arguments()
    return Linearized(*accumulate(*optics, factors, poses, points, float(cauchy_chi2), coupled))


@compiled
def accumulate(
    lenses: Array,
    camera_from_body: Array,
    factors: tuple[Array, ...],
    poses: Array,
    points: Array,
    cauchy_chi2: float,
    coupled: bool,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The body of `linearize`, for compiled callers."""
    pose_rows, camera_rows, point_rows, pixels, whitening = factors
    count = len(pixels)
    pose_hessians, pose_gradients = np.zeros((len(poses), 6, 6)), np.zeros((len(poses), 6))
    point_hessians, point_gradients = np.zeros((len(points), 3, 3)), np.zeros((len(points), 3))
    couplings = np.zeros((count if coupled else 0, 6, 3))
    chi2, squared_px = np.empty(count), np.empty(count)
    body, seen, by_pose, by_point = np.empty(3), np.empty(3), np.empty(6), np.empty(3)
    for o in range(count):
        f, c, p = pose_rows[o], camera_rows[o], point_rows[o]
        for i in range(3):
            body[i] = 0.0
            for k in range(3):
                body[i] += poses[f, k, i] * (points[p, k] - poses[f, k, 3])
        for i in range(3):
            seen[i] = camera_from_body[c, i, 3]
            for k in range(3):
                seen[i] += camera_from_body[c, i, k] * body[k]
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lenses[c], seen[0], seen[1], seen[2])
        du, dv = u - pixels[o, 0], v - pixels[o, 1]
        first = whitening[o, 0, 0] * du + whitening[o, 0, 1] * dv
        second = whitening[o, 1, 0] * du + whitening[o, 1, 1] * dv
        chi2[o], squared_px[o] = first * first + second * second, du * du + dv * dv
        if not (valid and chi2[o] < UNSEEN):
            chi2[o] = squared_px[o] = UNSEEN
            continue
        weight = 1 / (1 + chi2[o] / cauchy_chi2)
        for row in range(2):
            a, b, residual = whitening[o, row, 0], whitening[o, row, 1], second if row else first
            x, y, z = a * ux + b * vx, a * uy + b * vy, a * uz + b * vz
            for k in range(3):
                by_pose[3 + k] = -x * camera_from_body[c, 0, k] - y * camera_from_body[c, 1, k]
                by_pose[3 + k] -= z * camera_from_body[c, 2, k]
            x, y, z = by_pose[3], by_pose[4], by_pose[5]
            by_pose[0] = body[1] * z - body[2] * y
            by_pose[1] = body[2] * x - body[0] * z
            by_pose[2] = body[0] * y - body[1] * x
            for i in range(3):
                by_point[i] = -poses[f, i, 0] * x - poses[f, i, 1] * y - poses[f, i, 2] * z
            for i in range(6):
                pose_gradients[f, i] += weight * by_pose[i] * residual
                for k in range(6):
                    pose_hessians[f, i, k] += weight * by_pose[i] * by_pose[k]
                for k in range(3 if coupled else 0):
                    couplings[o, i, k] += weight * by_pose[i] * by_point[k]
            for i in range(3):
                point_gradients[p, i] += weight * by_point[i] * residual
                for k in range(3):
                    point_hessians[p, i, k] += weight * by_point[i] * by_point[k]
    return (
        pose_hessians, pose_gradients, point_hessians, point_gradients, couplings, chi2, squared_px
    )  # fmt: skip
