"""Where a ray meets a Gaussian, and which of several such hits is the surface that is seen."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.maps.mixture import OUTLINE_EDGES

MISS = -1
MAX_HITS = 64
SAME_SURFACE_M = 0.2
"""How far behind the first hit another may lie, and still be of the same surface."""
_SAME_SURFACE_SIGMAS = 4.0

Vector = tuple[float, float, float]


@compiled
def meet(
    means: Array, whitening: Array, outlines: Array, g: int, start: Vector, ray: Vector, gate: float
) -> tuple[float, float, float]:
    """The range at which a unit ray is nearest to Gaussian `g`, its sigma, and the squared
    Mahalanobis distance there. The range is -1 beyond the gate or outside the outline."""
    x, y, z = start[0] - means[g, 0], start[1] - means[g, 1], start[2] - means[g, 2]
    a = whitening[g, 0, 0] * x + whitening[g, 0, 1] * y + whitening[g, 0, 2] * z
    b = whitening[g, 1, 0] * x + whitening[g, 1, 1] * y + whitening[g, 1, 2] * z
    c = whitening[g, 2, 0] * x + whitening[g, 2, 1] * y + whitening[g, 2, 2] * z
    x, y, z = ray
    u = whitening[g, 0, 0] * x + whitening[g, 0, 1] * y + whitening[g, 0, 2] * z
    v = whitening[g, 1, 0] * x + whitening[g, 1, 1] * y + whitening[g, 1, 2] * z
    w = whitening[g, 2, 0] * x + whitening[g, 2, 1] * y + whitening[g, 2, 2] * z
    variance = 1 / (u * u + v * v + w * w)
    along = -(a * u + b * v + c * w) * variance
    a, b, c = a + along * u, b + along * v, c + along * w
    squared = a * a + b * b + c * c
    if not squared <= gate * gate:
        return -1.0, 0.0, 0.0
    for k in range(OUTLINE_EDGES):
        if outlines[g, k, 0] * b + outlines[g, k, 1] * c > outlines[g, k, 2]:
            return -1.0, 0.0, 0.0
    return along, math.sqrt(variance), squared


@compiled
def first_surface_end(hits: Array, count: int) -> float:
    """The range beyond which a hit is behind the first surface.

    The first `count` rows of `hits` are what `meet` gave, and then the Gaussian.
    """
    first, behind = np.inf, 0.0
    for k in range(count):
        if hits[k, 0] < first:
            first, behind = hits[k, 0], min(_SAME_SURFACE_SIGMAS * hits[k, 1], SAME_SURFACE_M)
    return first + behind


@compiled
def choose(hits: Array, count: int) -> tuple[int, float]:
    """The Gaussian and range of the most central hit on the first surface."""
    end, least, component, along = first_surface_end(hits, count), np.inf, MISS, np.nan
    for k in range(count):
        if hits[k, 0] < end and hits[k, 2] < least:
            least, component, along = hits[k, 2], int(hits[k, 3]), hits[k, 0]
    return component, along
