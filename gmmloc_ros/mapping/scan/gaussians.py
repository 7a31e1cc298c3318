"""Fitting Gaussians to one piece of a scan, and settling each on its surface."""

import warnings

import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.arrays import Array
from gmmloc_ros.maps.mixture import (
    LEAST_SIGMA_M,
    MAD_TO_SIGMA,
    OUTLINE_EDGES,
    REACH,
    principal_axes,
)

LEAST_POINTS = 8
_SPLITS = 2
_THIN = 0.06  # thickness over width below which a Gaussian is not worth splitting
_THINNER = 0.6  # what splitting must do to the thickness
_PLANAR = 0.25  # thickness over width up to which a Gaussian is settled as a plane
_ANGLES = np.radians(np.arange(0, 360, 2))
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_GRID = np.mgrid[-REACH:REACH:24j, -REACH:REACH:24j].reshape(2, -1).T
_DISC_HEIGHTS = _GRID[np.linalg.norm(_GRID, axis=1) < REACH] @ _DIRECTIONS.T


def fit_piece(points: Array, component_points: int) -> tuple[Array, Array]:
    """Means (G, 3) and covariances (G, 3, 3). The same points always give the same result."""
    centre = points.mean(axis=0)
    clusters = _cluster(points - centre, -(-len(points) // component_points))
    clusters = [part for cluster in clusters for part in _split(cluster, _SPLITS)]
    means = np.reshape([cluster.mean(axis=0) for cluster in clusters], (-1, 3))
    return means + centre, np.reshape([np.cov(cluster.T) for cluster in clusters], (-1, 3, 3))


def within_reach(tree: KDTree, mean: Array, covariance: Array, spacing_m: float) -> Array:
    """The scan's points (N, 3) that `settle` needs for a Gaussian."""
    length_m = max(principal_axes(covariance[None])[0][0, 2], spacing_m / 2)
    return tree.data[tree.query_ball_point(mean, REACH * length_m, return_sorted=True)]


def settle(
    around: Array, mean: Array, covariance: Array, spacing_m: float
) -> tuple[Array, Array, Array, Array]:
    """A Gaussian's mean, sigmas, axes and outline, from all the scan's points within its reach.

    Those include its neighbours' points, which steadies the plane and closes the seams.
    """
    (sigmas,), (axes,) = principal_axes(covariance[None])
    sigmas[1:] = np.maximum(sigmas[1:], spacing_m / 2)
    local = (around - mean) @ axes.T
    local = local[((local[:, 1:] / sigmas[1:]) ** 2).sum(axis=1) < REACH**2]
    on = abs(local[:, 0]) < REACH * sigmas[0]
    if sigmas[0] < _PLANAR * sigmas[1] and on.sum() >= LEAST_POINTS:
        (offset, *slopes), on, sigmas[0] = _fit_plane(local, on)
        mean = mean + offset * axes[0]
        normal = axes[0] - slopes @ axes[1:]
        normal /= np.linalg.norm(normal)
        length = axes[2] - (axes[2] @ normal) * normal
        length /= np.linalg.norm(length)
        axes = np.array([normal, axes[1] - (axes[1] @ normal) * normal, length])
        axes[1] -= (axes[1] @ length) * length
        axes[1] /= np.linalg.norm(axes[1])
    return mean, sigmas, axes, _outline(local[on, 1:], sigmas[1:], spacing_m / 4)


def _outline(points: Array, sigmas: Array, margin_m: float) -> Array:
    """The edges that clear the points (N, 2) and cut the most off the Gaussian's reach."""
    directions = _DIRECTIONS / sigmas
    limits = (points @ directions.T).max(axis=0, initial=0)
    limits += np.linalg.norm(directions, axis=1) * margin_m
    cuts, chosen = limits < _DISC_HEIGHTS, []
    for _ in range(OUTLINE_EDGES):
        chosen.append(np.count_nonzero(cuts, axis=0).argmax())
        cuts = cuts[~cuts[:, chosen[-1]]]
    return np.column_stack([_DIRECTIONS[chosen], limits[chosen]])


def _fit_plane(local: Array, on: Array) -> tuple[Array, Array, float]:
    """Offset and slopes of the first coordinate over the others, its inliers, and their scatter."""
    design = np.column_stack([np.ones(len(local)), local[:, 1:]])
    for _ in range(3):
        used = design[on]
        plane = np.linalg.solve(used.T @ used + 1e-6 * np.eye(3), used.T @ local[on, 0])
        errors = abs(local[:, 0] - design @ plane)
        on = errors < REACH * max(MAD_TO_SIGMA * np.median(errors[on]), LEAST_SIGMA_M)
    return plane, on, max(float(np.sqrt(np.mean(errors[on] ** 2))), LEAST_SIGMA_M)


def _cluster(points: Array, count: int) -> list[Array]:
    """The points of each component of a mixture fitted to them, but for the smallest."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    labels = np.zeros(len(points), int)
    if count > 1:
        model = GaussianMixture(count, tol=5e-3, reg_covar=1e-6, max_iter=40, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            labels = model.fit_predict(points)
    clusters = [points[labels == label] for label in range(count)]
    return [cluster for cluster in clusters if len(cluster) >= LEAST_POINTS]


def _split(points: Array, depth: int) -> list[Array]:
    """Split a cluster that lies across an edge, if that makes it thinner."""
    thickness, width, _ = _sigmas(points)
    if not depth or len(points) < 3 * LEAST_POINTS or thickness < _THIN * width:
        return [points]
    parts = [part for half in _cluster(points, 2) for part in _split(half, depth - 1)]
    after = np.average([_sigmas(part)[0] for part in parts], weights=[len(part) for part in parts])
    return parts if after < _THINNER * thickness else [points]


def _sigmas(points: Array) -> Array:
    return principal_axes(np.cov(points.T)[None])[0][0]
