import numpy as np
import pytest

from gmmloc_ros.estimation.two_view import relative_rotation
from gmmloc_ros.geometry.poses import exp_rotation, log_rotation


@pytest.mark.parametrize("baseline_m", [0.0, 0.05, 0.5])
def test_the_rotation_is_found_with_any_parallax_among_outliers(baseline_m):
    random, true = np.random.default_rng(0), exp_rotation(np.array([0.03, -0.05, 0.02]))
    second = random.uniform([-2, -1.5, 2], [2, 1.5, 6], (150, 3))
    first = second @ true.T + baseline_m * np.array([0.6, 0.0, 0.8])
    first, second = (each[:, :2] / each[:, 2:] for each in (first, second))
    first += random.normal(0, 2e-4, first.shape)
    first[:20] += random.normal(0, 0.03, (20, 2))
    rotation, inliers = relative_rotation(first, second, 1e-3)
    assert np.linalg.norm(log_rotation(true.T @ rotation)) < 1e-3
    assert inliers[20:].all() and inliers[:20].sum() < 6
