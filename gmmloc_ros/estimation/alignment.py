"""Compiled alignment of a landmark's patch to an image.

The patch is warped to the present view through the landmark's tangent plane and smeared by the
camera's motion, then moved by Lucas-Kanade steps that are blind to gain and offset. Since the
patch never changes, the measurement does not drift.
"""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Image, compiled
from gmmloc_ros.geometry.lens import project_point

RADIUS = 5
SIDE = 2 * RADIUS + 1
AREA = SIDE * SIDE
UNTRIED, MISSED, FOUND = 0, 1, 2

_MAX_SHRINK, _MAX_ZOOM = 2.6, 3.2  # beyond these the patch holds too little of the view
_COARSE_ZOOM = 1.5  # from here on the half-size image matches the patch's detail better
_CORRELATED_PIXELS = 6.0  # neighbouring residuals are not independent


@compiled
def _warp_template(
    patch: Array, centre: Array, warp: Array, smear_u: float, smear_v: float, out: Array
) -> None:
    """Fill `out` (SIDE + 2, SIDE + 2) through `warp`, averaged along the smear."""
    steps = min(int(math.hypot(smear_u, smear_v) / 1.8) + 1, 7)
    limit = np.float32(patch.shape[0] - 1.001)
    xu, xv = np.float32(warp[0]), np.float32(warp[1])
    yu, yv = np.float32(warp[2]), np.float32(warp[3])
    zero, one = np.float32(0), np.float32(1)
    out[:] = 0
    for step in range(steps):
        share = (step + 0.5) / steps - 0.5
        u0, v0 = share * smear_u - RADIUS - 1, share * smear_v - RADIUS - 1
        x0 = np.float32(centre[0] + warp[0] * u0 + warp[1] * v0)
        y0 = np.float32(centre[1] + warp[2] * u0 + warp[3] * v0)
        for row in range(SIDE + 2):
            for column in range(SIDE + 2):
                x = min(max(zero, x0 + xu * np.float32(column) + xv * np.float32(row)), limit)
                y = min(max(zero, y0 + yu * np.float32(column) + yv * np.float32(row)), limit)
                i, j = np.uint32(y), np.uint32(x)
                k, m = np.uint32(i + 1), np.uint32(j + 1)
                a, b = x - np.float32(j), y - np.float32(i)
                top = np.float32(patch[i, j]) * (one - a) + np.float32(patch[i, m]) * a
                bottom = np.float32(patch[k, j]) * (one - a) + np.float32(patch[k, m]) * a
                out[row, column] += top * (one - b) + bottom * b


@compiled
def _prepare_basis(template: Array, basis: Array) -> tuple[float, float, float]:
    """The unit zero-mean template and its gradients, less what gain and offset explain.

    Returns the gradients' (2, 2) Gram matrix as uu, uv, vv.
    """
    for row in range(SIDE):
        for column in range(SIDE):
            at = row * SIDE + column
            basis[0, at] = template[row + 1, column + 1]
            basis[1, at] = (template[row + 1, column + 2] - template[row + 1, column]) / 2
            basis[2, at] = (template[row + 2, column + 1] - template[row, column + 1]) / 2
    for k in range(3):
        mean = np.float32(0)
        for at in range(AREA):
            mean += basis[k, at]
        for at in range(AREA):
            basis[k, at] -= mean / np.float32(AREA)
    tt = tu = tv = np.float32(0)
    for at in range(AREA):
        tt += basis[0, at] * basis[0, at]
        tu += basis[0, at] * basis[1, at]
        tv += basis[0, at] * basis[2, at]
    if not tt > 1:
        return 0.0, 0.0, 0.0
    scale = np.float32(1 / math.sqrt(tt))
    uu = uv = vv = np.float32(0)
    for at in range(AREA):
        t = basis[0, at]
        u, v = (basis[1, at] - t * (tu / tt)) * scale, (basis[2, at] - t * (tv / tt)) * scale
        basis[0, at], basis[1, at], basis[2, at] = t * scale, u, v
        uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
    return float(uu), float(uv), float(vv)


