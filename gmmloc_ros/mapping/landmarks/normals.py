"""The slant of the surface at each landmark, from the landmarks around it."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array

_NEIGHBOURS = 32
_BATCH = 4096


def fit_normals(points: Array, each: Callable[..., Iterable[Array]] = map) -> Array:
    """Unit float32 normals (N, 3), of either sign, from robustly fitted planes.

    `each` may be a pool's `map`.
    """
    if len(points) < 4:
        return np.tile(np.array([0, 0, 1], np.float32), (len(points), 1))
    batches = np.split(points, range(_BATCH, len(points), _BATCH))
    return np.concatenate(list(each(partial(_normals_at, KDTree(points)), batches)))


def _normals_at(tree: KDTree, points: Array) -> Array:
    around = tree.data[tree.query(points, min(_NEIGHBOURS, tree.n))[1]]
    weights = np.ones(around.shape[:2])
    for _ in range(3):
        centres = (weights[:, None] @ around) / weights.sum(axis=1)[:, None, None]
        offsets = around - centres
        scatter = (offsets * weights[..., None]).transpose(0, 2, 1) @ offsets
        normal = np.linalg.eigh(scatter)[1][:, :, :1]
        errors = (offsets @ normal)[..., 0] ** 2
        weights = 1 / (1 + errors / (np.median(errors, axis=1, keepdims=True) + 1e-10))
    return normal[..., 0].astype(np.float32)
