"""Rigid transforms. The tangent is rotation first, then translation, both in the body frame."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose

_IDENTITY = np.eye(4)


def make_pose(rotation: Array, translation: Array) -> Pose:
    pose = _IDENTITY.copy()
    pose[:3, :3], pose[:3, 3] = rotation, translation
    return pose


def invert(a_from_b: Pose) -> Pose:
    (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = a_from_b.tolist()
    first = a, d, g, -(a * x + d * y + g * z)
    second = b, e, h, -(b * x + e * y + h * z)
    third = c, f, i, -(c * x + f * y + i * z)
    return np.array((*first, *second, *third, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def transform(a_from_b: Pose, points: Array) -> Array:
    """Points (..., 3) of frame b, in frame a."""
    return points @ a_from_b[:3, :3].T + a_from_b[:3, 3]


def skew(vector: Array) -> Array:
    x, y, z = vector.tolist()
    return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)


def exp_rotation(vector: Array) -> Array:
    """The rotation matrix of a rotation vector."""
    x, y, z = vector.tolist()
    angle = max(math.hypot(x, y, z), 1e-12)
    a, b, c = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2, math.cos(angle)
    first = c + b * x * x, b * x * y - a * z, b * x * z + a * y
    second = b * x * y + a * z, c + b * y * y, b * y * z - a * x
    third = b * x * z - a * y, b * y * z + a * x, c + b * z * z
    return np.array(first + second + third).reshape(3, 3)


def exp_rotations(vectors: Array) -> Array:
    """The rotation matrices (..., 3, 3) of rotation vectors (..., 3)."""
    cross, _, sinc, second = _rodrigues_terms(vectors)
    return np.eye(3) + sinc * cross + second * (cross @ cross)


def exp_twists(twists: Array) -> Array:
    """The transforms (N, 4, 4) at the ends of the arcs of twists (N, 6): SE(3)'s exponential."""
    cross, angles, sinc, second = _rodrigues_terms(twists[:, :3])
    squared = cross @ cross
    along_arc = np.eye(3) + second * cross + (1 - sinc) / angles**2 * squared
    transforms = np.zeros((len(twists), 4, 4))
    transforms[:, :3, :3] = np.eye(3) + sinc * cross + second * squared
    transforms[:, :3, 3:] = along_arc @ twists[:, 3:, None]
    transforms[:, 3, 3] = 1
    return transforms


def _rodrigues_terms(vectors: Array) -> tuple[Array, Array, Array, Array]:
    """Cross-product matrices (..., 3, 3), angles, and the factors of each matrix and its square."""
    cross = np.zeros((*vectors.shape, 3))
    cross[..., [2, 0, 1], [1, 2, 0]] = vectors
    cross -= cross.swapaxes(-1, -2)
    angles = np.sqrt((vectors**2).sum(axis=-1) + 1e-30)[..., None, None]
    return cross, angles, np.sin(angles) / angles, 2 * (np.sin(angles / 2) / angles) ** 2


def log_rotation(rotation: Array) -> Array:
    """The rotation vector of a rotation matrix."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
    x, y, z = (zy - yz) / 2, (xz - zx) / 2, (yx - xy) / 2
    sine, cosine = math.hypot(x, y, z), (xx + yy + zz - 1) / 2
    if sine > 1e-7 or cosine > 0:
        scale = math.atan2(sine, cosine) / sine if sine > 1e-7 else 1.0
        return np.array((scale * x, scale * y, scale * z))
    column = (rotation + np.eye(3))[:, np.argmax(np.diag(rotation))]  # a half turn
    return math.pi * column / np.linalg.norm(column)


def retract(pose: Pose, step: Array) -> Pose:
    """Move a pose by a step (6,) in its tangent."""
    return pose @ make_pose(exp_rotation(step[:3]), step[3:])


def local(origin: Pose, pose: Pose) -> Array:
    """The step (6,) that `retract` needs to get from `origin` to `pose`."""
    back = origin[:3, :3].T
    turn = log_rotation(back @ pose[:3, :3])
    return np.concatenate([turn, back @ (pose[:3, 3] - origin[:3, 3])])


def twist_between(origin: Pose, pose: Pose) -> Array:
    """The twist (6,), in the frame of `origin`, whose arc leads to `pose`.

    The series is good to a thousandth for a turn of up to 50 degrees.
    """
    twist = local(origin, pose)
    cross = skew(twist[:3])
    aside = cross @ twist[3:]
    twist[3:] += cross @ aside / 12 - aside / 2
    return twist


def separation(first: Pose, second: Pose) -> tuple[float, float]:
    """Distance in metres and angle in radians between two poses."""
    turn = log_rotation(first[:3, :3].T @ second[:3, :3])
    return math.dist(first[:3, 3].tolist(), second[:3, 3].tolist()), math.hypot(*turn.tolist())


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
