"""Finding each ray's Gaussian by walking through the hashed voxels."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.maps.hits import MAX_HITS, MISS, choose, first_surface_end, meet
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.voxels import locate

_NUDGE_M = 1e-7  # puts a point on a face inside the voxel that the ray enters


def cast_rays(
    mixture: Mixture, starts: Array, rays: Array, settings: SeederSettings
) -> tuple[Array, Array]:
    """The Gaussian (N,) that each unit ray (N, 3) hits first, or `MISS`, and its range (N,).

    `starts` is one point (3,), or one for each ray.
    """
    lines = np.empty((len(rays), 6))
    lines[:, :3], lines[:, 3:] = starts, rays
    means, _, *tables = mixture.tables
    limits = float(mixture.voxel_m), settings.gate, settings.min_range_m, settings.max_range_m
    return _cast(means, *tables, lines, limits)  # type: ignore[call-arg, arg-type]


@compiled
def _cast(
    means: Array,
    whitening: Array,
    outlines: Array,
    bucket_starts: Array,
    keys: Array,
    members: Array,
    clearances: Array,
    box: Array,
    lines: Array,
    limits: tuple[float, float, float, float],
) -> tuple[Array, Array]:
    voxel_m, gate, nearest, furthest = limits
    components, ranges = np.empty(len(lines), np.int64), np.empty(len(lines))
    hits, cell_m, sides = np.empty((MAX_HITS, 4)), box[3], clearances.shape
    for i in range(len(lines)):
        start, ray = (
            (lines[i, 0], lines[i, 1], lines[i, 2]),
            (lines[i, 3], lines[i, 4], lines[i, 5]),
        )
        components[i], ranges[i] = MISS, np.nan
        if not abs(start[0]) + abs(start[1]) + abs(start[2]) + abs(ray[0] + ray[1] + ray[2]) < 1e12:
            continue
        count, entered, end = 0, nearest, furthest
        for k in range(3):
            low = box[k] - start[k]
            near, far = low * _inverse(ray[k]), (low + sides[k] * cell_m) * _inverse(ray[k])
            entered, end = max(entered, min(near, far)), min(end, max(near, far))
        for _ in range(int(2 * furthest / voxel_m) + 4):
            if not entered < end:
                break
            x = start[0] + (entered + _NUDGE_M) * ray[0]
            y = start[1] + (entered + _NUDGE_M) * ray[1]
            z = start[2] + (entered + _NUDGE_M) * ray[2]
            clear = clearances[
                min(max(int((x - box[0]) / cell_m), 0), sides[0] - 1),
                min(max(int((y - box[1]) / cell_m), 0), sides[1] - 1),
                min(max(int((z - box[2]) / cell_m), 0), sides[2] - 1),
            ]
            if clear:
                entered += clear * cell_m
                continue
            column, leaves_x = _cross(x, ray[0], voxel_m)
            row, leaves_y = _cross(y, ray[1], voxel_m)
            layer, leaves_z = _cross(z, ray[2], voxel_m)
            left = min(entered + _NUDGE_M + min(leaves_x, leaves_y, leaves_z), end)
            key, bucket = locate(column, row, layer, len(bucket_starts) - 1)
            for entry in range(bucket_starts[bucket], bucket_starts[bucket + 1]):
                if keys[entry] != key:
                    continue
                g = np.int64(members[entry])
                along, sigma, squared = meet(means, whitening, outlines, g, start, ray, gate)
                # A hit counts in the voxel where it lies, and so only once.
                if entered <= along < left and count < MAX_HITS:
                    hits[count, 0], hits[count, 1], hits[count, 2] = along, sigma, squared
                    hits[count, 3] = g
                    count += 1
            entered = left
            if count:
                end = min(end, first_surface_end(hits, count))
        components[i], ranges[i] = choose(hits, count)
    return components, ranges


@compiled
def _inverse(direction: float) -> float:
    return 1 / (direction if abs(direction) > 1e-12 else 1e-12)


@compiled
def _cross(position: float, direction: float, voxel_m: float) -> tuple[int, float]:
    """Along one axis: the voxel that a point is in, and the range at which a ray leaves it."""
    index, inverse = math.floor(position / voxel_m), _inverse(direction)
    return index, max(((index + (inverse > 0)) * voxel_m - position) * inverse, 0.0)
