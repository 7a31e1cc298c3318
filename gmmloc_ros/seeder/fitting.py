"""Pulling many guesses at a survey's place onto the scan at once, and judging each."""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.geometry.poses import exp_rotations
from gmmloc_ros.mapping.scan.surface import Nearest, Surface
from gmmloc_ros.messages import Survey

_LATERAL_RAD = 0.004  # how far the odometry and the lens may bend a survey
_TILT_RAD = 0.015  # between the odometry's up and the map's
_DAMPING_RAD, _DAMPING_M = 0.1, 0.2  # a step leaves alone what the scan does not hold
_ON_SCAN_SIGMAS = 2.5
_IN_FRONT_M = 0.25  # a surface that precedes a landmark by this much would have hidden it
_CLUSTER_RAD = 0.1  # landmarks this close together are on one thing, which may have been moved
_SHRINK = 0.65  # of the robust kernel's extra width, at each step
_LAST_STEPS = 3  # with no extra width


class Guesses(NamedTuple):
    """The body's `attitudes` (H, 3, 3) and `positions` (H, 3) in the map, and `scales` (H,)."""

    attitudes: Array
    positions: Array
    scales: Array

    def take(self, rows: Array) -> "Guesses":
        return Guesses(*(column[rows] for column in self))

    def joined(self, other: "Guesses") -> "Guesses":
        return Guesses(*map(np.concatenate, zip(self, other, strict=True)))

    def arms(self, points: Array) -> Array:
        """From the body to its points (N, 3), in the map: (H, N, 3)."""
        return self.scales[:, None, None] * (points @ self.attitudes.transpose(0, 2, 1))


class _Correspondences(NamedTuple):
    """Each landmark's patch under each guess, (H, N), and the sigma of its distance from it."""

    nearest: Nearest
    normals: Array
    sigmas_m: Array


class Fitter:
    """`weights` (N,) let a cluster of landmarks count for less than as many lone ones."""

    def __init__(
        self, survey: Survey, surface: Surface, up: Array, settings: SeederSettings
    ) -> None:
        self._survey = survey
        self._surface = surface
        self._up = up
        self._settings = settings
        offsets = survey.points - survey.viewpoints
        self._ranges_m = np.maximum(np.linalg.norm(offsets, axis=1), 1e-3)
        self._rays = offsets / self._ranges_m[:, None]
        self.depth_m = float(np.median(self._ranges_m))
        gaps_m = np.linalg.norm(survey.points[:, None] - survey.points, axis=2)
        self.weights = 1 / np.sqrt((gaps_m <= _CLUSTER_RAD * self.depth_m).sum(axis=1))

    def aligned(self, guesses: Guesses, reach_m: float, count: int | None = None) -> Guesses:
        """Point-to-plane alignment of the first `count` landmarks, from `reach_m` away."""
        shrinking = np.log(2 * _LATERAL_RAD * self.depth_m / reach_m) / np.log(_SHRINK)
        widths_m = [reach_m * _SHRINK**step for step in range(int(shrinking))] + [0] * _LAST_STEPS
        damping = np.diag(np.repeat([_DAMPING_RAD, _DAMPING_M, _DAMPING_RAD], [3, 3, 1]) ** -2)
        for width_m in widths_m:
            hessians, gradients = self._normal_equations(guesses, width_m, count)
            steps = -np.linalg.solve(hessians + damping, gradients[..., None])[..., 0]
            guesses = Guesses(
                exp_rotations(steps[:, :3]) @ guesses.attitudes,
                guesses.positions + steps[:, 3:6],
                guesses.scales * np.exp(steps[:, 6].clip(-0.1, 0.1)),
            )
        return guesses

    def on_scan(self, guesses: Guesses, count: int | None = None) -> Array:
        """(H, N): 1 for a landmark on the scan, 0 for one off it, -1 for one that it would hide."""
        found = self._correspondences(guesses, count)
        starts = guesses.positions[:, None] + guesses.arms(self._survey.viewpoints[:count])
        rays = self._rays[:count] @ guesses.attitudes.transpose(0, 2, 1)
        hits_m = cast_rays(
            self._surface.mixture, starts.reshape(-1, 3), rays.reshape(-1, 3), self._settings
        )[1].reshape(len(rays), -1)
        surely_m = self._ranges_m - _ON_SCAN_SIGMAS * self._survey.sigmas_m - _IN_FRONT_M
        hidden = hits_m < guesses.scales[:, None] * surely_m[:count]
        near = found.nearest.distances < _ON_SCAN_SIGMAS * found.sigmas_m
        return np.where(hidden, near - 1.0, near)

    def covariance(self, guess: Guesses) -> Array:
        """(7, 7) of one guess: its turn and shift along the map's axes, and its scale."""
        hessians, _ = self._normal_equations(guess, 0.0, None)
        return np.linalg.inv(hessians[0] + 1e-2 * np.eye(7))

    def _correspondences(self, guesses: Guesses, count: int | None) -> _Correspondences:
        mixture = self._surface.mixture
        points = guesses.positions[:, None] + guesses.arms(self._survey.points[:count])
        flat = self._surface.nearest(points.reshape(-1, 3))
        nearest = Nearest(*(column.reshape(len(points), -1) for column in flat))
        normals = mixture.normals[nearest.components]
        slants = np.einsum("hni,ni->hn", normals @ guesses.attitudes, self._rays[:count])
        own = (slants * self._survey.sigmas_m[:count]) ** 2
        own += (_LATERAL_RAD * self._ranges_m[:count]) ** 2
        thickness_m = mixture.sigmas_m[nearest.components, 0]
        return _Correspondences(
            nearest, normals, np.sqrt(own * guesses.scales[:, None] ** 2 + thickness_m**2)
        )

    def _normal_equations(
        self, guesses: Guesses, width_m: float, count: int | None
    ) -> tuple[Array, Array]:
        """Hessians (H, 7, 7) and gradients (H, 7), with what is known of gravity and scale."""
        survey = self._survey
        nearest, normals, sigmas_m = self._correspondences(guesses, count)
        arms = guesses.arms(survey.points[:count])
        variances = sigmas_m**2 + width_m**2 / 4
        by_scale = np.einsum("hni,hni->hn", normals, arms)[..., None]
        jacobians = np.concatenate([np.cross(arms, normals), normals, by_scale], axis=2)
        weights = self.weights[:count] / variances / (1 + nearest.distances**2 / variances / 6) ** 2
        weighted = jacobians.transpose(0, 2, 1) * weights[:, None]
        hessians = weighted @ jacobians
        gradients = (weighted @ nearest.heights[..., None])[..., 0]
        hessians[:, 6, 6] += survey.scale_sigma**-2
        gradients[:, 6] += np.log(guesses.scales) / survey.scale_sigma**2
        if survey.up.any():
            hessians[:, :3, :3] += (np.eye(3) - np.outer(self._up, self._up)) / _TILT_RAD**2
            gradients[:, :3] += np.cross(self._up, guesses.attitudes @ survey.up) / _TILT_RAD**2
        return hessians, gradients