@compiled
def _slide(
    image: Image, basis: Array, gram: tuple[float, float, float], u: float, v: float, reach: float
) -> tuple[float, float, float]:
    """The pixel near (u, v) that fits the template best, and the correlation there (0 if none)."""
    uu, uv, vv = gram
    determinant = uu * vv - uv * uv
    start_u, start_v, one = u, v, np.float32(1)
    for iteration in range(12):
        inside_u = RADIUS <= u < image.shape[1] - RADIUS - 1
        if not (inside_u and RADIUS <= v < image.shape[0] - RADIUS - 1):
            break
        left, top = int(u) - RADIUS, int(v) - RADIUS
        a, b = np.float32(u - int(u)), np.float32(v - int(v))
        w00, w01, w10, w11 = (one - a) * (one - b), a * (one - b), (one - a) * b, a * b
        middle = np.float32(image[top + RADIUS, left + RADIUS])  # keeps float32 sums small
        total = squares = along = along_u = along_v = np.float32(0)
        for row in range(SIDE):
            i, k = np.uint64(top + row), np.uint64(top + row + 1)
            for column in range(SIDE):
                j, m = np.uint64(left + column), np.uint64(left + column + 1)
                at = np.uint64(row * SIDE + column)
                value = w00 * np.float32(image[i, j]) + w01 * np.float32(image[i, m]) - middle
                value += w10 * np.float32(image[k, j]) + w11 * np.float32(image[k, m])
                total += value
                squares += value * value
                along += value * basis[0, at]
                along_u += value * basis[1, at]
                along_v += value * basis[2, at]
        spread = math.sqrt(max(float(squares - total * total / AREA), 0.0))
        if spread < 2.0:
            break
        correlation = float(along) / spread
        if iteration >= 2 and correlation < 0.35:
            break
        gain = max(correlation, 0.7) * spread * determinant
        du = float(vv * along_u - uv * along_v) / gain
        dv = float(uu * along_v - uv * along_u) / gain
        length = math.hypot(du, dv)
        u, v = u - du / max(length, 1.0), v - dv / max(length, 1.0)
        if not math.hypot(u - start_u, v - start_v) <= reach:
            break
        if length < 0.02 or (iteration == 11 and length < 0.1):
            return u, v, correlation
    return u, v, 0.0


@compiled
def _plane_warp(stored: Array, present: Array, normal: Array, warp: Array) -> tuple[float, float]:
    """Patch pixels per image pixel as `warp` (4,), and its largest and smallest stretch."""
    nx, ny, nz = float(normal[0]), float(normal[1]), float(normal[2])
    ax, ay, az = (0.0, nz, -ny) if abs(nx) < 0.6 else (-nz, 0.0, nx)
    bx, by, bz = ny * az - nz * ay, nz * ax - nx * az, nx * ay - ny * ax
    p = present[0, 0] * ax + present[0, 1] * ay + present[0, 2] * az
    q = present[0, 0] * bx + present[0, 1] * by + present[0, 2] * bz
    r = present[1, 0] * ax + present[1, 1] * ay + present[1, 2] * az
    s = present[1, 0] * bx + present[1, 1] * by + present[1, 2] * bz
    for row in range(2):
        first = stored[row, 0] * ax + stored[row, 1] * ay + stored[row, 2] * az
        second = stored[row, 0] * bx + stored[row, 1] * by + stored[row, 2] * bz
        warp[2 * row] = (first * s - second * r) / (p * s - q * r)
        warp[2 * row + 1] = (second * p - first * q) / (p * s - q * r)
    turn = math.hypot(warp[0] + warp[3], warp[2] - warp[1]) / 2
    shear = math.hypot(warp[0] - warp[3], warp[2] + warp[1]) / 2
    return turn + shear, turn - shear  # the second is negative from behind the plane


@compiled
def _whiten(uu: float, uv: float, vv: float, out: Array) -> None:
    """A (2, 2) matrix W with Wᵀ W the inverse of this covariance."""
    rest = math.sqrt(vv - uv * uv / uu)
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = 1 / math.sqrt(uu), 0.0, -uv / uu / rest, 1 / rest


