"""A continuous pose from one that may jump, as REP-105 splits them."""

import math
from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.geometry.poses import (
    adjoint,
    covariance_in_parent,
    exp_rotation,
    invert,
    make_pose,
    skew,
)
from gmmloc_ros.messages import Motion

_RESTART_S = 0.5  # a stamp further back than this starts a new timeline
_ACCELERATION, _ANGULAR_ACCELERATION = 5.0, 10.0  # m/s², rad/s²: what may go unseen in a gap


@dataclass(frozen=True)
class BaseOdometry:
    """Both covariances (6, 6) have the linear part first, and `twist` (6,) is in the base frame."""

    map_from_odom: Pose
    odom_from_base: Pose
    covariance: Array
    twist: Array
    twist_covariance: Array


def base_in_parent(
    parent_from_body: Pose, covariance: Array, body_from_base: Pose
) -> tuple[Pose, Array]:
    """The base's pose, and its covariance as ROS wants it, from the body's tangent covariance."""
    parent_from_base, lever = parent_from_body @ body_from_base, adjoint(invert(body_from_base))
    return parent_from_base, covariance_in_parent(parent_from_base, lever @ covariance @ lever.T)


class ContinuousOdometry:
    """The odom frame starts as the map's, with z up, and moves only when the estimate jumps.

    So it does not drift: a small correction is eased into the odometry, and only what the vehicle
    cannot have flown goes into map to odom. Roll and pitch are never taken out of the odometry.
    """

    def __init__(self, up: tuple[float, ...], settings: RosSettings) -> None:
        self.jumps = 0
        self._settings = settings
        self._anchor = make_pose(_levelling(np.array(up)), np.zeros(3))  # odom from map
        self._last: Motion | None = None
        self._odom_from_body = np.eye(4)

    def update(
        self, motion: Motion, body_from_base: Pose, gyro_variance: float
    ) -> BaseOdometry | None:
        """None for a stamp that is not later than the last."""
        elapsed = math.inf if self._last is None else (motion.stamp_ns - self._last.stamp_ns) / 1e9
        if -_RESTART_S < elapsed <= 0:
            return None
        if self._last is not None and elapsed > 0:
            self._odom_from_body = self._follow(self._last, motion, elapsed)
        else:
            self._odom_from_body = self._anchor @ motion.map_from_body
        self._last = motion
        return BaseOdometry(
            motion.map_from_body @ invert(self._odom_from_body),
            *base_in_parent(self._odom_from_body, motion.covariance, body_from_base),
            *_base_twist(motion, body_from_base, gyro_variance),
        )

    def _follow(self, last: Motion, motion: Motion, elapsed: float) -> Pose:
        config, before = self._settings, self._odom_from_body
        turn = exp_rotation((last.angular_velocity + motion.angular_velocity) * (elapsed / 2))
        target = self._anchor @ motion.map_from_body
        error = before[:3, :3] @ turn @ target[:3, :3].T
        yaw = math.atan2(error[1, 0] - error[0, 1], error[0, 0] + error[1, 1])
        turned = abs(yaw) > math.radians(config.jump_deg) + _ANGULAR_ACCELERATION * elapsed**2 / 2
        velocity = self._anchor[:3, :3] @ last.velocity
        if turned:
            self._anchor = (
                make_pose(exp_rotation(np.array([0, 0, yaw])), np.zeros(3)) @ self._anchor
            )
            target = self._anchor @ motion.map_from_body
        flown = before[:3, 3] + (velocity + self._anchor[:3, :3] @ motion.velocity) * (elapsed / 2)
        gap = target[:3, 3] - flown
        if turned or math.hypot(*gap) > config.jump_m + _ACCELERATION * elapsed**2 / 2:
            self.jumps += 1
            self._anchor[:3, 3] -= gap
            target[:3, 3] = flown
        else:
            target[:3, 3] -= gap * math.exp(-elapsed / config.odometry_ease_s)
        return target


def _levelling(up: Array) -> Array:
    """The least rotation that takes `up` to z."""
    axis = np.cross(up, [0.0, 0.0, 1.0])
    sine = float(np.linalg.norm(axis))
    direction = axis / sine if sine > 1e-9 else np.array([1.0, 0.0, 0.0])
    return exp_rotation(direction * math.atan2(sine, up[2]))


def _base_twist(motion: Motion, body_from_base: Pose, gyro_variance: float) -> tuple[Array, Array]:
    base_from_body, body_from_map = body_from_base[:3, :3].T, motion.map_from_body[:3, :3].T
    jacobian = np.zeros((6, 6))
    jacobian[:3, :3] = base_from_body @ body_from_map
    jacobian[:3, 3:] = -base_from_body @ skew(body_from_base[:3, 3])
    jacobian[3:, 3:] = base_from_body
    spread = gyro_variance * np.eye(6)
    spread[:3, :3] = motion.velocity_covariance
    twist = jacobian @ np.concatenate([motion.velocity, motion.angular_velocity])
    return twist, jacobian @ spread @ jacobian.T
