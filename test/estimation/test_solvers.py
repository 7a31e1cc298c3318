from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.estimation.bundle import Bundle, adjust, refine_points
from gmmloc_ros.estimation.pose import NO_MATCHES, Matches, PosePrior, solve_pose
from gmmloc_ros.estimation.reprojection import Observations, Optics, isotropic, linearize
from gmmloc_ros.estimation.tangent import local_step, retract_in_place
from gmmloc_ros.geometry.poses import invert, local, retract, separation, transform
from gmmloc_ros.simulation.sensors import make_rig

POSE = retract(np.eye(4), np.array([0.3, -0.2, 0.5, 1.0, 2.0, -1.0]))


def scene(random, model="radtan", count=120, pose=POSE):
    """A camera, points in front of it, and their exact pixels."""
    camera = make_rig(model=model).cameras[0]
    pixels = random.uniform(20, (camera.width - 20, camera.height - 20), (count, 2))
    seen = camera.unproject(pixels) * random.uniform(2, 5, (count, 1))
    return camera, transform(pose @ camera.body_from_camera, seen), pixels


def test_the_compiled_tangent_is_the_geometry_modules():
    for step in np.random.default_rng(0).normal(0, 0.6, (20, 6)):
        moved = POSE.copy()
        retract_in_place(moved, step)
        assert np.allclose(moved, retract(POSE, step))
        assert np.allclose(local_step(POSE, moved), local(POSE, moved))


@pytest.mark.parametrize("model", ["radtan", "rational", "equidistant"])
def test_the_normal_equations_match_finite_differences(model):
    random = np.random.default_rng(1)
    camera, points, pixels = scene(random, model, count=1)
    whitening, zero = random.normal(size=(1, 2, 2)), np.zeros(1, int)

    def residual(step):
        pose = retract(POSE, step[:6]) @ camera.body_from_camera
        return (
            whitening[0]
            @ (camera.project(transform(invert(pose), points + step[6:])) - pixels - 1)[0]
        )

    jacobian = np.column_stack([(residual(h) - residual(-h)) / 2e-6 for h in 1e-6 * np.eye(9)])
    observations = Observations(zero, zero, zero, pixels + 1, whitening)
    terms = linearize(Optics.of([camera]), POSE[None], points, observations, 1e12, coupled=True)
    hessian, gradient = jacobian.T @ jacobian, jacobian.T @ residual(np.zeros(9))
    assert np.allclose(terms.pose_hessians[0], hessian[:6, :6], rtol=1e-4)
    assert np.allclose(terms.couplings[0], hessian[:6, 6:], rtol=1e-4)
    assert np.allclose(terms.point_hessians[0], hessian[6:, 6:], rtol=1e-4)
    assert np.allclose(
        np.r_[terms.pose_gradients[0], terms.point_gradients[0]], gradient, rtol=1e-4
    )


def test_a_pose_is_found_among_outliers_and_its_information_is_right():
    random, errors = np.random.default_rng(2), []
    for _ in range(60):
        camera, points, pixels = scene(random)
        pixels += random.normal(0, 0.3, pixels.shape)
        pixels[:30] += random.choice([-1, 1], (30, 2)) * random.uniform(4, 30, (30, 2))
        matches = Matches.of(np.arange(120), points, pixels, isotropic(120, 0.3))
        start = retract(POSE, random.normal(0, 0.01, 6))
        solution = solve_pose(Optics.of([camera]), matches, start, None, 2.0)
        assert not solution.inliers[:30].any() and solution.inliers[30:].mean() > 0.95
        error = local(solution.map_from_body, POSE)
        errors.append(error @ solution.information @ error)
    assert 2 < np.mean(errors) < 8


def test_with_no_matches_the_prior_is_the_answer():
    prior = PosePrior(POSE, np.eye(6) * 1e4)
    start = retract(POSE, np.full(6, 0.02))
    solution = solve_pose(Optics.of(make_rig().cameras), NO_MATCHES, start, prior, 2.0)
    assert np.allclose(solution.map_from_body, POSE, atol=1e-4) and not solution.information.any()


@pytest.fixture
def five_views():
    random = np.random.default_rng(3)
    camera, points, _ = scene(random)
    poses = np.array([retract(POSE, np.r_[0, 0, 0, 0.1 * k, 0.02 * k * k, 0]) for k in range(5)])
    pixels = [camera.project(transform(invert(p @ camera.body_from_camera), points)) for p in poses]
    frames, rows = np.divmod(np.arange(5 * len(points)), len(points))
    observations = Observations(
        frames, 0 * rows, rows, np.vstack(pixels), isotropic(len(rows), 0.5)
    )
    return Bundle(Optics.of([camera]), observations), poses, points, random


def test_adjustment_recovers_the_poses_between_two_held_ones(five_views):
    bundle, poses, points, random = five_views
    holds = np.zeros((5, 6, 6))
    holds[[0, 4]] = 1e10 * np.eye(6)
    start = np.array([retract(pose, random.normal(0, 0.002, 6)) for pose in poses])
    held = replace(bundle, prior_poses=poses, prior_information=holds)
    fitted = adjust(held, start, points + random.normal(0, 0.01, points.shape), 15)
    assert max(separation(*pair)[0] for pair in zip(fitted.poses, poses, strict=True)) < 1e-4
    assert np.abs(fitted.points - points).max() < 1e-3


def test_adjustment_from_a_bad_start_never_raises_the_cost(five_views):
    bundle, poses, points, random = five_views
    start = np.array([retract(pose, random.normal(0, 0.1, 6)) for pose in poses])
    moved = points + random.normal(0, 1.0, points.shape)
    results = [adjust(bundle, start, moved, iterations) for iterations in range(8)]
    costs = [np.log1p(result.chi2 / 6).sum() for result in results]
    assert (np.diff(costs) <= 0).all() and costs[-1] < 0.8 * costs[0]


def test_fixed_points_stay_and_the_others_are_triangulated(five_views):
    bundle, poses, points, _ = five_views
    fixed = np.arange(len(points)) < 10
    fitted = refine_points(replace(bundle, fixed=fixed), poses, points + 0.02, 6)
    assert np.allclose(fitted.points, points + 0.02 * fixed[:, None], atol=1e-4)
