"""Weighing a belief against the hypothesis that a group of calibration offsets is zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, compiled

FIRST_OFFSET = 6
"""A belief is of a pose's tangent, and then of the calibration's offsets."""


class Part(NamedTuple):
    """Offsets, and the share of their prior sigmas by which right ones may seem wrong.

    The map's errors, what the lens model leaves out and an IMU's flaws all look like offsets.
    """

    offsets: Sequence[int]
    tolerance: float
    rarity: float = 1.0  # how much less often than usual it alone is wrong


class Group(NamedTuple):
    """Parts that are calibrated in one go, so that it is right only if all of them are."""

    offsets: Array  # (K,), part after part
    ends: Array  # (P,), of each part in `offsets`
    tolerances: Array  # (P,)
    rarities: Array  # (P,)

    @classmethod
    def of(cls, *parts: Part) -> "Group":
        return cls(
            np.array([offset for part in parts for offset in part.offsets]),
            np.cumsum([len(part.offsets) for part in parts]),
            np.array([part.tolerance for part in parts]),
            np.array([part.rarity for part in parts]),
        )


def weigh(mean: Array, covariance: Array, group: Group, prior_sigmas: Array, odds: float) -> float:
    """Mix a belief, in place, with that belief given that a group is right.

    `odds` are those of its being right before any evidence. Returns the probability after it.
    """
    return _weigh(mean, covariance, *group, prior_sigmas, odds)


@compiled
def _weigh(
    mean: Array,
    covariance: Array,
    offsets: Array,
    ends: Array,
    tolerances: Array,
    rarities: Array,
    prior_sigmas: Array,
    odds: float,
) -> float:
    rows, priors, count = np.empty(len(offsets), np.int64), np.empty(len(offsets)), 0
    starts = np.zeros(len(ends) + 1, np.int64)  # of each part, among the offsets that are not held
    for part in range(len(ends)):
        for at in range(ends[part - 1] if part else 0, ends[part]):
            row = FIRST_OFFSET + offsets[at]
            if covariance[row, row] > 0:
                rows[count], priors[count] = row, prior_sigmas[offsets[at]] ** 2
                count += 1
        starts[part + 1] = count
    if not count:
        return 1.0
    information, pull = np.empty((count, count)), np.zeros(count)
    for i in range(count):
        for k in range(count):
            information[i, k] = covariance[rows[i], rows[k]]
        information[i, i] += 1e-9 * priors[i]
    _invert(information)
    for i in range(count):
        for k in range(count):
            pull[i] += information[i, k] * mean[rows[k]]
    against = 0.0
    for part in range(len(ends)):
        first, last = starts[part], starts[part + 1]
        if first < last:
            evidence = _evidence_of_wrong(information, pull, priors, first, last, tolerances[part])
            against += evidence / rarities[part]
    right = odds / (odds + against)
    _mix(mean, covariance, rows, information, pull, right)
    return right


@compiled
def _evidence_of_wrong(
    information: Array, pull: Array, priors: Array, first: int, last: int, tolerance: float
) -> float:
    """The Bayes factor that these offsets alone are wrong.

    It is the prior's density at zero over the posterior's, given that the other offsets are zero.
    """
    size = last - first
    spread, mean, log_ratio = np.empty((size, size)), np.zeros(size), 0.0
    for i in range(size):
        for k in range(size):
            spread[i, k] = information[first + i, first + k]
    _invert(spread)
    for i in range(size):
        for k in range(size):
            mean[i] += spread[i, k] * pull[first + k]
        seeming = priors[first + i] * tolerance**2 / (1 - tolerance**2)
        spread[i, i] += seeming
        log_ratio -= math.log(priors[first + i] + seeming)
    log_ratio += _invert(spread)
    for i in range(size):
        for k in range(size):
            log_ratio += mean[i] * spread[i, k] * mean[k]
    return math.exp(min(log_ratio / 2, 50.0))


@compiled
def _mix(
    mean: Array, covariance: Array, rows: Array, information: Array, pull: Array, right: float
) -> None:
    """Take the share `right` of the update that would set `rows` to zero, and add the spread."""
    size, count = len(mean), len(pull)
    cross, gain, step = np.empty((count, size)), np.zeros((count, size)), np.zeros(size)
    for k in range(count):
        for j in range(size):
            cross[k, j] = covariance[rows[k], j]
            step[j] -= pull[k] * cross[k, j]
            for i in range(count):
                gain[i, j] += information[i, k] * cross[k, j]
    for i in range(size):
        mean[i] += right * step[i]
        for j in range(size):
            covariance[i, j] += right * (1 - right) * step[i] * step[j]
            for k in range(count):
                covariance[i, j] -= right * cross[k, i] * gain[k, j]


@compiled
def _invert(matrix: Array) -> float:
    """Gauss-Jordan in place, on a positive definite matrix. Returns the log of its determinant."""
    size, log_determinant = len(matrix), 0.0
    for pivot in range(size):
        value, matrix[pivot, pivot] = matrix[pivot, pivot], 1.0
        log_determinant += math.log(abs(value))
        for column in range(size):
            matrix[pivot, column] /= value
        for row in range(size):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
    return log_determinant
