"""The distance from any point to the scanned surface."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.maps.mixture import Mixture

_CANDIDATES = 6
_PATCH_SIGMAS = 2.2  # the radius of the ellipse that stands for a Gaussian's piece of surface


class Nearest(NamedTuple):
    """Each point's Gaussian, its distance from that patch, and its signed height over the plane."""

    components: Array
    distances: Array
    heights: Array


class Surface:
    """A mixture seen as flat elliptical patches."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture
        self._tree = KDTree(mixture.means)

    def nearest(self, points: Array) -> Nearest:
        """The nearest patch to each of the points (N, 3)."""
        ranks = np.arange(min(_CANDIDATES, len(self.mixture))) + 1
        points = np.array(points, float, order="C")
        candidates = self._tree.query(points, ranks)[1].clip(max=len(self.mixture) - 1)
        tables = self.mixture.tables
        sigmas = self.mixture.sigmas_m
        return Nearest(*_nearest(tables.means, tables.whitening, sigmas, points, candidates))


@compiled
def _nearest(
    means: Array, whitening: Array, sigmas: Array, points: Array, candidates: Array
) -> tuple[Array, Array, Array]:
    count = len(points)
    components, distances, heights = np.zeros(count, np.int64), np.empty(count), np.zeros(count)
    for i in range(count):
        best = np.inf
        for g in candidates[i]:
            a = b = c = 0.0
            for k in range(3):
                offset = points[i, k] - means[g, k]
                a += whitening[g, 0, k] * offset
                b += whitening[g, 1, k] * offset
                c += whitening[g, 2, k] * offset
            beyond = max(1 - _PATCH_SIGMAS / max(np.sqrt(b * b + c * c), 1e-9), 0.0)
            a, b, c = a * sigmas[g, 0], b * sigmas[g, 1] * beyond, c * sigmas[g, 2] * beyond
            if a * a + b * b + c * c < best:
                best, components[i], heights[i] = a * a + b * b + c * c, g, a
        distances[i] = np.sqrt(best)
    return components, distances, heights
