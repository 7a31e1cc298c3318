"""Quaternions, as files and messages hold them."""

import numpy as np

from gmmloc_ros.arrays import Array


def poses_from(positions: Array, quaternions_xyzw: Array) -> Array:
    """Poses (N, 4, 4) of positions (N, 3) and quaternions (N, 4) of any length."""
    x, y, z, w = quaternions_xyzw.T / np.linalg.norm(quaternions_xyzw, axis=1)
    rotations = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    ]
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = np.moveaxis(np.array(rotations), -1, 0), positions
    return poses


def quaternion_xyzw(rotation: Array) -> Array:
    """The unit quaternion with w >= 0, from the largest row of its outer product with itself."""
    r, trace = rotation, np.trace(rotation)
    outer = np.empty((4, 4))
    outer[:3, :3] = r + r.T + (1 - trace) * np.eye(3)
    outer[3, :3] = outer[:3, 3] = r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]
    outer[3, 3] = 1 + trace
    row = outer[np.argmax(np.diag(outer))]
    return row / np.copysign(np.linalg.norm(row), row[3])
