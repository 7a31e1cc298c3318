"""Rough placements with no first guess: for each rotation and scale, every shift at once by FFT."""

import numpy as np
from scipy import fft, ndimage

from gmmloc_ros.arrays import Array
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.mapping.registration.fit import LandmarkSample
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.progress import Progress

CELL = 1 / 12
"""The side of the search grid's cells, in radii of the structure."""
_MOST_CELLS = 4_000_000
_MOST_CELLS_PER_SCALE = 500_000
_SIZES = 1.3 / 1.06 ** np.arange(29)  # the structure's radius over the scan's, if it has no scale
_PEAKS = 3
_SIGHT_WEIGHT = 0.5  # of a point on a line of sight, which should be clear of the scan
_PATCH = np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]]) * 1.1


def rough_placements(
    sample: LandmarkSample, mixture: Mixture, rotations: Array, has_scale: bool, progress: Progress
) -> Array:
    """Placements (M, 4, 4) that lay the landmarks near the scan, best first."""
    spans = mixture.whitening[:, 1:] * mixture.sigmas_m[:, 1:, None] ** 2
    surface = (mixture.means[:, None] + _PATCH @ spans).reshape(-1, 3)
    radius = np.sqrt(surface.var(axis=0).sum())
    scales = np.ones(1) if has_scale else _SIZES * radius / sample.radius
    shares = np.random.default_rng(0).uniform(0, 0.7, (len(sample.points), 1))
    sights = sample.viewpoints + shares * (sample.points - sample.viewpoints)
    probes = np.vstack([sample.points, sights]) - sample.centre
    weights = np.repeat([1, -_SIGHT_WEIGHT], len(sights)) / len(sights)
    scores, placements = [], []
    for done, scale in enumerate(scales):
        most = _MOST_CELLS if has_scale else _MOST_CELLS_PER_SCALE
        grid = _Grid(surface, CELL * sample.radius * scale, most)
        for linear in rotations * scale:
            for score, centre in grid.best_shifts(probes @ linear.T, weights):
                scores.append(score)
                placements.append(make_pose(linear, centre - linear @ sample.centre))
        progress("Searching the scan", done + 1, len(scales))
    return np.array(placements)[np.argsort(scores, kind="stable")[::-1]]


class _Grid:
    """Nearness to the scan's points, on a periodic grid with an empty border."""

    _BORDER = 4

    def __init__(self, points: Array, cell_m: float, most_cells: int) -> None:
        extent = np.ptp(points, axis=0)
        while np.prod(extent / cell_m + 2 * self._BORDER) > most_cells:
            cell_m *= 1.1
        self._cell_m, self._origin = cell_m, points.min(axis=0) - self._BORDER * cell_m
        sides = extent / cell_m + 2 * self._BORDER + 1
        self._shape = tuple(fft.next_fast_len(int(side), real=True) for side in sides)
        empty = self._splat(points - self._origin, np.ones(len(points))) == 0
        nearness = np.exp(-(ndimage.distance_transform_edt(empty) ** 2) / 2)
        self._spectrum = fft.rfftn(nearness.astype(np.float32))

    def best_shifts(self, points: Array, weights: Array) -> list[tuple[float, Array]]:
        """Where to put the origin of weighted points (N, 3), and their summed nearness there."""
        product = self._spectrum * fft.rfftn(self._splat(points, weights)).conj()
        sums, best = fft.irfftn(product, self._shape), []
        for _ in range(_PEAKS):
            peak = np.unravel_index(sums.argmax(), self._shape)
            best.append((float(sums[peak]), self._origin + np.array(peak) * self._cell_m))
            sums[tuple(slice(max(i - self._BORDER, 0), i + self._BORDER + 1) for i in peak)] = -1
        return best

    def _splat(self, points: Array, weights: Array) -> Array:
        cells = np.rint(points / self._cell_m).astype(np.int64) % self._shape
        rows = np.ravel_multi_index(tuple(cells.T), self._shape)
        sums = np.bincount(rows, weights, int(np.prod(self._shape)))
        return sums.astype(np.float32).reshape(self._shape)
