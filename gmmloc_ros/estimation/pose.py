"""One pose from matches to fixed landmarks, with an optional prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose, compiled
from gmmloc_ros.estimation.reprojection import (
    MEDIAN_CHI2,
    Observations,
    Optics,
    accumulate,
)
from gmmloc_ros.estimation.tangent import local_step, retract_in_place, solve_in_place

_CAUCHY_CHI2 = 5.0
_INLIER_CHI2 = 14.0
_MOST_ITERATIONS = 12
_NOISE_RANGE = (0.3, 4.0)  # how far the residuals may correct the predicted variance


class Matches(NamedTuple):
    """Landmark `rows` (N,) at `points` (N, 3), seen by `cameras` (N,) at `pixels` (N, 2)."""

    rows: Array
    cameras: Array
    points: Array
    pixels: Array
    whitening: Array

    def take(self, rows: Array) -> "Matches":
        """By a mask, or by indices."""
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        return Matches(*[column.take(rows, 0) for column in self])

    def seen_by(self, camera: int) -> "Matches":
        seen = self.cameras == camera
        return self if np.count_nonzero(seen) == len(seen) else self.take(seen)

    @classmethod
    def of(
        cls,
        rows: Array,
        points: Array,
        pixels: Array,
        whitening: Array,
        camera: int = 0,
    ) -> "Matches":
        """Matches in one camera. `points` is the whole column that `rows` index."""
        return cls(rows, np.full(len(rows), camera), points[rows], pixels, whitening)

    @classmethod
    def join(cls, parts: Sequence["Matches"]) -> "Matches":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


NO_MATCHES = Matches.of(np.empty(0, int), np.empty((0, 3)), np.empty((0, 2)), np.empty((0, 2, 2)))


class PosePrior(NamedTuple):
    map_from_body: Pose
    information: Array


@dataclass(frozen=True)
class Solution:
    """The pose, and which matches agree with it.

    `information` (6, 6) is the visual factors' alone, at that pose. `noise` is the variance of the
    residuals over the predicted one, and is already divided out of it.
    """

    map_from_body: Pose
    inliers: Array
    information: Array
    noise: float
    errors_px: Array


def solve_pose(
    optics: Optics, matches: Matches, start: Pose, prior: PosePrior | None, max_error_px: float
) -> Solution:
    """Reweighted Gauss-Newton. The robust kernel narrows with the median error as it converges."""
    held = prior or PosePrior(start, np.zeros((6, 6)))
    pose, factors = np.array(start, order="C")[None], _factors(matches).as_arguments()
    hessian, chi2, squared_px, noise = _descend(
        *optics,
        factors,
        pose,
        matches.points,
        np.array(held[0], order="C"),
        np.array(held[1], order="C"),
    )
    inliers = (chi2 < _INLIER_CHI2 * noise) & (squared_px < max_error_px**2)
    return Solution(pose[0], inliers, hessian / noise, noise, np.sqrt(squared_px))


def _factors(matches: Matches) -> Observations:
    each = np.arange(len(matches.rows))
    return Observations(0 * each, matches.cameras, each, matches.pixels, matches.whitening)


@compiled
def _descend(
    lenses: Array,
    mounts: Array,
    factors: tuple[Array, ...],
    pose: Array,
    points: Array,
    prior_pose: Pose,
    prior_information: Array,
) -> tuple[Array, Array, Array, float]:
    """Move `pose` (1, 4, 4) to the optimum, and return the visual terms there, and their noise."""
    spread, done = 1e4, False
    uncoupled: Any = np.bool_(False)  # a literal would compile `accumulate` a second time
    matrix, pull, step = np.empty((6, 6)), np.empty(6), np.empty(6)
    for iteration in range(_MOST_ITERATIONS + 1):
        noise = min(spread, _NOISE_RANGE[1])
        done = done or iteration == _MOST_ITERATIONS
        cauchy = _CAUCHY_CHI2 * (noise if done else spread)
        terms = accumulate(lenses, mounts, factors, pose, points, cauchy, uncoupled)
        hessian, gradient, chi2, squared_px = terms[0][0], terms[1][0], terms[5], terms[6]
        if done:
            break
        previous, spread = spread, _spread(chi2)
        if iteration == 0:
            continue
        error = local_step(prior_pose, pose[0])
        for i in range(6):
            pull[i] = -gradient[i] / noise
            for k in range(6):
                matrix[i, k] = hessian[i, k] / noise + prior_information[i, k]
                pull[i] -= prior_information[i, k] * error[k]
            matrix[i, i] += 1e-3
            step[i] = pull[i]
        solve_in_place(matrix, step)
        retract_in_place(pose[0], step)
        gain = 0.0
        for i in range(6):
            gain += step[i] * pull[i]
        done = gain < 0.1 and spread > 0.7 * previous
    return hessian, chi2, squared_px, noise


@compiled
def _spread(chi2: Array) -> float:
    """The median error over the expected one, by bisection, to a percent."""
    low, high = _NOISE_RANGE[0], 1e6
    for _ in range(11):
        middle, below = math.sqrt(low * high), 0
        for value in chi2:
            below += value <= middle * MEDIAN_CHI2
        low, high = (low, middle) if 2 * below >= len(chi2) else (middle, high)
    return high
