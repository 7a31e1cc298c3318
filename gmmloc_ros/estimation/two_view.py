"""The rotation between two views of unknown points."""

import cv2
import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.geometry.poses import exp_rotation, skew

_STEPS = 6
_ON_PLANE = np.array([1.0, 1.0, 0.0])


def relative_rotation(first: Array, second: Array, tolerance: float) -> tuple[Array, Array]:
    """First from second (3, 3), and which matches agree with it.

    The matches (N, 2) and `tolerance` are on the plane z = 1. It needs no parallax.
    """
    essential, _ = cv2.findEssentialMat(
        second, first, np.eye(3), cv2.USAC_FAST, 0.9999, tolerance, 100
    )
    first, second = (np.column_stack([each, np.ones(len(each))]) for each in (first, second))
    # With little parallax the baseline's direction has several minima, so each axis is tried too.
    turn = _pure_rotation(first, second, tolerance)
    starts: list[tuple[Array, Array]] = [(turn, axis) for axis in np.eye(3)]
    if essential is not None and essential.shape == (3, 3):
        # The other solution is a half turn about the baseline.
        one, other, baseline = cv2.decomposeEssentialMat(essential)
        starts.append((max(one, other, key=np.trace), baseline.ravel()))
    fits = [_refined(rotation, axis, first, second, tolerance) for rotation, axis in starts]
    rotation, errors = min(fits, key=lambda fit: np.minimum(fit[1] ** 2, 1).sum())
    return rotation, np.abs(errors) < 1


def _pure_rotation(first: Array, second: Array, tolerance: float) -> Array:
    """For views with no parallax, where the essential matrix is undefined."""
    first, second = (each / np.linalg.norm(each, axis=1)[:, None] for each in (first, second))
    weights = np.ones(len(first))
    for _ in range(_STEPS):
        left, _, right = np.linalg.svd((first.T * weights) @ second)
        rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
        weights = 1 / (1 + ((first - second @ rotation.T) ** 2).sum(axis=1) / tolerance**2)
    return rotation


def _refined(
    rotation: Array, baseline: Array, first: Array, second: Array, tolerance: float
) -> tuple[Array, Array]:
    """Gauss-Newton steps on the Sampson errors with Cauchy weights; errors in tolerances."""
    for _ in range(_STEPS):
        essential = skew(baseline) @ rotation
        in_first, in_second = second @ essential.T * _ON_PLANE, first @ essential * _ON_PLANE
        squares = (in_first**2 + in_second**2).sum(axis=1) + 1e-18
        scales = 1 / (tolerance * np.sqrt(squares))
        misses = (first @ essential * second).sum(axis=1)
        errors, shares = misses * scales, (misses / squares)[:, None]
        # Derivatives at the noisy points would pull the baseline towards the optical axis.
        ray, turned = first - shares * in_first, (second - shares * in_second) @ rotation.T
        sideways = np.linalg.svd(baseline[None])[2][1:]
        by_rotation = np.cross(turned, ray @ skew(baseline))
        jacobian = np.hstack([by_rotation, np.cross(turned, ray) @ sideways.T])
        roots = 1 / np.sqrt(1 + 4 * errors**2)
        step = np.linalg.lstsq(jacobian * (scales * roots)[:, None], -errors * roots, 1e-9)[0]
        rotation = exp_rotation(step[:3]) @ rotation
        baseline = baseline + step[3:] @ sideways
        baseline /= np.linalg.norm(baseline)
    return rotation, errors
