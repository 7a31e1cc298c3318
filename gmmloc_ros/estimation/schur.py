"""Taking the points out of a bundle's normal equations, and solving what is left for the poses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.estimation.reprojection import Linearized, Observations

_DENSE_POSES = 400  # up to here the whole matrix is small, and quicker to solve


class PoseBlocks(NamedTuple):
    """Blocks `values` (B, 6, 6) of a symmetric matrix, none of them below its diagonal."""

    rows: Array
    columns: Array
    values: Array


def eliminate_points(
    observations: Observations, terms: Linearized, covariances: Array
) -> tuple[PoseBlocks, Array]:
    """What points with these covariances (L, 3, 3) add to the poses' Hessian.

    Also returns what they take from the poses' gradients (F, 6).
    """
    poses, points = observations.poses.astype(np.int64), observations.points.astype(np.int64)
    by_point = np.argsort(points * len(terms.pose_gradients) + poses, kind="stable")
    poses, points, couplings = _merged(poses, points, terms.couplings, by_point)
    by_pose = np.argsort(poses, kind="stable")
    pulls = np.zeros_like(terms.pose_gradients)
    blocks = _eliminate(
        poses, points, couplings, by_pose, covariances, terms.point_gradients, pulls
    )
    return PoseBlocks(*blocks), pulls


def solve_blocks(parts: Sequence[PoseBlocks], target: Array) -> Array:
    """The steps (F, 6) that the sum of the parts turns into the target (F, 6).

    No part may have two blocks at one place.
    """
    count = len(target)
    places = [part.rows * count + part.columns for part in parts]
    filled = np.unique(np.concatenate(places))
    values, (rows, columns) = np.zeros((len(filled), 6, 6)), np.divmod(filled, count)
    for part, own in zip(parts, places, strict=True):
        values[np.searchsorted(filled, own)] += part.values
    values[rows == columns] /= 2  # the transpose brings the other half
    if count <= _DENSE_POSES:
        upper = np.zeros((6 * count, 6 * count))
        upper.reshape(count, 6, count, 6)[rows, :, columns] = values
        return np.linalg.solve(upper + upper.T, target.ravel()).reshape(-1, 6)
    return _solve_sparse(PoseBlocks(rows, columns, values), target)


def warm_up_schur() -> None:
    """Load the compiled code."""
    first, vectors = np.zeros(1, np.int64), np.zeros((1, 3))
    poses, points, couplings = _merged(first, first, np.zeros((1, 6, 3)), first)
    _eliminate(poses, points, couplings, first, np.zeros((1, 3, 3)), vectors, np.zeros((1, 6)))


def _solve_sparse(upper: PoseBlocks, target: Array) -> Array:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    starts = np.searchsorted(upper.rows, np.arange(len(target) + 1))
    half = sparse.bsr_matrix((upper.values, upper.columns, starts), (target.size,) * 2)
    whole = (half + half.T).tocsr().T
    factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve(target.ravel()).reshape(-1, 6)


@compiled
def _merged(
    poses: Array, points: Array, couplings: Array, order: Array
) -> tuple[Array, Array, Array]:
    """The observations in that order, with those of one point from one pose summed."""
    new_poses, new_points = np.empty_like(poses), np.empty_like(points)
    sums, last = np.zeros_like(couplings), -1
    for row in order:
        if last < 0 or poses[row] != new_poses[last] or points[row] != new_points[last]:
            last += 1
            new_poses[last], new_points[last] = poses[row], points[row]
        for i in range(6):
            for k in range(3):
                sums[last, i, k] += couplings[row, i, k]
    return new_poses[: last + 1], new_points[: last + 1], sums[: last + 1]


@compiled
def _eliminate(
    poses: Array,
    points: Array,
    couplings: Array,
    by_pose: Array,
    covariances: Array,
    point_gradients: Array,
    pulls: Array,
) -> tuple[Array, Array, Array]:
    """The observations are sorted by point and then pose. The blocks are made row by row."""
    slots = np.full(len(pulls), -1)  # each column's latest block
    rows, columns = np.empty(len(pulls), np.int64), np.empty(len(pulls), np.int64)
    values, count, scaled = np.zeros((len(pulls), 6, 6)), 0, np.empty((6, 3))
    for first in by_pose:
        row, point = poses[first], points[first]
        for i in range(6):
            for k in range(3):
                scaled[i, k] = 0.0
                for m in range(3):
                    scaled[i, k] += couplings[first, i, m] * covariances[point, m, k]
                pulls[row, i] += scaled[i, k] * point_gradients[point, k]
        if count + len(pulls) > len(rows):
            rows, columns = np.concatenate((rows, rows)), np.concatenate((columns, columns))
            values = np.concatenate((values, np.zeros_like(values)))
        for second in range(first, len(points)):
            if points[second] != point:
                break
            column = poses[second]
            if slots[column] < 0 or rows[slots[column]] != row:
                slots[column], rows[count], columns[count] = count, row, column
                count += 1
            slot = slots[column]
            for j in range(6):
                x, y, z = couplings[second, j, 0], couplings[second, j, 1], couplings[second, j, 2]
                for i in range(6):
                    values[slot, i, j] -= scaled[i, 0] * x + scaled[i, 1] * y + scaled[i, 2] * z
    return rows[:count].copy(), columns[:count].copy(), values[:count].copy()