@compiled
def _swept(motion: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """How far a small motion (6,) of the camera carries a point that is fixed to it."""
    return (
        motion[1] * z - motion[2] * y + motion[3],
        motion[2] * x - motion[0] * z + motion[4],
        motion[0] * y - motion[1] * x + motion[5],
    )


@compiled
def align_landmarks(
    images: tuple[Image, Image],
    lens: Array,
    camera_from_map: Array,
    smear: Array,
    skew: Array,
    columns: tuple[Array, Array, Array, Array, Array, Array],
    rows: Array,
    starts: Array,
    quota: Array,
    limits: tuple[float, float, float, float],
) -> tuple[Array, Array, Array, Array]:
    """Look for the landmarks `rows` in that order; see `measuring.Search` for the arguments.

    `quota` (rows, columns, 2) is the finds and the tries left in each cell, and is used up.
    Returns each landmark's status, pixel, whitening and correlation.
    """
    points, normals, covariances, patches, centres, jacobians = columns
    cell_px, reach_px, min_correlation, floor_px = limits
    count, pose = len(rows), camera_from_map
    status, correlations = np.zeros(count, np.int8), np.zeros(count)
    pixels, whitening = np.zeros((count, 2)), np.zeros((count, 2, 2))
    template, basis = np.empty((SIDE + 2, SIDE + 2), np.float32), np.empty((3, AREA), np.float32)
    present, warp = np.empty((2, 3)), np.empty(4)
    for n in range(count):
        row = rows[n]
        px, py, pz = points[row, 0], points[row, 1], points[row, 2]
        x = pose[0, 0] * px + pose[0, 1] * py + pose[0, 2] * pz + pose[0, 3]
        y = pose[1, 0] * px + pose[1, 1] * py + pose[1, 2] * pz + pose[1, 3]
        z = pose[2, 0] * px + pose[2, 1] * py + pose[2, 2] * pz + pose[2, 3]
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, x, y, z)
        if len(starts):
            u, v = starts[n, 0], starts[n, 1]
        else:
            mx, my, mz = _swept(skew, x, y, z)
            share = v / images[0].shape[0] - 0.5
            u -= share * (ux * mx + uy * my + uz * mz)
            v -= share * (vx * mx + vy * my + vz * mz)
        inside_u = RADIUS + 2 <= u < images[0].shape[1] - RADIUS - 3
        if not (valid and inside_u and RADIUS + 2 <= v < images[0].shape[0] - RADIUS - 3):
            continue
        cell_v, cell_u = int(v / cell_px), int(u / cell_px)
        if quota[cell_v, cell_u, 0] <= 0 or quota[cell_v, cell_u, 1] <= 0:
            continue
        for k in range(3):
            present[0, k] = ux * pose[0, k] + uy * pose[1, k] + uz * pose[2, k]
            present[1, k] = vx * pose[0, k] + vy * pose[1, k] + vz * pose[2, k]
        most, least = _plane_warp(jacobians[row], present, normals[row], warp)
        if not (most < _MAX_SHRINK and least > 1 / _MAX_ZOOM):
            continue
        level = 1 if most * least < 1 / _COARSE_ZOOM**2 else 0
        size = 1.0 + level
        for k in range(4):
            warp[k] *= size
        mx, my, mz = _swept(smear, x, y, z)
        smear_u, smear_v = ux * mx + uy * my + uz * mz, vx * mx + vy * my + vz * mz
        if not math.hypot(smear_u, smear_v) < 100:
            continue
        status[n] = MISSED
        quota[cell_v, cell_u, 1] -= 1
        _warp_template(patches[row], centres[row], warp, smear_u / size, smear_v / size, template)
        uu, uv, vv = _prepare_basis(template, basis)
        determinant = uu * vv - uv * uv
        if not determinant > 1e-7:
            continue
        u, v, score = _slide(
            images[level], basis, (uu, uv, vv), u / size, v / size, reach_px / size
        )
        correlations[n] = score
        if not score >= min_correlation:
            continue
        noise = _CORRELATED_PIXELS * max(1 / score**2 - 1, 0.0) / AREA / determinant * size**2
        cuu, cuv, cvv = noise * vv + floor_px**2, -noise * uv, noise * uu + floor_px**2
        for j in range(3):
            for k in range(3):
                cuu += present[0, j] * covariances[row, j, k] * present[0, k]
                cuv += present[0, j] * covariances[row, j, k] * present[1, k]
                cvv += present[1, j] * covariances[row, j, k] * present[1, k]
        if cuu > 0 and cuu * cvv > cuv * cuv:
            _whiten(cuu, cuv, cvv, whitening[n])
            status[n], pixels[n, 0], pixels[n, 1] = FOUND, u * size, v * size
            quota[cell_v, cell_u, 0] -= 1
    return status, pixels, whitening, correlations
