"""From a solver's covariance to one that can be published."""

import math

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.maps.structure import VisualStructure

_CORRELATION = 2.5  # neighbouring landmarks share their errors, and so do successive images
_DOUBLING_M = 0.7  # this far from the keyframes, the variance of the map's error has doubled


def honest(covariance: Array) -> Array:
    """The inverse Hessian assumes independent errors, which is too hopeful."""
    return _CORRELATION * covariance


def extrapolation_m(structure: VisualStructure, map_from_body: Pose, landmarks: Array) -> float:
    """The position sigma that comes of seeing landmarks (N,) far from where they were found.

    The errors of depth that they share cancel near their keyframes, and nowhere else.
    """
    origins = structure.keyframe_poses[structure.patch_keyframes[landmarks], :3, 3]
    nearest_m = math.sqrt(((origins - map_from_body[:3, 3]) ** 2).sum(axis=1).min())
    return math.sqrt(3) * structure.position_sigma_m * nearest_m / _DOUBLING_M


def systematic_covariance(structure: VisualStructure, extrapolated_m: float, bias: Array) -> Array:
    """How far the map as a whole and the lens's `bias` (6,) may move a pose, in its tangent.

    Only the size of the bias counts, as its direction changes with the view.
    """
    position = structure.position_sigma_m**2 + extrapolated_m**2 / 3
    of_the_map = np.array([structure.rotation_sigma_rad**2, position])
    of_the_lens = (bias.reshape(2, 3) ** 2).mean(axis=1)
    return np.diag(np.repeat(of_the_map + of_the_lens, 3))


def position_sigma(covariance: Array) -> float:
    """The root of the summed position variances of a (6, 6) tangent covariance."""
    return float(np.sqrt(covariance[3, 3] + covariance[4, 4] + covariance[5, 5]))
