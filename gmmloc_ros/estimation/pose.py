"""One pose from matches to fixed landmarks, with an optional prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.reprojection import (
    MEDIAN_CHI2,
    Linearized,
    Observations,
    Optics,
    linearize,
)
from gmmloc_ros.geometry.poses import local, retract

_CAUCHY_CHI2 = 5.0
_INLIER_CHI2 = 14.0
_NOISE_RANGE = (0.3, 4.0)  # how far the residuals may correct the predicted variance


class Matches(NamedTuple):
    """Landmark `rows` (N,) at `points` (N, 3), seen by `cameras` (N,) at `pixels` (N, 2).

    `temporal` (N,) tells the rows of the temporal store from those of the map.
    """

    rows: Array
    temporal: Array
    cameras: Array
    points: Array
    pixels: Array
    whitening: Array

    def take(self, rows: Array) -> "Matches":
        return Matches(*(column[rows] for column in self))

    @classmethod
    def of(
        cls,
        rows: Array,
        points: Array,
        pixels: Array,
        whitening: Array,
        camera: int = 0,
        temporal: bool = False,
    ) -> "Matches":
        """Matches of one kind in one camera. `points` is the whole column that `rows` index."""
        kinds, cameras = np.full(len(rows), temporal), np.full(len(rows), camera)
        return cls(rows, kinds, cameras, points[rows], pixels, whitening)

    @classmethod
    def join(cls, parts: Sequence["Matches"]) -> "Matches":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


NO_MATCHES = Matches.of(np.empty(0, int), np.empty((0, 3)), np.empty((0, 2)), np.empty((0, 2, 2)))


class PosePrior(NamedTuple):
    map_from_body: Pose
    information: Array


@dataclass(frozen=True)
class Solution:
    """The pose, and which matches agree with it.

    `information` (6, 6) and `gradient` (6,) are the visual factors' alone, at that pose. `noise` is
    the variance of the residuals over the predicted one, and is already divided out of both.
    """

    map_from_body: Pose
    inliers: Array
    information: Array
    gradient: Array
    noise: float


def solve_pose(
    optics: Optics, matches: Matches, start: Pose, prior: PosePrior | None, max_error_px: float
) -> Solution:
    """Reweighted Gauss-Newton. The robust kernel narrows with the median error as it converges."""
    factors = _factors(matches)
    pose, spread = start, 1e4
    for iteration in range(12):
        terms = linearize(optics, pose[None], matches.points, factors, _CAUCHY_CHI2 * spread)
        previous, spread = spread, _spread(terms.chi2)
        if iteration == 0:
            continue
        noise = min(previous, _NOISE_RANGE[1])
        hessian = terms.pose_hessians[0] / noise + 1e-3 * np.eye(6)
        gradient = terms.pose_gradients[0] / noise
        if prior is not None:
            hessian += prior.information
            gradient += prior.information @ local(prior.map_from_body, pose)
        step = -np.linalg.solve(hessian, gradient)
        pose = retract(pose, step)
        if -step @ gradient < 0.1 and spread > 0.7 * previous:
            break
    noise = min(spread, _NOISE_RANGE[1])
    terms = linearize(optics, pose[None], matches.points, factors, _CAUCHY_CHI2 * noise)
    inliers = (terms.chi2 < _INLIER_CHI2 * noise) & (terms.squared_px < max_error_px**2)
    information, gradient = terms.pose_hessians[0] / noise, terms.pose_gradients[0] / noise
    return Solution(pose, inliers, information, gradient, noise)


def linearize_matches(optics: Optics, matches: Matches, solution: Solution) -> Linearized:
    """The terms of some of a solution's matches, before its noise is divided out."""
    poses, cauchy = solution.map_from_body[None], _CAUCHY_CHI2 * solution.noise
    return linearize(optics, poses, matches.points, _factors(matches), cauchy)


def _factors(matches: Matches) -> Observations:
    each = np.arange(len(matches.rows))
    return Observations(0 * each, matches.cameras, each, matches.pixels, matches.whitening)


def _spread(chi2: Array) -> float:
    if not len(chi2):
        return 1.0
    middle = len(chi2) // 2
    return max(float(np.partition(chi2, middle)[middle]) / MEDIAN_CHI2, _NOISE_RANGE[0])
