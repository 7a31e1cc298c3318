"""Finding each ray's Gaussian by walking through the hashed voxels."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.maps.hits import MAX_HITS, MISS, SAME_SURFACE_M, choose, meet
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.voxels import locate


def cast_rays(
    mixture: Mixture, starts: Array, rays: Array, settings: SeederSettings
) -> tuple[Array, Array]:
    """The Gaussian (N,) that each unit ray (N, 3) hits first, or `MISS`, and its range (N,).

    `starts` is one point (3,), or one for each ray.
    """
    lines = np.empty((len(rays), 6))
    lines[:, :3], lines[:, 3:] = starts, rays
    means, _, whitening, outlines, bucket_starts, keys, members = mixture.tables
    limits = float(mixture.voxel_m), settings.gate, settings.min_range_m, settings.max_range_m
    return _cast(means, whitening, outlines, bucket_starts, keys, members, lines, limits)


@compiled
def _enter(start: float, direction: float, voxel_m: float) -> tuple[int, int, float, float]:
    """Along one axis: the first voxel, the step, and the range to and between crossings."""
    index = math.floor(start / voxel_m)
    if abs(direction) < 1e-12:
        return index, 0, 1e30, 0.0
    face = (index + (direction > 0)) * voxel_m
    return index, 1 if direction > 0 else -1, (face - start) / direction, voxel_m / abs(direction)


@compiled
def _cast(
    means: Array,
    whitening: Array,
    outlines: Array,
    bucket_starts: Array,
    keys: Array,
    members: Array,
    lines: Array,
    limits: tuple[float, float, float, float],
) -> tuple[Array, Array]:
    voxel_m, gate, nearest, furthest = limits
    components, ranges = np.empty(len(lines), np.int64), np.empty(len(lines))
    hits = np.empty((MAX_HITS, 4))
    for i in range(len(lines)):
        start, ray = (
            (lines[i, 0], lines[i, 1], lines[i, 2]),
            (lines[i, 3], lines[i, 4], lines[i, 5]),
        )
        components[i], ranges[i] = MISS, np.nan
        if not abs(start[0]) + abs(start[1]) + abs(start[2]) + abs(ray[0] + ray[1] + ray[2]) < 1e12:
            continue
        x, step_x, next_x, each_x = _enter(start[0], ray[0], voxel_m)
        y, step_y, next_y, each_y = _enter(start[1], ray[1], voxel_m)
        z, step_z, next_z, each_z = _enter(start[2], ray[2], voxel_m)
        count, entered, end = 0, 0.0, furthest
        for _ in range(int(2 * furthest / voxel_m) + 4):
            left = min(next_x, next_y, next_z)
            key, bucket = locate(x, y, z, len(bucket_starts) - 1)
            for entry in range(bucket_starts[bucket], bucket_starts[bucket + 1]):
                if keys[entry] != key:
                    continue
                g = np.int64(members[entry])
                along, sigma, squared = meet(means, whitening, outlines, g, start, ray, gate)
                # A hit counts in the voxel where it lies, and so only once.
                if max(entered, nearest) <= along < min(left, end) and count < MAX_HITS:
                    hits[count, 0], hits[count, 1], hits[count, 2] = along, sigma, squared
                    hits[count, 3] = g
                    count, end = count + 1, min(end, along + SAME_SURFACE_M)
            entered = left
            if entered >= end:
                break
            if next_x == left:
                x, next_x = x + step_x, next_x + each_x
            elif next_y == left:
                y, next_y = y + step_y, next_y + each_y
            else:
                z, next_z = z + step_z, next_z + each_z
        components[i], ranges[i] = choose(hits, count)
    return components, ranges
