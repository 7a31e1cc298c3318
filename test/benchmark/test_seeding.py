import numpy as np
import pytest

from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.benchmark.seeding import measure_fitting, side_by_side
from gmmloc_ros.config import Settings
from gmmloc_ros.mapping.scan.fitting import mixture_from_file
from gmmloc_ros.maps.voxels import hash_mixture


def test_each_copy_in_the_large_map_is_seen_as_the_original_is():
    means, sigmas = np.array([[0.0, 0, 0], [2, 3, 0]]), np.tile([0.002, 0.1, 0.1], (2, 1))
    large, shifts = side_by_side(hash_mixture(means, sigmas, np.array([np.eye(3)] * 2), 0.1), 10)
    rays = np.tile([1.0, 0, 0], (10, 1))
    components, ranges = cast_rays(large, shifts - rays, rays, Settings().seeder)
    assert components.tolist() == list(range(0, 20, 2))
    assert ranges == pytest.approx(1)


def test_fitting_is_measured_in_a_process_of_its_own(tmp_path):
    path = tmp_path / "floor.xyz"
    np.savetxt(path, np.random.default_rng(0).uniform(0, (1, 1, 0.002), (3000, 3)))
    cost = measure_fitting(path, Settings())
    assert cost.components == len(mixture_from_file(path, Settings()))
    assert cost.peak_mb > 50
