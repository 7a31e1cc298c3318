"""The distance from any point to the scanned surface."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array, compiled
from gmmloc_ros.maps.mixture import MAD_TO_SIGMA, Mixture

_CANDIDATES = 6
_LEAST_NOISE_M = 0.002  # no scan and no calibration is truer than this
_PATCH_SIGMAS = 2.2  # the radius of the ellipse that stands for a Gaussian's piece of surface


class Nearest(NamedTuple):
    """Each point's Gaussian, its distance from that patch, and its signed height over the plane."""

    components: Array
    distances: Array
    heights: Array


class Misfit(NamedTuple):
    """How far landmarks lie from the scan.

    `sigmas` is their median distance in units of their own noise and the scan's thickness.
    `excess_m` is the sigma of what those two do not explain, and `on_surface` a share.
    """

    median_m: float
    sigmas: float
    excess_m: float
    on_surface: float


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

    def misfit(self, points: Array, covariances: Array, on_surface_m: float) -> Misfit:
        """That of landmarks (N, 3) with their covariances (N, 3, 3)."""
        nearest = self.nearest(points)
        normals = self.mixture.normals[nearest.components]
        variances = np.einsum("ni,nij,nj->n", normals, covariances, normals)
        noise = np.sqrt(variances + self.mixture.sigmas_m[nearest.components, 0] ** 2)
        median_m = float(np.median(nearest.distances))
        excess = (MAD_TO_SIGMA * median_m) ** 2 - np.median(noise) ** 2
        return Misfit(
            median_m=median_m,
            sigmas=float(np.median(nearest.distances / np.hypot(noise, _LEAST_NOISE_M))),
            excess_m=float(np.sqrt(max(excess, 0.0))),
            on_surface=float(np.mean(nearest.distances < on_surface_m)),
        )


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
