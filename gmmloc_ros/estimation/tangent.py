"""Compiled twins of `transform`, `retract` and `local` of `geometry.poses`, and a small solver."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose, compiled, inlined


@inlined
def transformed(a_from_b: Pose, points: Array, row: int) -> tuple[float, float, float]:
    """One of the points (N, 3) of frame b, in frame a."""
    x, y, z = points[row, 0], points[row, 1], points[row, 2]
    return (
        a_from_b[0, 0] * x + a_from_b[0, 1] * y + a_from_b[0, 2] * z + a_from_b[0, 3],
        a_from_b[1, 0] * x + a_from_b[1, 1] * y + a_from_b[1, 2] * z + a_from_b[1, 3],
        a_from_b[2, 0] * x + a_from_b[2, 1] * y + a_from_b[2, 2] * z + a_from_b[2, 3],
    )


@compiled
def retract_in_place(pose: Pose, step: Array) -> None:
    x, y, z = step[0], step[1], step[2]
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-12)
    first, second = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for i in range(3):
        a, b, c = pose[i, 0], pose[i, 1], pose[i, 2]
        pose[i, 3] += a * step[3] + b * step[4] + c * step[5]
        d, e, f = b * z - c * y, c * x - a * z, a * y - b * x
        pose[i, 0] = a + first * d + second * (e * z - f * y)
        pose[i, 1] = b + first * e + second * (f * x - d * z)
        pose[i, 2] = c + first * f + second * (d * y - e * x)


@compiled
def local_step(origin: Pose, pose: Pose) -> Array:
    """For rotations of less than a half turn."""
    r = np.zeros((3, 4))
    for i in range(3):
        for k in range(3):
            for j in range(3):
                r[i, j] += origin[k, i] * pose[k, j]
            r[i, 3] += origin[k, i] * (pose[k, 3] - origin[k, 3])
    x, y, z = (r[2, 1] - r[1, 2]) / 2, (r[0, 2] - r[2, 0]) / 2, (r[1, 0] - r[0, 1]) / 2
    sine = max(math.sqrt(x * x + y * y + z * z), 1e-12)
    scale = math.atan2(sine, (r[0, 0] + r[1, 1] + r[2, 2] - 1) / 2) / sine
    step = np.empty(6)
    step[0], step[1], step[2] = x * scale, y * scale, z * scale
    step[3], step[4], step[5] = r[0, 3], r[1, 3], r[2, 3]
    return step


@compiled
def solve_in_place(matrix: Array, vector: Array) -> None:
    """Gauss-Jordan on a positive definite `matrix`. The solution replaces `vector`."""
    size = len(vector)
    for pivot in range(size):
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                vector[row] -= factor * vector[pivot]
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
    for row in range(size):
        vector[row] /= matrix[row, row]
