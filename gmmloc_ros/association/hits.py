"""Where a ray meets a Gaussian, and which of several such hits is the surface that is seen."""

import math
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.maps.mixture import OUTLINE_EDGES

MISS = -1
MAX_HITS = 128
COMPONENT, _RANGE, _VARIANCE, _SQUARED = range(4)
"""A hit: the Gaussian, where the ray is nearest to it, and the squared Mahalanobis distance."""
SAME_SURFACE_M = 0.2
"""How far behind the first hit another may lie, and still be of the same surface."""
_SAME_SURFACE_SIGMAS = 4.0

Vector = tuple[float, float, float]


@compiled
def meet(
    means: Array,
    whitening: Array,
    outlines: Array,
    start: Vector,
    ray: Vector,
    limits: Vector,
    hits: Array,
    count: int,
    end: int,
) -> int:
    """Test a unit ray against the Gaussians named in rows `count` to `end` of `hits`.

    Those within the gate, the outline and the ranges (`limits` are gate, nearest and furthest)
    join the first `count` rows. Returns how many there are then.
    """
    gate, nearest, furthest = limits
    for row in range(count, end):
        g: Any = np.uint32(hits[row, COMPONENT])  # unsigned indices need no wrap-around
        offset = start[0] - means[g, 0], start[1] - means[g, 1], start[2] - means[g, 2]
        a, b, c = _whiten(whitening, g, offset)
        u, v, w = _whiten(whitening, g, ray)
        variance = 1 / (u * u + v * v + w * w)
        along = -(a * u + b * v + c * w) * variance
        a, b, c = a + along * u, b + along * v, c + along * w
        squared = a * a + b * b + c * c
        # No branches: whether a neighbouring Gaussian is hit cannot be predicted.
        is_hit = (squared <= gate * gate) & (along >= nearest) & (along < furthest)
        for k in range(OUTLINE_EDGES):
            is_hit &= outlines[g, k, 0] * b + outlines[g, k, 1] * c <= outlines[g, k, 2]
        hits[count, COMPONENT], hits[count, _RANGE] = g, along
        hits[count, _VARIANCE], hits[count, _SQUARED] = variance, squared
        count += is_hit
    return count


@compiled
def first_surface_end(hits: Array, count: int) -> float:
    """The range beyond which a hit is behind the first surface."""
    first, variance = np.inf, 0.0
    for row in range(count):
        if hits[row, _RANGE] < first:
            first, variance = hits[row, _RANGE], hits[row, _VARIANCE]
    return first + min(_SAME_SURFACE_SIGMAS * math.sqrt(variance), SAME_SURFACE_M)


@compiled
def choose(hits: Array, count: int) -> tuple[int, float]:
    """The Gaussian and range of the most central hit on the first surface."""
    end = first_surface_end(hits, count)
    least = np.inf
    component = MISS
    along = np.nan
    for row in range(count):
        if hits[row, _RANGE] < end and hits[row, _SQUARED] < least:
            least, along = hits[row, _SQUARED], hits[row, _RANGE]
            component = int(hits[row, COMPONENT])
    return component, along


@compiled
def _whiten(whitening: Array, g: int, vector: Vector) -> Vector:
    x, y, z = vector
    return (
        whitening[g, 0, 0] * x + whitening[g, 0, 1] * y + whitening[g, 0, 2] * z,
        whitening[g, 1, 0] * x + whitening[g, 1, 1] * y + whitening[g, 1, 2] * z,
        whitening[g, 2, 0] * x + whitening[g, 2, 1] * y + whitening[g, 2, 2] * z,
    )
