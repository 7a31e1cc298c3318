"""The slant of the surface at each landmark, from the landmarks around it."""

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array

_NEIGHBOURS = 32
_BATCH = 8192


def fit_normals(points: Array) -> Array:
    """Unit float32 normals (N, 3), of either sign, from robustly fitted planes."""
    normals = np.tile(np.array([0, 0, 1], np.float32), (len(points), 1))
    if len(points) < 4:
        return normals
    tree = KDTree(points)
    for start in range(0, len(points), _BATCH):
        batch = slice(start, start + _BATCH)
        around = points[tree.query(points[batch], min(_NEIGHBOURS, len(points)))[1]]
        weights = np.ones(around.shape[:2])
        for _ in range(3):
            centres = (weights[:, None] @ around) / weights.sum(axis=1)[:, None, None]
            offsets = around - centres
            scatter = (offsets * weights[..., None]).transpose(0, 2, 1) @ offsets
            normal = np.linalg.eigh(scatter)[1][:, :, :1]
            errors = (offsets @ normal)[..., 0] ** 2
            weights = 1 / (1 + errors / (np.median(errors, axis=1, keepdims=True) + 1e-10))
        normals[batch] = normal[..., 0]
    return normals
