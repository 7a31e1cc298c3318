"""The body's pose and motion as those of the vehicle's base, in the form that ROS gives them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.poses import adjoint, covariance_in_parent, invert
from gmmloc_ros.messages import Odometry


@dataclass(frozen=True)
class BaseOdometry:
    """Both covariances (6, 6) have the linear part first, and `twist` (6,) is in the base frame."""

    odom_from_base: Pose
    covariance: Array
    twist: Array
    twist_covariance: Array


def base_in_parent(
    parent_from_body: Pose, covariance: Array, body_from_base: Pose
) -> tuple[Pose, Array]:
    """The base's pose, and its covariance as ROS wants it, from the body's tangent covariance."""
    parent_from_base, lever = parent_from_body @ body_from_base, _lever(body_from_base.tobytes())
    return parent_from_base, covariance_in_parent(parent_from_base, lever @ covariance @ lever.T)


def base_odometry(odometry: Odometry, body_from_base: Pose) -> BaseOdometry:
    pose, covariance = base_in_parent(odometry.odom_from_body, odometry.covariance, body_from_base)
    lever = _lever(body_from_base.tobytes())
    jacobian, spread = np.zeros((2, 6, 6))
    jacobian[:3, :3] = pose[:3, :3].T
    jacobian[:3, 3:], jacobian[3:, 3:] = lever[3:, :3], lever[:3, :3]
    spread[:3, :3] = odometry.velocity_covariance
    spread[3:, 3:] = odometry.angular_velocity_covariance
    twist = jacobian @ np.concatenate([odometry.velocity, odometry.angular_velocity])
    return BaseOdometry(pose, covariance, twist, jacobian @ spread @ jacobian.T)


@lru_cache(1)
def _lever(body_from_base: bytes) -> Array:
    """The (6, 6) matrix that takes a step of the body to one of the base."""
    return adjoint(invert(np.frombuffer(body_from_base).reshape(4, 4)))
