"""Finding each ray's Gaussian by walking through the hashed voxels."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.association.hits import COMPONENT, MAX_HITS, Vector, choose, first_surface_end, meet
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.voxels import locate

_NUDGE_M = 1e-7  # puts a point on a face inside the voxel that the ray enters
_STRIDES = 6  # through empty space, after which most rays are near a surface
_MEMORY = 256  # Gaussians that a ray remembers having been tested against


def cast_rays(
    mixture: Mixture, starts: Array, rays: Array, settings: SeederSettings
) -> tuple[Array, Array]:
    """The Gaussian (N,) that each unit ray (N, 3) hits first, or `MISS`, and its range (N,).

    `starts` is one point (3,), or one for each ray.
    """
    lines = np.empty((len(rays), 6))
    lines[:, :3], lines[:, 3:] = starts, rays
    tables = mixture.tables
    voxel_m = float(mixture.voxel_m)
    limits = settings.gate, settings.min_range_m, settings.max_range_m
    return _cast(tables.means, *tables[2:], voxel_m, lines, limits)


@compiled
def _approach(clearances: Array, box: Array, lines: Array, limits: Vector) -> Array:
    """The ranges (N, 2) between which each ray can hit anything; none if it is not finite."""
    spans = np.empty((len(lines), 2))
    for i in range(len(lines)):
        first, last = limits[1], limits[2]
        for k in range(3):
            low = box[k] - lines[i, k]
            inverse = _inverse(lines[i, 3 + k])
            near, far = low * inverse, (low + clearances.shape[k] * box[3]) * inverse
            first, last = max(first, min(near, far)), min(last, max(near, far))
            if not abs(lines[i, k]) + abs(lines[i, 3 + k]) < 1e12:
                last = -1.0
        spans[i, 0], spans[i, 1] = first, last
    # All rays stride in turn, so that the processor need not wait for each one's look-up.
    for _ in range(_STRIDES):
        for i in range(len(lines)):
            clear = _clearance(clearances, box, _point(lines, i, spans[i, 0]))
            spans[i, 0] += max(clear - 1, 0) * box[3]
    return spans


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
    limits: Vector,
) -> tuple[Array, Array]:
    """`lines` (N, 6) are starts and directions. `limits` are the gate and the two ranges."""
    spans = _approach(clearances, box, lines, limits)
    components = np.empty(len(lines), np.int64)
    ranges = np.empty(len(lines))
    hits = np.empty((MAX_HITS, 4))
    tested = np.full(_MEMORY, -1)
    for i in range(len(lines)):
        start = lines[i, 0], lines[i, 1], lines[i, 2]
        ray = lines[i, 3], lines[i, 4], lines[i, 5]
        inverse = (_inverse(ray[0]), _inverse(ray[1]), _inverse(ray[2]))
        per_m = 1 / voxel_m
        count = 0
        entered = spans[i, 0]
        end = spans[i, 1]
        for _ in range(int(2 * limits[2] / voxel_m) + 4):
            if not entered < end:
                break
            point = _point(lines, i, entered)
            clear = _clearance(clearances, box, point)
            if clear > 1:
                entered += (clear - 1) * box[3]
                continue
            x, leaves_x = _cross(point[0], inverse[0], voxel_m, per_m)
            y, leaves_y = _cross(point[1], inverse[1], voxel_m, per_m)
            z, leaves_z = _cross(point[2], inverse[2], voxel_m, per_m)
            entered += _NUDGE_M + min(leaves_x, leaves_y, leaves_z)
            if clear:
                continue
            key, bucket = locate(x, y, z, len(bucket_starts) - 1)
            listed = count
            first, last = np.uint32(bucket_starts[bucket]), np.uint32(bucket_starts[bucket + 1])
            for entry in range(first, last):
                g = members[entry]
                slot = np.uint32(g & (_MEMORY - 1))
                mark = i << 32 | g
                is_new = (keys[entry] == key) & (tested[slot] != mark) & (listed < MAX_HITS - 1)
                hits[listed, COMPONENT] = g
                tested[slot] = mark if is_new else tested[slot]
                listed += is_new
            if listed > count:
                count = meet(means, whitening, outlines, start, ray, limits, hits, count, listed)
                end = min(spans[i, 1], first_surface_end(hits, count))
        components[i], ranges[i] = choose(hits, count)
    return components, ranges


@compiled
def _point(lines: Array, i: int, along: float) -> Vector:
    along += _NUDGE_M
    return (
        lines[i, 0] + along * lines[i, 3],
        lines[i, 1] + along * lines[i, 4],
        lines[i, 2] + along * lines[i, 5],
    )


@compiled
def _clearance(clearances: Array, box: Array, point: Vector) -> int:
    """The value of the cell nearest to a point."""
    sides = clearances.shape
    scale = 1 / box[3]
    x = _cell((point[0] - box[0]) * scale, sides[0])
    y = _cell((point[1] - box[1]) * scale, sides[1])
    z = _cell((point[2] - box[2]) * scale, sides[2])
    return int(clearances[x, y, z])


@compiled
def _cell(position: float, count: int) -> np.uint32:
    """An index that is in bounds even for NaN."""
    return np.uint32(min(position if position > 0 else 0.0, count - 1.0))


@compiled
def _inverse(direction: float) -> float:
    return 1 / (direction if abs(direction) > 1e-12 else 1e-12)


@compiled
def _cross(position: float, inverse: float, voxel_m: float, per_m: float) -> tuple[int, float]:
    """Along one axis: a point's voxel, and where a ray of this `inverse` direction leaves it."""
    index = math.floor(position * per_m)
    return index, max(((index + (inverse > 0)) * voxel_m - position) * inverse, 0.0)
