"""Velocity, gravity and the gyroscope's bias, from a second or two of corners and IMU samples.

The IMU gives the path but for these unknowns. Each corner's range then follows in closed form, so
only they are searched for, along with a rough clock offset and mount.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gtsam
import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.inertial import Preintegrator, to_bias
from gmmloc_ros.geometry.poses import exp_rotations, levelling, log_rotation

_VELOCITY, _TILT, _GYRO_BIAS, _ACCEL_BIAS, _CLOCK, _MOUNT = (
    slice(0, 3), slice(3, 5), slice(5, 8), slice(8, 11), 11, slice(12, 15)
)  # fmt: skip
_PRIOR_SIGMAS = np.repeat([2.0, 0.3, 0.06, 0.15, 0.025, 0.025], [3, 2, 3, 3, 1, 3])
_USUAL_INVERSE_RANGE, _RANGE_SIGMA = 0.3, 2.0  # 1/m; all corners together make this a mild prior
_NOISE_RAD = 0.0015
_ITERATIONS, _STEP = 12, 1e-5
_FIRST_VELOCITIES = np.concatenate([np.zeros((1, 3)), 0.7 * np.eye(3), -0.7 * np.eye(3)])


class Alignment(NamedTuple):
    """The body at the last image, in a level world. `parallax_rad` is that of the nearer corners.

    `covariance` (12, 12) is over a turn of the world, the velocity in the turned world, and `bias`.
    """

    attitude: Array
    velocity: Array
    bias: Array
    covariance: Array
    parallax_rad: float
    error_rad: float


@dataclass(frozen=True)
class _Path:
    """What the IMU says of F images, from the first, and its derivatives by the bias."""

    times_s: Array  # (F,)
    rotations: Array  # (F, 3, 3)
    rates: Array  # (F, 3)
    changes: Array  # (F, 9): turn, shift and velocity gained, apart from gravity
    by_bias: Array  # (F, 9, 6)


def align(
    bearings: Array,
    legs: Sequence[Array],
    body_from_camera: Pose,
    integrator: Preintegrator,
    gravity: float,
) -> Alignment:
    """`bearings` (F, N, 3) are N corners in F images, and `legs` the IMU's rows between those."""
    path = _integrated(legs, integrator)
    felt = path.changes[-1, 6:] / np.linalg.norm(path.changes[-1, 6:])
    problem = _Problem(bearings, path, body_from_camera, levelling(felt), gravity)
    starts = np.zeros((len(_FIRST_VELOCITIES), len(_PRIOR_SIGMAS)))
    starts[:, _VELOCITY] = _FIRST_VELOCITIES
    # Turning and flying sideways look alike, so there are false minima.
    few = _Problem(
        bearings[:, :: 1 + bearings.shape[1] // 30],
        path,
        body_from_camera,
        levelling(felt),
        gravity,
    )
    best = min((_descend(few, start) for start in starts), key=lambda found: found[1])
    unknowns, _, information = _descend(problem, best[0])
    return problem.alignment(unknowns, np.linalg.inv(information))


@dataclass(frozen=True)
class _Problem:
    """Its methods take K sets of unknowns (K, 15) at once."""

    bearings: Array
    path: _Path
    body_from_camera: Pose
    level: Array
    gravity: float

    def bodies(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """Attitudes (K, F, 3, 3), positions and velocities (K, F, 3) at the images."""
        path, clock = self.path, unknowns[:, _CLOCK, None, None]
        bias = np.column_stack([unknowns[:, _ACCEL_BIAS], unknowns[:, _GYRO_BIAS]])
        changes = path.changes + np.einsum("fij,kj->kfi", path.by_bias, bias)
        first = exp_rotations(np.pad(unknowns[:, _TILT], ((0, 0), (0, 1)))) @ self.level
        turns = exp_rotations(changes[..., :3] + clock * path.rates)
        times, back = path.times_s[:, None], first.transpose(0, 2, 1)
        fallen, start = times * [0.0, 0.0, -self.gravity], unknowns[:, None, _VELOCITY]
        velocities = start + fallen + changes[..., 6:] @ back
        positions = (start + fallen / 2) * times + changes[..., 3:6] @ back + clock * velocities
        return first[:, None] @ path.rotations @ turns, positions, velocities

    def errors(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """Angular errors (K, F - 1, N, 3), inverse ranges (K, N), and the last baselines."""
        attitudes, positions, _ = self.bodies(unknowns)
        mounts = exp_rotations(unknowns[:, _MOUNT]) @ self.body_from_camera[:3, :3]
        rays = self.bearings @ (attitudes @ mounts[:, None]).transpose(0, 1, 3, 2)
        origins = positions + attitudes @ self.body_from_camera[:3, 3]
        later, baselines = rays[:, 1:], (origins[:, :1] - origins[:, 1:])[:, :, None]
        far, slopes = (
            vectors - later * (later * vectors).sum(axis=3, keepdims=True)
            for vectors in (rays[:, :1], baselines)
        )
        weight = (_NOISE_RAD / _RANGE_SIGMA) ** 2
        pull = weight * _USUAL_INVERSE_RANGE - np.einsum("kfni,kfni->kn", far, slopes)
        inverse_ranges = np.maximum(pull / (weight + np.einsum("kfni,kfni->kn", slopes, slopes)), 0)
        scaled = inverse_ranges[:, None, :, None]
        lengths = np.linalg.norm(rays[:, :1] + scaled * baselines, axis=3, keepdims=True)
        return (far + scaled * slopes) / lengths, inverse_ranges, slopes[:, -1]

    def residuals(self, unknowns: Array) -> Array:
        """Whitened (K, M), and robust against a corner that slides or is fixed to the camera."""
        errors, inverse_ranges, _ = self.errors(unknowns)
        errors = errors / _NOISE_RAD
        squared = (errors**2).sum(axis=3).mean(axis=1) + 1e-9
        errors *= np.sqrt(np.log1p(squared) / squared)[:, None, :, None]
        ranges = (np.minimum(inverse_ranges, 3.0) - _USUAL_INVERSE_RANGE) / _RANGE_SIGMA
        return np.hstack([errors.reshape(len(unknowns), -1), ranges, unknowns / _PRIOR_SIGMAS])

    def alignment(self, unknowns: Array, covariance: Array) -> Alignment:
        nudged = _nudged(unknowns)
        errors, inverse_ranges, slopes = (values[0] for values in self.errors(nudged[:1]))
        nudged[:, _CLOCK] = 0
        attitudes, _, velocities = (values[:, -1] for values in self.bodies(nudged))
        turns = np.array([log_rotation(attitude @ attitudes[0].T) for attitude in attitudes])
        unturned = velocities - np.cross(turns, velocities[0])
        states = np.hstack([turns, unturned, nudged[:, _ACCEL_BIAS], nudged[:, _GYRO_BIAS]])
        jacobian = (states[1:] - states[0]).T / _STEP
        return Alignment(
            attitude=attitudes[0],
            velocity=velocities[0],
            bias=states[0, 6:],
            covariance=jacobian @ covariance @ jacobian.T,
            parallax_rad=float(np.percentile(inverse_ranges * np.linalg.norm(slopes, axis=1), 80)),
            error_rad=float(np.median(np.linalg.norm(errors, axis=2))),
        )


def _descend(problem: _Problem, unknowns: Array) -> tuple[Array, float, Array]:
    """Levenberg-Marquardt, with several dampings at once. Also gives cost and information."""
    dampings = np.array([0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0])[:, None, None]
    for _ in range(_ITERATIONS):
        residuals = problem.residuals(_nudged(unknowns))
        jacobian, cost = (residuals[1:] - residuals[0]) / _STEP, float(residuals[0] @ residuals[0])
        information = jacobian @ jacobian.T
        damped = information + dampings * np.diag(np.diagonal(information))
        trials = unknowns - np.linalg.inv(damped) @ (jacobian @ residuals[0])
        costs = (problem.residuals(trials) ** 2).sum(axis=1)
        if not costs.min() < cost - 0.05:
            break
        unknowns, cost = trials[costs.argmin()], float(costs.min())
    return unknowns, cost, information


def _nudged(unknowns: Array) -> Array:
    """The unknowns, then once more for each with that one moved by a step."""
    return unknowns + _STEP * np.eye(len(unknowns) + 1, len(unknowns), -1)


def _integrated(legs: Sequence[Array], integrator: Preintegrator) -> _Path:
    summed, origin = integrator.integrate(legs[0][:0], np.zeros(6)), gtsam.NavState()
    times, rotations, changes, by_bias = [0.0], [np.eye(3)], [np.zeros(9)], [np.zeros((9, 6))]
    for rows in legs:
        for row in rows:
            summed.integrateMeasurement(row[4:], row[1:4], row[0])
        ends = [summed.predict(origin, to_bias(bias)) for bias in _nudged(np.zeros(6))]
        times.append(summed.deltaTij())
        rotations.append(ends[0].attitude().matrix())
        changes.append(np.concatenate([np.zeros(3), summed.deltaPij(), summed.deltaVij()]))
        turns = [log_rotation(rotations[-1].T @ end.attitude().matrix()) for end in ends]
        moved = np.hstack([turns, [[*end.position(), *end.velocity()] for end in ends]])
        by_bias.append((moved[1:] - moved[0]).T / _STEP)
    rates = [legs[0][:4, 1:4].mean(axis=0), *(rows[-4:, 1:4].mean(axis=0) for rows in legs)]
    return _Path(*map(np.array, (times, rotations, rates, changes, by_bias)))
