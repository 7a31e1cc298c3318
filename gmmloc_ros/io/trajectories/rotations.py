"""Quaternions, as files and messages hold them."""

import math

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
    poses[:, :3, :3] = np.moveaxis(np.array(rotations), -1, 0)
    poses[:, :3, 3] = positions
    return poses


def quaternion_xyzw(rotation: Array) -> Array:
    """The unit quaternion with w >= 0, from the largest row of its outer product with itself."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
    outer = (
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )
    row = outer[max(range(4), key=lambda axis: outer[axis][axis])]
    return np.array(row) / math.copysign(math.hypot(*row), row[3])
