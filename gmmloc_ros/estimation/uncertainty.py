"""From a solver's covariance to one that can be published."""

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.maps.structure import VisualStructure

_CORRELATION = 2.5  # neighbouring landmarks share their errors, and so do successive images


def honest(covariance: Array) -> Array:
    """The inverse Hessian assumes independent errors, which is too hopeful."""
    return _CORRELATION * covariance


def map_covariance(structure: VisualStructure) -> Array:
    """How far the landmarks as a whole may stand from the map's frame, in a pose's tangent."""
    sigmas = np.repeat([structure.rotation_sigma_rad, structure.position_sigma_m], 3)
    return np.diag(sigmas**2)


def position_sigma(covariance: Array) -> float:
    """The root of the summed position variances of a (6, 6) tangent covariance."""
    return float(np.sqrt(covariance[3, 3] + covariance[4, 4] + covariance[5, 5]))
