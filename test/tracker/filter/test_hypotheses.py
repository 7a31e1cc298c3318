import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gmmloc_ros.tracker.filter.hypotheses import FIRST_OFFSET, Group, Part, weigh

PRIOR_SIGMAS = np.full(4, 3.0)


def belief(seed):
    random = np.random.default_rng(seed)
    root = random.normal(0, 0.3, (FIRST_OFFSET + 4, 20))
    return random.normal(0, 1.5, len(root)), root @ root.T


@pytest.mark.parametrize("seed", range(3))
def test_the_result_is_the_mixture_of_the_belief_and_that_belief_given_zero(seed):
    mean, covariance = belief(seed)
    rows = FIRST_OFFSET + np.array([1, 3])
    own = covariance[np.ix_(rows, rows)]
    at_zero = multivariate_normal(mean[rows], own).pdf([0, 0])
    right = 2.0 / (2.0 + multivariate_normal([0, 0], 9.0).pdf([0, 0]) / at_zero)
    gain = covariance[:, rows] @ np.linalg.inv(own)
    step = -gain @ mean[rows]
    mixed = (
        covariance - right * gain @ covariance[rows] + right * (1 - right) * np.outer(step, step)
    )
    expected = mean + right * step

    group = Group.of(Part([1, 3], tolerance=0.0))
    assert weigh(mean, covariance, group, PRIOR_SIGMAS, 2.0) == pytest.approx(right)
    assert mean == pytest.approx(expected, abs=1e-6)
    assert covariance == pytest.approx(mixed, abs=1e-6)


def test_one_part_that_is_clearly_wrong_keeps_the_whole_group_as_estimated():
    mean, covariance = np.zeros(FIRST_OFFSET + 4), 0.01 * np.eye(FIRST_OFFSET + 4)
    mean[FIRST_OFFSET:] = 0.05, 0.0, 2.0, 0.0
    group = Group.of(Part([0, 1], 0.05), Part([2], 0.05))
    assert weigh(mean, covariance, group, PRIOR_SIGMAS, 15.0) < 1e-9
    assert mean[FIRST_OFFSET:] == pytest.approx([0.05, 0, 2, 0])


def test_offsets_that_are_held_are_right():
    mean, covariance = belief(0)
    covariance[FIRST_OFFSET] = covariance[:, FIRST_OFFSET] = 0
    before = mean.copy()
    assert weigh(mean, covariance, Group.of(Part([0], 0.1)), PRIOR_SIGMAS, 1.0) == 1
    assert np.array_equal(mean, before)
