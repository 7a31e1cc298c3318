"""Carrying the state to a later time: by GTSAM's preintegration, or at a steady velocity."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import gtsam
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.estimation.inertial import NO_BIAS, Preintegrator
from gmmloc_ros.estimation.linear import inverse
from gmmloc_ros.geometry.poses import adjoint, exp_rotation, make_pose, skew
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import Body, FilterState, carry_clock

_ANGULAR_ACCELERATION, _ACCELERATION = 3.0, 1.8  # densities of what a steady velocity misses
_CLOCK_WANDER = 3e-5  # s/√s
_AXES, _IDENTITY = np.eye(3), np.eye(at.BODY.stop)
# Where the factor's columns hold each state's pose, velocity and bias.
_BEFORE, _AFTER = np.r_[0:9, 18:24], np.r_[9:18, 24:30]


class Transition(NamedTuple):
    """The later `body`. Its error is `matrix` (18, 18) times the earlier one, plus `noise`."""

    body: Body
    matrix: Array
    noise: Array
    inertial: bool

    def noisier(self, factor: float) -> "Transition":
        """With the sigmas of pose and velocity multiplied."""
        factors = np.ones(at.BODY.stop)
        factors[: at.VELOCITY.stop] = factor
        return self._replace(noise=self.noise * np.outer(factors, factors))


class Rate(NamedTuple):
    """The gyroscope's mean reading (3,) about a moment, and that mean's variance."""

    reading: Array
    variance: float


def predicted(state: FilterState, transition: Transition) -> FilterState:
    covariance, matrix = state.covariance.copy(), transition.matrix
    covariance[at.BODY] = matrix @ covariance[at.BODY]
    covariance[:, at.BODY] = covariance[:, at.BODY] @ matrix.T
    moved = covariance[at.BODY, at.BODY] + transition.noise
    covariance[at.BODY, at.BODY] = (moved + moved.T) / 2
    elapsed_s = (transition.body.stamp_ns - state.body.stamp_ns) / 1e9
    calibration = state.calibration.copy()
    calibration[cal.CLOCK] += elapsed_s * calibration[cal.CLOCK_DRIFT]
    clock, drift = at.CALIBRATION.start + cal.CLOCK, at.CALIBRATION.start + cal.CLOCK_DRIFT
    covariance[clock] += elapsed_s * covariance[drift]
    covariance[:, clock] += elapsed_s * covariance[:, drift]
    if covariance[clock, clock] > 0:
        covariance[clock, clock] += _CLOCK_WANDER**2 * elapsed_s
    later = replace(
        state,
        body=transition.body,
        calibration=calibration,
        covariance=covariance,
        expected_steps=np.zeros(at.BODY.stop),
    )
    if not (transition.inertial and state.has_gyroscope):  # no IMU has measured this change
        carry_clock(state, later)
    return later


def inertial_body(
    body: Body, stamp_ns: int, rows: Array, gyro: Array, integrator: Preintegrator
) -> Body:
    """The mean alone of `inertial_transition`. `gyro` (3,) is the reading at `stamp_ns`."""
    before = gtsam.NavState(gtsam.Pose3(body.world_from_body), body.velocity)
    later = integrator.integrate_unbiased(rows, body.bias).predict(before, NO_BIAS)
    return Body(stamp_ns, later.pose().matrix(), later.velocity(), body.bias, gyro - body.bias[3:])


def inertial_transition(
    body: Body, stamp_ns: int, rows: Array, rate: Rate, integrator: Preintegrator
) -> Transition:
    """`rows` (M, 7) of duration, gyro and accel lead up to `stamp_ns`."""
    summed = integrator.integrate_unbiased(rows, body.bias)
    pose = gtsam.Pose3(body.world_from_body)
    later = summed.predict(gtsam.NavState(pose, body.velocity), NO_BIAS)
    values = gtsam.Values(_biases())
    states: tuple[Any, ...] = pose, body.velocity, later.pose(), later.velocity()
    for key, value in enumerate(states):
        values.insert(key, value)
    whitened = gtsam.CombinedImuFactor(0, 1, 2, 3, 4, 5, summed).linearize(values).jacobian()[0]
    root = inverse(whitened[:, _AFTER])
    matrix, noise = np.zeros((2, 18, 18))
    matrix[:15, :15], noise[:15, :15] = -root @ whitened[:, _BEFORE], root @ root.T
    matrix[at.RATE, 12:15], noise[at.RATE, at.RATE] = -_AXES, rate.variance * _AXES
    turning = rate.reading - body.bias[3:]
    after = Body(stamp_ns, later.pose().matrix(), later.velocity(), body.bias, turning)
    return _invariant(body, Transition(after, matrix, noise, inertial=True))


@cache
def _biases() -> gtsam.Values:
    """The factor's last two values. Inserting a bias takes GTSAM longer than linearizing."""
    values = gtsam.Values()
    values.insert(4, NO_BIAS)
    values.insert(5, NO_BIAS)
    return values


def steady_transition(body: Body, stamp_ns: int) -> Transition:
    elapsed_s, pose = (stamp_ns - body.stamp_ns) / 1e9, body.world_from_body
    turn = exp_rotation(body.rate * elapsed_s)
    later = make_pose(pose[:3, :3] @ turn, pose[:3, 3] + body.velocity * elapsed_s)
    matrix, noise, body_from_world = _IDENTITY.copy(), np.zeros((18, 18)), later[:3, :3].T
    matrix[at.TURN, at.TURN] = matrix[at.POSITION, at.POSITION] = turn.T
    matrix[at.TURN, at.RATE] = elapsed_s * _AXES
    matrix[at.POSITION, at.VELOCITY] = elapsed_s * body_from_world
    for place, speed, density, axes in (
        (at.TURN, at.RATE, _ANGULAR_ACCELERATION, _AXES),
        (at.POSITION, at.VELOCITY, _ACCELERATION, body_from_world),
    ):
        variance = density**2 * elapsed_s
        noise[place, place] = variance * elapsed_s**2 / 3 * _AXES
        noise[place, speed] = variance * elapsed_s / 2 * axes
        noise[speed, place] = noise[place, speed].T
        noise[speed, speed] = variance * _AXES
    after = replace(body, stamp_ns=stamp_ns, world_from_body=later)
    return _invariant(body, Transition(after, matrix, noise, inertial=False))


def tangent_from_invariant(body: Body) -> Array:
    """The (18, 18) matrix that gives errors in GTSAM's tangent, with the velocity in the world."""
    matrix, back = _IDENTITY.copy(), body.world_from_body[:3, :3].T
    matrix[at.TURN, at.TURN] = matrix[at.POSITION, at.POSITION] = back
    matrix[at.POSITION, at.TURN] = -back @ skew(body.world_from_body[:3, 3])
    matrix[at.VELOCITY, at.TURN] = -skew(body.velocity)
    return matrix


def _invariant_from_tangent(body: Body) -> Array:
    matrix, rotation = _IDENTITY.copy(), body.world_from_body[:3, :3]
    matrix[at.POSE, at.POSE] = adjoint(body.world_from_body)
    matrix[at.VELOCITY, at.TURN] = skew(body.velocity) @ rotation
    return matrix


def _invariant(before: Body, transition: Transition) -> Transition:
    out = _invariant_from_tangent(transition.body)
    matrix = out @ transition.matrix @ tangent_from_invariant(before)
    return transition._replace(matrix=matrix, noise=out @ transition.noise @ out.T)
