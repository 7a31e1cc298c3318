"""Holding a triangulated point to a plane of the scan, if it really lies on it."""

import numpy as np

from gmmloc_ros.arrays import Array

_GATE_SIGMAS = 3.0


def fuse_planes(points: Array, covariances: Array, planes: Array) -> tuple[Array, Array, Array]:
    """The points (N, 3) and covariances given their `planes` (N, 4), and which planes were used.

    A plane is (n, d) / sigma, or zero. One that the triangulation contradicts is ignored, because
    furniture moves after a scan.
    """
    normals = planes[:, :3]
    errors = np.einsum("ni,ni->n", normals, points) + planes[:, 3]
    cross = np.einsum("nij,nj->ni", covariances, normals)
    variances = 1 + np.einsum("ni,ni->n", normals, cross)
    used = normals.any(axis=1) & (errors**2 < _GATE_SIGMAS**2 * variances)
    gains = cross * (used / variances)[:, None]
    return points - gains * errors[:, None], covariances - gains[:, :, None] * cross[:, None], used
