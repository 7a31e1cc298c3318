import re
from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.association.casting import cast_rays
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, MapError
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose, transform
from gmmloc_ros.mapping.registration.bundle import place
from gmmloc_ros.mapping.registration.placement import register
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.maps.voxels import hash_mixture

SETTINGS = Settings(threads=1)
LEVEL = make_pose(exp_rotation(np.array([0.005, 0, 2.2])), np.array([3.0, -7, 1]))
ANYHOW = make_pose(0.31 * exp_rotation(np.array([1.3, -0.8, 2.0])), np.array([3.0, -7, 1]))


@pytest.fixture(scope="module")
def hybrid(simulated_map):
    return load_map(simulated_map)


def registered(structure, mixture, has_scale=True, has_gravity=True, initial=None):
    known = {"has_scale": has_scale, "has_gravity": has_gravity, "initial": initial}
    return register(structure, mixture, **known, settings=SETTINGS)


def errors_m(first, second):
    return np.linalg.norm((first.keyframe_poses - second.keyframe_poses)[:, :3, 3], axis=1)


def bare_room(size):
    """Small discs on the six sides of a box that stands on the origin."""
    means, axes = [], []
    for axis in range(3):
        order = np.roll(np.arange(3), -axis)
        lines = [np.linspace(0.05, size[k] - 0.05, int(size[k] / 0.2)) for k in order[1:]]
        grid = np.reshape(np.meshgrid([0, size[axis]], *lines), (3, -1)).T
        means.append(grid @ np.eye(3)[order] - np.multiply(size, (0.5, 0.5, 0)))
        axes.append(np.tile(np.eye(3)[order], (len(grid), 1, 1)))
    sigmas = np.tile([0.002, 0.08, 0.08], (sum(map(len, means)), 1))
    return hash_mixture(np.vstack(means), sigmas, np.vstack(axes), 0.1)


def seen_in(structure, mixture):
    """What the same flight would have mapped in another room."""
    starts = structure.keyframe_poses[structure.patch_keyframes, :3, 3]
    rays = structure.landmark_points - starts
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    ranges = np.nan_to_num(cast_rays(mixture, starts, rays, SETTINGS.seeder)[1], nan=3)
    points, pixels = starts + ranges[:, None] * rays, []
    for row, pose in enumerate(structure.keyframe_poses):
        seen = points[
            structure.observation_landmarks[slice(*structure.keyframe_starts[row : row + 2])]
        ]
        camera = structure.cameras[structure.keyframe_cameras[row]]
        pixels.append(np.nan_to_num(camera.project(transform(invert(pose), seen))))
    return replace(structure, landmark_points=points, observation_pixels=np.vstack(pixels))


def test_with_neither_scale_nor_gravity_the_whole_structure_returns(hybrid):
    true = hybrid.structure
    found = registered(place(true, ANYHOW), hybrid.mixture, has_scale=False, has_gravity=False)
    assert errors_m(found, true).max() < 0.005
    assert errors_m(found, true).mean() < 3 * found.position_sigma_m < 0.02
    assert found.keyframe_depths_m == pytest.approx(true.keyframe_depths_m, rel=0.01)
    for name in ("landmark_points", "landmark_normals", "landmark_covariances", "patch_jacobians"):
        after, before = (
            getattr(s, name).reshape(len(s.patch_keyframes), -1) for s in (found, true)
        )
        change = np.linalg.norm(after - before, axis=1) / np.linalg.norm(before, axis=1)
        assert np.percentile(change, 99) < 0.02, name


def test_a_placed_patch_jacobian_is_still_the_derivative_of_its_pixel(hybrid):
    moved = place(hybrid.structure, ANYHOW)
    for row in (0, len(moved.landmark_points) - 1):
        anchor = moved.patch_keyframes[row]
        pose, camera = moved.keyframe_poses[anchor], moved.cameras[moved.keyframe_cameras[anchor]]
        seen = transform(invert(pose), moved.landmark_points[[row]])
        expected = camera.project_with_jacobians(seen)[1][0] @ pose[:3, :3].T
        assert moved.patch_jacobians[row] == pytest.approx(expected, abs=0.05 * abs(expected).max())


def test_drift_is_bent_out_in_survey_coordinates(hybrid):
    true, origin = hybrid.structure, np.array([465_000.0, 5_249_000, 400])
    mixture, poses = hybrid.mixture, true.keyframe_poses.copy()
    axes = mixture.whitening * mixture.sigmas_m[:, :, None]
    far = hash_mixture(mixture.means + origin, mixture.sigmas_m, axes, 0.1, mixture.outlines)
    stamps = true.keyframe_stamps_ns - true.keyframe_stamps_ns.min()
    drift = np.outer(stamps / stamps.max(), [0.04, -0.03, 0.02])
    poses[:, :3, 3] += drift
    points = true.landmark_points + drift[true.patch_keyframes]
    found = registered(
        place(replace(true, keyframe_poses=poses, landmark_points=points), LEVEL), far
    )
    assert errors_m(found, place(true, make_pose(np.eye(3), origin))).max() < 0.005


def test_a_bare_room_is_refused_until_one_of_the_offered_transforms_is_given(hybrid):
    room = bare_room((5.0, 4.2, 2.6))
    true = seen_in(hybrid.structure, room)
    with pytest.raises(MapError, match=r"fit alike.*--initial-transform") as refusal:
        registered(place(true, LEVEL), room)
    offers = [np.array(text.split(), float) for text in re.findall("'(.*?)'", str(refusal.value))]
    right = min(offers, key=lambda offer: abs(offer - invert(LEVEL).ravel()).sum()).reshape(4, 4)
    rough = make_pose(exp_rotation(np.array([0, 0, 0.1])), np.array([0.2, -0.1, 0.1])) @ right
    assert errors_m(registered(place(true, LEVEL), room, initial=rough), true).max() < 0.005


def test_a_scan_of_another_place_is_refused(hybrid):
    with pytest.raises(MapError, match="fit nowhere"):
        registered(hybrid.structure, bare_room((7.0, 6.0, 3.5)))


def test_an_initial_transform_the_wrong_way_round_is_refused(hybrid):
    with pytest.raises(MapError, match="near the initial transform"):
        registered(hybrid.structure, hybrid.mixture, initial=np.diag([-1.0, -1, 1, 1]))


@pytest.mark.parametrize(
    "matrix", [np.eye(3), np.diag([1.0, 1, -1, 1]), np.diag([1.0, 2, 1, 1]), np.eye(4) * np.nan]
)
def test_an_initial_transform_must_be_a_similarity(hybrid, matrix):
    with pytest.raises(InputError, match="initial transform"):
        registered(hybrid.structure, hybrid.mixture, initial=matrix)


def test_the_real_stills_find_their_place_in_the_real_mixture(stills_map):
    real = load_map(stills_map)
    tilted = make_pose(exp_rotation(np.array([1.3, -0.8, 2.0])), np.ones(3))
    found = registered(place(real.structure, tilted), real.mixture, has_gravity=False)
    assert errors_m(found, real.structure).max() < 0.05
