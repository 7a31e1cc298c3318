"""Finding each ray's Gaussian by walking through the hashed voxels."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.maps.hits import COMPONENT, MAX_HITS, MISS, choose, first_surface_end, meet
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.voxels import locate

_NUDGE_M = 1e-7  # puts a point on a face inside the voxel that the ray enters
_MEMORY = 256  # Gaussians that a ray remembers having been tested against


def cast_rays(
    mixture: Mixture, starts: Array, rays: Array, settings: SeederSettings
) -> tuple[Array, Array]:
    """The Gaussian (N,) that each unit ray (N, 3) hits first, or `MISS`, and its range (N,).

    `starts` is one point (3,), or one for each ray.
    """
    lines = np.empty((len(rays), 6))
    lines[:, :3], lines[:, 3:] = starts, rays
    means, _, *tables = mixture.tables
    limits = settings.gate, settings.min_range_m, settings.max_range_m
    return _cast(means, *tables, float(mixture.voxel_m), lines, limits)  # type: ignore[call-arg, arg-type]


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
    voxel_m: float,
    lines: Array,
    limits: tuple[float, float, float],
) -> tuple[Array, Array]:
    _, nearest, furthest = limits
    tested = np.full(_MEMORY, -1)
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
        count, entered, outside = 0, nearest, furthest
        for k in range(3):
            low = box[k] - start[k]
            near, far = low * _inverse(ray[k]), (low + sides[k] * cell_m) * _inverse(ray[k])
            entered, outside = max(entered, min(near, far)), min(outside, max(near, far))
        end = outside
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
            if clear > 1:
                entered += (clear - 1) * cell_m
                continue
            column, leaves_x = _cross(x, ray[0], voxel_m)
            row, leaves_y = _cross(y, ray[1], voxel_m)
            layer, leaves_z = _cross(z, ray[2], voxel_m)
            entered += _NUDGE_M + min(leaves_x, leaves_y, leaves_z)
            if clear:
                continue
            key, bucket = locate(column, row, layer, len(bucket_starts) - 1)
            listed = count
            for entry in range(bucket_starts[bucket], bucket_starts[bucket + 1]):
                g = members[entry]
                if keys[entry] == key and tested[g % _MEMORY] != i << 32 | g and listed < MAX_HITS:
                    tested[g % _MEMORY], hits[listed, COMPONENT] = i << 32 | g, g
                    listed += 1
            if listed > count:
                count = meet(means, whitening, outlines, start, ray, limits, hits, count, listed)
                end = min(outside, first_surface_end(hits, count))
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
