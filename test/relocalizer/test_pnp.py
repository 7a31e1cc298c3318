import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import invert, make_pose, separation, transform
from gmmloc_ros.relocalizer.p3p import solve_p3p
from gmmloc_ros.relocalizer.pnp import propose_poses
from gmmloc_ros.simulation.sensors import make_rig

CAMERA = make_rig().cameras[0]
SETTINGS = Settings().relocalizer


def view(random, count, flat=False, origin=0.0):
    """A pose, pixels and the points that they show."""
    pose = make_pose(Rotation.random(random_state=random).as_matrix(), origin + random.random(3))
    pixels = random.uniform(0, [CAMERA.width, CAMERA.height], (count, 2))
    rays = CAMERA.unproject(pixels)
    ranges = 3 / rays[:, 2] if flat else random.uniform(1, 8, count)
    return pose, pixels, transform(pose @ CAMERA.body_from_camera, rays * ranges[:, None])


def test_three_exact_points_give_their_pose():
    random, poses, errors = np.random.default_rng(0), np.zeros((4, 3, 4)), []
    for _ in range(300):
        pose, pixels, points = view(random, 3)
        count = solve_p3p(CAMERA.unproject(pixels), points, np.arange(3), poses)
        true = invert(pose @ CAMERA.body_from_camera)[:3]
        errors.append(np.abs(poses[:count] - true).max(axis=(1, 2)).min(initial=1))
    assert np.percentile(errors, 98) < 1e-5


@pytest.mark.parametrize(("flat", "origin"), [(False, 0.0), (True, 0.0), (False, 5e6)])
def test_one_true_match_in_six_is_enough(flat, origin):
    random = np.random.default_rng(1)
    for _ in range(10):
        pose, pixels, points = view(random, 300, flat, origin)
        pixels[:50] += random.normal(0, 0.7, (50, 2))
        points[50:] = random.permutation(points[50:])
        found, rows = next(propose_poses(CAMERA, pixels, points, SETTINGS))
        assert separation(found, pose)[0] < 0.03 and (rows < 50).sum() >= 48


def test_a_second_place_is_proposed_after_the_first():
    random = np.random.default_rng(2)
    poses, pixels, points = zip(view(random, 90), view(random, 50), strict=True)
    proposed = propose_poses(CAMERA, np.vstack(pixels), np.vstack(points), SETTINGS)
    for pose, (found, _) in zip(poses, proposed, strict=True):
        assert separation(found, pose)[0] < 0.01


def test_matches_of_one_point_or_of_nothing_give_no_pose():
    random = np.random.default_rng(3)
    _, pixels, points = view(random, 100)
    for wrong in np.ones_like(points), random.permutation(points):
        assert not list(propose_poses(CAMERA, pixels, wrong, SETTINGS))
