"""Compiled alignment of a landmark's patch to an image.

The patch is warped to the present view through the landmark's tangent plane and smeared by the
camera's motion, then moved by Lucas-Kanade steps that are blind to gain and offset. Since the
patch never changes, the measurement does not drift.
"""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Image, compiled, inlined
from gmmloc_ros.estimation.tangent import transformed
from gmmloc_ros.estimation.template import AREA, RADIUS, blank_template, slide, warp_patch
from gmmloc_ros.geometry.lens import project_point

MISSED, FOUND = 1, 2  # and 0 for a landmark that was not tried

_MAX_SHRINK, _MAX_ZOOM = 2.6, 3.2  # beyond these the patch holds too little of the view
_COARSE_ZOOM = 1.5  # from here on the half-size image matches the patch's detail better
_CORRELATED_PIXELS = 6.0  # neighbouring residuals are not independent


@inlined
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


@inlined
def _whiten(uu: float, uv: float, vv: float, out: Array) -> None:
    """A (2, 2) matrix W with Wᵀ W the inverse of this covariance."""
    rest = math.sqrt(vv - uv * uv / uu)
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = 1 / math.sqrt(uu), 0.0, -uv / uu / rest, 1 / rest


@inlined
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
    template, present, warp = blank_template(), np.empty((2, 3)), np.empty(4)
    for n in range(count):
        row = rows[n]
        x, y, z = transformed(pose, points, row)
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
        moments = warp_patch(
            patches[row], centres[row], warp, smear_u / size, smear_v / size, template
        )
        uu, uv, vv = moments.uu, moments.uv, moments.vv
        determinant = uu * vv - uv * uv
        if not determinant > 1e-7:
            continue
        u, v, score = slide(images[level], template, moments, u / size, v / size, reach_px / size)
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
