"""Sizes of covariances."""

import math

from gmmloc_ros.arrays import Array


def position_sigma(covariance: Array) -> float:
    """The root of the summed position variances of a (6, 6) tangent covariance."""
    return math.sqrt(covariance[3, 3] + covariance[4, 4] + covariance[5, 5])
