"""One image's solver, on matches whose errors are known."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config.localization import CalibrationSettings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import exp_rotation, local, retract
from gmmloc_ros.relocalizer.refinement import Placement, Refiner

CAMERA = Camera("radtan", 752, 480, (460.0, 460.0, 376.0, 240.0), (-0.1, 0.01, 0.0, 0.0))
NOISE_PX = 0.2


def scene(random, count=200):
    """Points 2 to 5 m in front of a camera at the origin."""
    pixels = random.uniform((20, 20), (730, 460), (count, 2))
    return CAMERA.unproject(pixels) * random.uniform(2, 5, (count, 1))


def solve(points, pixels, random, camera=CAMERA, **options):
    """The result, the position's error in m, and that error in sigmas."""
    refiner = Refiner(camera, 0.0, CalibrationSettings(**options))
    placement = Placement.as_calibrated(retract(np.eye(4), np.full(6, 0.002)))
    pixels = pixels + random.normal(0, NOISE_PX, pixels.shape)
    whitening = np.tile(np.eye(2) / NOISE_PX, (len(points), 1, 1))
    for _ in range(2):
        refined = refiner.refine(placement, points, pixels, whitening, 2.0)
        placement = refined.placement
    error = local(placement.map_from_body, np.eye(4))[3:]
    sigmas = np.sqrt(error @ np.linalg.solve(refined.covariance[3:, 3:], error))
    return refined, np.linalg.norm(error), sigmas


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_a_true_calibration_is_left_alone(random):
    points = scene(random)
    refined, error_m, sigmas = solve(points, CAMERA.project(points), random)
    assert not refined.placement.lens.any() and not refined.placement.shutter.any()
    assert error_m < 0.001 and sigmas < 3 and refined.inliers.all()


def test_a_wrong_focal_length_is_found(random):
    points, stated = scene(random), replace(CAMERA, intrinsics=(469.2, 469.2, 376.0, 240.0))
    refined, error_m, sigmas = solve(points, CAMERA.project(points), random, stated)
    assert refined.placement.lens[0] == pytest.approx(1 / 1.02 - 1, abs=0.001)
    assert error_m < 0.003 and sigmas < 3


def test_a_wrong_focal_length_that_is_held_widens_the_covariance(random):
    points, stated = scene(random), replace(CAMERA, intrinsics=(469.2, 469.2, 376.0, 240.0))
    refined, error_m, sigmas = solve(points, CAMERA.project(points), random, stated, enabled=False)
    assert not refined.placement.lens.any() and error_m > 0.03 and sigmas < 3


def test_a_flaw_with_a_sigma_of_zero_is_held(random):
    points, stated = scene(random), replace(CAMERA, intrinsics=(461.0, 461.0, 376.0, 240.0))
    nothing = dict.fromkeys(("focal", "centre", "distortion", "readout_s"), 0.0)
    refined, error_m, _ = solve(points, CAMERA.project(points), random, stated, **nothing)
    assert not refined.placement.flawed and not refined.loosest.flawed and error_m > 0.003


def test_a_rolling_shutter_is_found(random):
    points, turn = scene(random), np.array([0.01, 0.03, -0.01])
    pixels = CAMERA.project(points)
    for _ in range(3):
        shares = pixels[:, 1] / CAMERA.height - 0.5
        seen = [point @ exp_rotation(s * turn) for point, s in zip(points, shares, strict=True)]
        pixels = CAMERA.project(np.array(seen))
    refined, error_m, _ = solve(points, pixels, random)
    np.testing.assert_allclose(refined.placement.shutter[:3], turn, atol=0.002)
    assert error_m < 0.002


def test_a_box_shifted_by_3_cm_does_not_pull_the_pose_though_it_has_most_corners(random):
    box = random.uniform(-0.2, 0.2, (120, 3)) + np.array([0.6, 0.4, 2.5])
    room = scene(random, 100)
    pixels = CAMERA.project(np.vstack([room, box + np.array([0.03, 0, 0])]))
    refined, error_m, _ = solve(np.vstack([room, box]), pixels, random)
    assert error_m < 0.002 and refined.inliers[:100].all() and not refined.inliers[100:].any()


def test_the_covariance_holds_when_whole_surfaces_seem_shifted(random):
    """Each quarter of the view has a shift of its own, as under moved lamps."""
    found = []
    for _ in range(40):
        points = scene(random)
        quarters = (points[:, :2] > 0) @ [1, 2]
        shifted = points + random.normal(0, 0.002, (4, 3))[quarters]
        found.append(solve(points, CAMERA.project(shifted), random)[2])
    assert np.mean(np.less(found, 3)) >= 0.9 and np.median(found) > 0.5
