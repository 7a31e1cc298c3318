"""Pulling one placement of the landmarks onto the scan, and judging it.

A placement is a similarity `scan_from_structure`, as a (4, 4) matrix.
"""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import exp_rotation, make_pose, transform
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.maps.structure import VisualStructure

_TOLERANCE_PER_DEPTH = 0.015  # without a scale, or else shrinking would make anything fit
_IN_FRONT = 5.0  # tolerances by which a surface must precede a landmark to hide it
_SCALE_SLACK = 1.1  # how wrong a scale from stereo or the IMU may be
_SHRINK = 0.7
_LAST_STEPS = 4


@dataclass(frozen=True)
class LandmarkSample:
    """Landmarks `points` (N, 3), spread evenly and in random order, and where each was seen from.

    `radius` is their RMS distance from `centre`, and `depth` their median range.
    """

    points: Array
    viewpoints: Array
    centre: Array
    radius: float
    depth: float

    @classmethod
    def of(cls, structure: VisualStructure, count: int) -> "LandmarkSample":
        points = structure.landmark_points
        viewpoints = structure.keyframe_poses[structure.patch_keyframes, :3, 3]
        ranges = np.linalg.norm(points - viewpoints, axis=1)
        variances = np.einsum("nii->n", structure.landmark_covariances)
        sound = np.flatnonzero(variances <= np.quantile(variances, 0.8))
        rows = sound[spread_evenly(points[sound], variances[sound], count)]
        rows = np.random.default_rng(0).permutation(rows)
        centre = points[rows].mean(axis=0)
        distances = np.linalg.norm(points[rows] - centre, axis=1)
        radius = np.sqrt(np.mean(np.minimum(distances, 3 * np.median(distances)) ** 2))
        return cls(points[rows], viewpoints[rows], centre, radius, float(np.median(ranges[rows])))

    def apart(self, placement: Array, others: Array) -> Array:
        """How far (M,) other placements (M, 4, 4) move the landmarks from this one, in radii."""
        moves = (others - placement)[:, :3] @ np.append(self.points[:64], [[1]] * 64, axis=1).T
        return np.sqrt((moves**2).sum(axis=1).mean(axis=1)) / (self.radius * scale_of(placement))


def spread_evenly(points: Array, costs: Array, count: int) -> Array:
    """At most `count` rows of points (N, 3): the cheapest in each cube of a fine grid."""
    rows = np.argsort(costs, kind="stable")
    side = max(float(np.median(np.linalg.norm(points - points.mean(axis=0), axis=1))), 1e-6) / 100
    while True:
        cubes = np.floor((points[rows] - points.min(axis=0)) / side)
        rows = rows[np.sort(np.unique(cubes, axis=0, return_index=True)[1])]
        if len(rows) <= count:
            return rows
        side *= 1.25


def scale_of(placement: Array) -> float:
    return float(np.cbrt(np.linalg.det(placement[:3, :3])))


class Icp:
    """Fits placements of one sample to one scan."""

    def __init__(
        self, sample: LandmarkSample, surface: Surface, has_scale: bool, settings: Settings
    ) -> None:
        self._sample, self._surface = sample, surface
        self._has_scale, self._settings = has_scale, settings

    def align(self, placement: Array, reach: float, count: int | None = None) -> Array:
        """Point-to-plane alignment of the first `count` landmarks, from `reach` radii away."""
        points = self._sample.points[:count]
        width = reach * self._sample.radius * scale_of(placement)
        least = self._tolerance_m(placement) / 2
        steps = max(int(np.log(least / width) / np.log(_SHRINK)), 0) + _LAST_STEPS
        for _ in range(steps):
            placement = self._step(placement, points, max(width, least))
            width *= _SHRINK
        return placement

    def score(self, placement: Array, count: int | None = None) -> float:
        """The share of landmarks that lie on the scan, and that it does not hide from view."""
        points = transform(placement, self._sample.points[:count])
        starts = transform(placement, self._sample.viewpoints[:count])
        tolerance = self._tolerance_m(placement)
        ranges = np.maximum(np.linalg.norm(points - starts, axis=1), 1e-9)
        rays = (points - starts) / ranges[:, None]
        hits = cast_rays(self._surface.mixture, starts, rays, self._settings.seeder)[1]
        hidden = hits < ranges - _IN_FRONT * tolerance
        return float(np.mean((self._surface.nearest(points).distances < tolerance) & ~hidden))

    def _tolerance_m(self, placement: Array) -> float:
        if self._has_scale:
            return self._settings.scan.on_surface_m
        return _TOLERANCE_PER_DEPTH * self._sample.depth * scale_of(placement)

    def _step(self, placement: Array, points: Array, width_m: float) -> Array:
        """One damped Gauss-Newton step, which leaves alone what the scan does not hold."""
        scale, centre = scale_of(placement), transform(placement, self._sample.centre)
        radius, placed = scale * self._sample.radius, transform(placement, points)
        nearest = self._surface.nearest(placed)
        normals, arms = (
            self._surface.mixture.normals[nearest.components],
            (placed - centre) / radius,
        )
        # Errors count in the structure's units, so that shrinking it gains nothing.
        growth = np.einsum("ni,ni->n", normals, arms) - nearest.heights / radius
        jacobian = np.column_stack([np.cross(arms, normals), normals, growth])
        weighted = jacobian.T / (1 + (nearest.distances / width_m) ** 2) ** 2
        hessian = weighted @ jacobian + 1e-3 * len(points) * np.eye(7)
        step = -np.linalg.solve(hessian, weighted @ nearest.heights)
        factor = np.exp(np.clip(step[6] / radius, -0.1, 0.1))
        if self._has_scale:
            factor = np.clip(factor * scale, 1 / _SCALE_SLACK, _SCALE_SLACK) / scale
        linear = factor * exp_rotation(step[:3] / radius)
        return make_pose(linear, centre + step[3:6] - linear @ centre) @ placement
