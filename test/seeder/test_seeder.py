from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.association.planes import planes_of_hits
from gmmloc_ros.config import Settings
from gmmloc_ros.config.scan import SeederSettings
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.mapping.registration.bundle import place
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.maps.voxels import hash_mixture
from gmmloc_ros.messages import SeedRequest
from gmmloc_ros.seeder.seeder import Seeder
from gmmloc_ros.simulation.sensors import make_rig

METHODS = ["ray_casting", "projection"]


@pytest.fixture(scope="module")
def hybrid(simulated_map):
    return load_map(simulated_map)


def request_from(camera, map_from_camera, seed=0, count=300):
    pixels = np.random.default_rng(seed).uniform(0, (camera.width, camera.height), (count, 2))
    body = map_from_camera @ invert(camera.body_from_camera)
    return SeedRequest(
        3, 17, body, np.zeros(24), np.arange(count) + 1000, pixels.astype(np.float32)
    )


def true_points(room, start, rays):
    steps = (room.boxes[:, :, None] - start) / rays
    enters, leaves = steps.min(axis=1).max(axis=2), steps.max(axis=1).min(axis=2)
    furniture = np.where((enters < leaves) & (enters > 0), enters, np.inf)[1:].min(axis=0)
    return start + np.minimum(leaves[0], furniture)[:, None] * rays


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["radtan", "rational", "equidistant"])
def test_seeds_lie_on_the_first_surface_within_their_sigma(hybrid, room, model, method):
    rig = make_rig(model=model)
    seeder = Seeder(hybrid, rig, Settings(seeder=SeederSettings(method=method)))
    errors, sigmas, asked = [], [], 0
    for number, pose in enumerate(hybrid.structure.keyframe_poses[::5]):
        request = request_from(rig.cameras[0], pose, number)
        seeds = seeder.seed(request)
        rays = rig.cameras[0].unproject(request.pixels[seeds.ids - 1000]) @ pose[:3, :3].T
        assert (seeds.epoch, seeds.stamp_ns) == (3, 17)
        assert ((seeds.normals * rays).sum(axis=1) < 0).all()
        offsets = seeds.points - true_points(room, pose[:3, 3], rays)
        errors += abs((offsets * seeds.normals).sum(axis=1)).tolist()
        sigmas += seeds.sigmas_m.tolist()
        asked += len(request.ids)
    assert len(errors) > 0.93 * asked
    assert np.median(errors) < 0.001 and np.median(sigmas) < 0.006
    assert np.mean(np.array(errors) < 3 * np.array(sigmas)) > 0.98


@pytest.mark.parametrize("method", METHODS)
def test_requests_with_nothing_usable_get_no_seeds(hybrid, method):
    rig = make_rig()
    seeder = Seeder(hybrid, rig, Settings(seeder=SeederSettings(method=method)))
    seeder.warm_up()
    request = request_from(rig.cameras[0], hybrid.structure.keyframe_poses[0])
    for useless in (
        replace(request, ids=request.ids[:0], pixels=request.pixels[:0]),
        replace(request, pixels=request.pixels * np.nan),
        replace(request, map_from_body=request.map_from_body * np.nan),
    ):
        assert seeder.seed(useless).points.shape == (0, 3)


def test_a_misplaced_scan_widens_the_sigmas_until_it_gives_no_seeds(hybrid):
    rig = make_rig()
    request = request_from(rig.cameras[0], hybrid.structure.keyframe_poses[0])

    def sigmas(shift_m):
        moved = place(hybrid.structure, make_pose(np.eye(3), np.full(3, shift_m)))
        return Seeder(replace(hybrid, structure=moved), rig, Settings()).seed(request).sigmas_m

    assert 0.02 < np.median(sigmas(0.02)) < 0.04
    assert not len(sigmas(0.3))
    assert not len(sigmas(300.0))


def test_without_a_scan_there_are_no_seeds(hybrid):
    rig = make_rig()
    seeder = Seeder(replace(hybrid, mixture=None), rig, Settings())
    assert not len(seeder.seed(request_from(rig.cameras[0], np.eye(4))).ids)


def test_a_grazing_ray_gives_no_plane_and_a_ball_an_uncertain_one():
    sigmas, axes = np.array([[0.002, 0.2, 0.2], [0.08, 0.08, 0.08]]), np.tile(np.eye(3), (2, 1, 1))
    mixture = hash_mixture(np.zeros((2, 3)), sigmas, axes, 0.1)
    angles = np.radians([3, 30, 3])
    rays = np.column_stack([np.sin(angles), np.cos(angles), np.zeros(3)])
    planes = planes_of_hits(mixture, -2 * rays, rays, np.array([0, 0, 1]), SeederSettings())
    assert planes.rows.tolist() == [1, 2]
    assert planes.ranges_m == pytest.approx(2)
    assert planes.sigmas_m == pytest.approx([0.002, 0.08])
    assert planes.normals == pytest.approx(np.array([[-1, 0, 0], -rays[2]]))
