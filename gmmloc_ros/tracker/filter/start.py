"""The state with which the filter starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation import calibration as cal
from gmmloc_ros.geometry.poses import adjoint, make_pose, skew
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.tracker.filter import layout as at
from gmmloc_ros.tracker.filter.state import Body, FilterState
from gmmloc_ros.tracker.filter.temporal_landmarks import TemporalLandmarks

_OF_THE_IMU = at.CALIBRATION.start + np.array(cal.OF_THE_IMU)
BIAS_SIGMAS = np.repeat([0.15, 0.06], 3)  # m/s², rad/s
_TILT_RAD = 0.15  # a vehicle that accelerates feels gravity this far off
_SPEED, _RATE = 1.5, 1.0  # m/s, rad/s


class Learnt(NamedTuple):
    """What outlasts a filter: its `calibration` (24,) with their `covariance`, and its `bias`."""

    calibration: Array
    covariance: Array
    bias: Array

    @classmethod
    def nothing(cls, prior_sigmas: Array) -> "Learnt":
        """The mount and the clock are held until an IMU is used, and the lenses until a map is."""
        variances = prior_sigmas**2
        variances[cal.OF_THE_IMU + cal.OF_THE_LENSES] = 0
        return cls(np.zeros(cal.SIZE), np.diag(variances), np.zeros(6))

    @classmethod
    def of(cls, state: FilterState) -> "Learnt":
        covariance = state.covariance[at.CALIBRATION, at.CALIBRATION]
        return cls(state.calibration, covariance, state.body.bias)


def started(stamp_ns: int, attitude: Array, learnt: Learnt) -> FilterState:
    """At the world's origin, with a rough `attitude` (3, 3) and an unknown velocity."""
    sigmas = np.zeros(at.FIXED)
    sigmas[:2], sigmas[at.VELOCITY], sigmas[at.RATE] = _TILT_RAD, _SPEED, _RATE
    sigmas[at.BIAS], sigmas[at.ERRORS] = BIAS_SIGMAS, 1.0
    covariance = np.diag(sigmas**2)
    covariance[at.CALIBRATION, at.CALIBRATION] = learnt.covariance
    return FilterState(
        body=Body(
            stamp_ns, make_pose(attitude, np.zeros(3)), np.zeros(3), learnt.bias, np.zeros(3)
        ),
        world_from_map=None,
        errors=np.zeros(at.ERRORS.stop - at.ERRORS.start),
        map_sigmas=np.zeros(2),
        calibration=learnt.calibration,
        anchors=np.empty((0, 4, 4)),
        landmarks=TemporalLandmarks.none(),
        covariance=covariance,
    )


def with_motion(state: FilterState, velocity: Array, bias: Array, covariance: Array) -> FilterState:
    """A started state whose motion is known: `covariance` is over turn, velocity and bias."""
    rows, joint = np.r_[at.TURN, at.VELOCITY, at.BIAS], state.covariance.copy()
    joint[np.ix_(rows, rows)] = covariance
    return replace(state, body=replace(state.body, velocity=velocity, bias=bias), covariance=joint)


def with_imu(state: FilterState, prior_sigmas: Array) -> FilterState:
    """With the mount and the clock free, if they were held. The camera stays as well known.

    That takes the body's motion. Freed before it is known, they would be settled by its errors.
    """
    if state.covariance.diagonal()[_OF_THE_IMU].any() or not state.has_gyroscope:
        return state
    body, directions = state.body, np.zeros((at.FIXED, cal.SIZE))
    directions[at.CALIBRATION] = np.eye(cal.SIZE)
    directions[at.POSE, cal.MOUNT] = -adjoint(body.world_from_body)
    directions[at.POSE, cal.CLOCK] = -adjoint(body.world_from_body) @ state.sure_twist
    directions[at.VELOCITY] = skew(body.velocity) @ directions[at.TURN]  # it turns with the body
    directions[at.BIAS][3:, cal.MOUNT_TURN] = skew(body.rate)
    return state.loosened((directions * prior_sigmas)[:, cal.OF_THE_IMU])


def with_lenses(state: FilterState, given: Rig, prior_sigmas: Array) -> FilterState:
    """With the lenses free, if they were held. Only known points can be trusted to calibrate them.

    A mount that was learnt meanwhile has taken a shifted centre for a turn, and gives that back.
    """
    variances = np.diagonal(state.covariance)[at.CALIBRATION]
    if variances[cal.OF_THE_LENSES].any():
        return state
    directions = np.zeros((at.FIXED, cal.SIZE))
    directions[at.CALIBRATION] = np.eye(cal.SIZE)
    if variances[cal.MOUNT_TURN].any():
        right, down = given.cameras[0].body_from_camera[:3, :2].T
        by_lens = directions[at.CALIBRATION][cal.MOUNT_TURN, cal.LENSES[0]]
        by_lens[:, 2], by_lens[:, 3] = down, -right
    return state.loosened((directions * prior_sigmas)[:, cal.OF_THE_LENSES])


def without_imu(state: FilterState) -> FilterState:
    """With all forgotten that a faulty IMU may have spoilt: biases, mount and clock."""
    calibration = state.calibration.copy()
    calibration[cal.OF_THE_IMU] = 0
    state = state.with_prior(_OF_THE_IMU, np.zeros((len(_OF_THE_IMU),) * 2))
    state = state.with_prior(at.BIAS, np.diag(BIAS_SIGMAS**2))
    return replace(state, body=replace(state.body, bias=np.zeros(6)), calibration=calibration)
