import numpy as np
from scipy.spatial import KDTree

from gmmloc_ros.mapping.landmarks.patches import nearest_pixels


def test_the_nearest_pixels_are_those_of_a_tree():
    random = np.random.default_rng(0)
    among, pixels = random.uniform(0, 400, (300, 2)), random.uniform(-50, 450, (200, 2))
    np.testing.assert_allclose(nearest_pixels(among, pixels), KDTree(among).query(pixels))
    assert np.isinf(nearest_pixels(among[:0], pixels)[0]).all()
