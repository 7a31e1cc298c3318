"""The camera's pose from three points, by Grunert's quartic, and RANSAC around that.

PoseLib has no wheel for aarch64, and OpenCV's RANSAC takes two to three times as long.
"""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled

_LEAST_SAMPLES = 50
_LOG_MISS_CHANCE = math.log(1e-5)


@compiled
def best_sample(bearings: Array, points: Array, tolerance: float, samples: Array) -> Array:
    """The camera from world (3, 4) that most matches support, or zeros if no sample gives one.

    Unit `bearings` (N, 3) have z > 0, `tolerance` is on the plane z = 1, and `samples` (S, 3) are
    rows to try. It stops early once a better sample has become unlikely.
    """
    columns = np.empty((5, len(points)), np.float32)
    for n in range(len(points)):
        columns[0, n], columns[1, n], columns[2, n] = points[n, 0], points[n, 1], points[n, 2]
        columns[3, n] = bearings[n, 0] / bearings[n, 2]
        columns[4, n] = bearings[n, 1] / bearings[n, 2]
    poses, best = np.zeros((4, 3, 4)), np.zeros((3, 4))
    most, needed = 0, float(len(samples))
    for trial in range(len(samples)):
        if trial > needed and trial > _LEAST_SAMPLES:
            break
        for index in range(solve_p3p(bearings, points, samples[trial], poses)):
            support = _support(poses[index], columns, tolerance)
            if support > most:
                most = support
                for i in range(3):
                    for j in range(4):
                        best[i, j] = poses[index, i, j]
                needed = _LOG_MISS_CHANCE / math.log1p(-((most / (len(points) + 1)) ** 3))
    return best


@compiled
def _support(pose: Array, columns: Array, tolerance: float) -> int:
    """In float32 and with no division, so that the loop is vectorized."""
    single, m = np.float32, pose
    a, b, c, d = single(m[0, 0]), single(m[0, 1]), single(m[0, 2]), single(m[0, 3])
    e, f, g, h = single(m[1, 0]), single(m[1, 1]), single(m[1, 2]), single(m[1, 3])
    i, j, k, t = single(m[2, 0]), single(m[2, 1]), single(m[2, 2]), single(m[2, 3])
    limit, count = single(tolerance**2), 0
    for n in range(columns.shape[1]):
        x, y, z = columns[0, n], columns[1, n], columns[2, n]
        depth = i * x + j * y + k * z + t
        du = a * x + b * y + c * z + d - columns[3, n] * depth
        dv = e * x + f * y + g * z + h - columns[4, n] * depth
        count += du * du + dv * dv < limit * depth * abs(depth)
    return count


Vector = tuple[float, float, float]


@compiled
def solve_p3p(bearings: Array, points: Array, rows: Array, poses: Array) -> int:
    """Write each camera from world that fits three `rows` into `poses` (4, 3, 4); count them.

    With the three ranges as s, u s and v s, the law of cosines gives u = N(v) / D(v), and a
    quartic in v.
    """
    f1, f2, f3 = _row(bearings, rows[0]), _row(bearings, rows[1]), _row(bearings, rows[2])
    p1, p2, p3 = _row(points, rows[0]), _row(points, rows[1]), _row(points, rows[2])
    side12, side13, side23 = _mix(1.0, p2, p1), _mix(1.0, p3, p1), _mix(1.0, p3, p2)
    cos12, cos13, cos23 = _dot(f1, f2), _dot(f1, f3), _dot(f2, f3)
    square13 = _dot(side13, side13)
    ratio = _dot(side12, side12) / square13
    excess = _dot(side23, side23) / square13 - ratio
    n2, n1, n0 = excess - 1, -2 * excess * cos13, excess + 1
    d1, d0 = -2 * cos23, 2 * cos12
    # The quartic is N (N - d0 D) + E D², with E = 1 - ratio (1 + v² - 2 v cos13).
    m1, m0 = n1 - d0 * d1, n0 - d0 * d0
    e2, e1, e0 = -ratio, 2 * ratio * cos13, 1 - ratio
    q2, q1, q0 = d1 * d1, 2 * d1 * d0, d0 * d0
    lead = n2 * n2 + e2 * q2
    roots = _quartic_roots(
        (n2 * m1 + n1 * n2 + e2 * q1 + e1 * q2) / lead,
        (n2 * m0 + n1 * m1 + n0 * n2 + e2 * q0 + e1 * q1 + e0 * q2) / lead,
        (n1 * m0 + n0 * m1 + e1 * q0 + e0 * q1) / lead,
        (n0 * m0 + e0 * q0) / lead,
    )
    world, count = _triad(side12, side13), 0
    for v in roots:
        u = ((n2 * v + n1) * v + n0) / (d1 * v + d0)
        if not (u > 0 and v > 0):
            continue
        camera = _triad(_mix(u, f2, f1), _mix(v, f3, f1))
        first_range = math.sqrt(square13 / (1 + v * v - 2 * v * cos13))
        pose = poses[count]
        for i in range(3):
            for j in range(3):
                pose[i, j] = camera[0][i] * world[0][j] + camera[1][i] * world[1][j]
                pose[i, j] += camera[2][i] * world[2][j]
            pose[i, 3] = first_range * f1[i] - _dot(_row(pose, i), p1)
        count += math.isfinite(pose[0, 3])
    return count


@compiled
def _quartic_roots(b: float, c: float, d: float, e: float) -> tuple[float, float, float, float]:
    """Of x⁴ + b x³ + c x² + d x + e by Ferrari's method, with NaN for each complex root."""
    shift = b / 4
    p = c - 6 * shift**2
    q = d - 2 * c * shift + 8 * shift**3
    r = e - d * shift + c * shift**2 - 3 * shift**4
    m = _largest_cubic_root(p, p * p / 4 - r, -q * q / 8)
    root = np.sqrt(2 * m)
    first, second = np.sqrt(-2 * (p + m + q / root)), np.sqrt(-2 * (p + m - q / root))
    return (
        (root + first) / 2 - shift,
        (root - first) / 2 - shift,
        (second - root) / 2 - shift,
        (-second - root) / 2 - shift,
    )


@compiled
def _largest_cubic_root(b: float, c: float, d: float) -> float:
    """Of x³ + b x² + c x + d. A Newton step restores the digits that the formulas cancel."""
    p, q = (b * b - 3 * c) / 9, (2 * b**3 - 9 * b * c + 27 * d) / 54
    if q * q < p**3:
        x = 2 * math.sqrt(p) * math.cos(math.acos(-q / math.sqrt(p**3)) / 3) - b / 3
    else:
        part = -math.copysign((abs(q) + math.sqrt(q * q - p**3)) ** (1 / 3), q)
        x = part + p / part - b / 3
    return x - (((x + b) * x + c) * x + d) / ((3 * x + 2 * b) * x + c)


@compiled
def _triad(first: Vector, second: Vector) -> tuple[Vector, Vector, Vector]:
    """Orthonormal axes: along the first vector, normal to both, and the third."""
    along, normal = _unit(first), _unit(_cross(first, second))
    return along, normal, _cross(along, normal)


@compiled
def _row(array: Array, row: int) -> Vector:
    return array[row, 0], array[row, 1], array[row, 2]


@compiled
def _mix(scale: float, a: Vector, b: Vector) -> Vector:
    """`scale * a - b`."""
    return scale * a[0] - b[0], scale * a[1] - b[1], scale * a[2] - b[2]


@compiled
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _unit(a: Vector) -> Vector:
    scale = 1 / math.sqrt(_dot(a, a))
    return scale * a[0], scale * a[1], scale * a[2]
