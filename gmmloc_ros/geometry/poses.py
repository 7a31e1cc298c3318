"""Rigid transforms. The tangent is rotation first, then translation, both in the body frame."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose


def make_pose(rotation: Array, translation: Array) -> Pose:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = rotation, translation
    return pose


def invert(a_from_b: Pose) -> Pose:
    rotation = a_from_b[:3, :3].T
    return make_pose(rotation, -rotation @ a_from_b[:3, 3])


def transform(a_from_b: Pose, points: Array) -> Array:
    """Points (..., 3) of frame b, in frame a."""
    return points @ a_from_b[:3, :3].T + a_from_b[:3, 3]


def skew(vector: Array) -> Array:
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def exp_rotation(vector: Array) -> Array:
    """The rotation matrix of a rotation vector."""
    angle = math.sqrt(vector @ vector)
    cross = skew(vector)
    if angle < 1e-8:
        return np.eye(3) + cross
    second = (1 - math.cos(angle)) / angle**2
    return np.eye(3) + math.sin(angle) / angle * cross + second * (cross @ cross)


def exp_rotations(vectors: Array) -> Array:
    """The rotation matrices (..., 3, 3) of rotation vectors (..., 3)."""
    cross = np.zeros((*vectors.shape, 3))
    cross[..., [2, 0, 1], [1, 2, 0]] = vectors
    cross -= cross.swapaxes(-1, -2)
    angles = np.sqrt((vectors**2).sum(axis=-1) + 1e-30)[..., None, None]
    second = 2 * (np.sin(angles / 2) / angles) ** 2
    return np.eye(3) + np.sin(angles) / angles * cross + second * (cross @ cross)


def log_rotation(rotation: Array) -> Array:
    """The rotation vector of a rotation matrix."""
    r = rotation
    axis = np.array([r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]]) / 2
    sine, cosine = math.sqrt(axis @ axis), (r[0, 0] + r[1, 1] + r[2, 2] - 1) / 2
    if sine > 1e-7:
        return axis * (math.atan2(sine, cosine) / sine)
    if cosine > 0:
        return axis
    column = (r + np.eye(3))[:, np.argmax(np.diag(r))]  # a half turn
    return math.pi * column / np.linalg.norm(column)


def retract(pose: Pose, step: Array) -> Pose:
    """Move a pose by a step (6,) in its tangent."""
    return pose @ make_pose(exp_rotation(step[:3]), step[3:])


def local(origin: Pose, pose: Pose) -> Array:
    """The step (6,) that `retract` needs to get from `origin` to `pose`."""
    back = origin[:3, :3].T
    turn = log_rotation(back @ pose[:3, :3])
    return np.concatenate([turn, back @ (pose[:3, 3] - origin[:3, 3])])


def separation(first: Pose, second: Pose) -> tuple[float, float]:
    """Distance in metres and angle in radians between two poses."""
    step = local(first, second)
    return math.sqrt(step[3:] @ step[3:]), math.sqrt(step[:3] @ step[:3])


def adjoint(a_from_b: Pose) -> Array:
    """The (6, 6) matrix that takes a tangent step of frame b to one of a, rigidly attached."""
    rotation = a_from_b[:3, :3]
    result = np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = rotation
    result[3:, :3] = skew(a_from_b[:3, 3]) @ rotation
    return result


def covariance_in_parent(parent_from_body: Pose, covariance: Array) -> Array:
    """A tangent covariance as ROS wants it: position first, about the parent frame's axes."""
    jacobian = np.zeros((6, 6))
    jacobian[:3, 3:] = jacobian[3:, :3] = parent_from_body[:3, :3]
    return jacobian @ covariance @ jacobian.T


def levelling(up: Array) -> Array:
    """The least rotation that takes the unit vector `up` to z."""
    sine = math.hypot(up[0], up[1])
    axis = np.array([up[1], -up[0], 0.0]) / sine if sine > 1e-9 else np.array([1.0, 0.0, 0.0])
    return exp_rotation(axis * math.atan2(sine, up[2]))
