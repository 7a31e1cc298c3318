from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.geometry.poses import exp_rotation, log_rotation, make_pose, retract, separation
from gmmloc_ros.messages import Motion
from gmmloc_ros.nodes.outputs.odometry import ContinuousOdometry, base_in_parent

STEP_S = 0.02
TILT = exp_rotation(np.array([0.3, -1.2, 0.1]))
BODY_FROM_BASE = make_pose(exp_rotation(np.array([0.2, 1.5, -0.4])), np.array([0.3, -0.1, 0.2]))


def circling(time_s, moved=None):
    """Round a circle of 2 m at 2 m/s, in a map that may have been moved."""
    moved, turn = np.eye(4) if moved is None else moved, exp_rotation(np.array([0, 0, time_s]))
    pose = moved @ make_pose(turn @ TILT, turn @ [2.0, 0, 1])
    velocity = moved[:3, :3] @ turn @ [0, 2.0, 0]
    return Motion(round(time_s * 1e9), pose, 1e-4 * np.eye(6), velocity, np.eye(3), TILT[2])


def fly(odometry, times_s, moved=None):
    return [odometry.update(circling(t, moved), BODY_FROM_BASE, 1e-4) for t in times_s]


def shifted(x, yaw=0.0):
    return make_pose(exp_rotation(np.array([0, 0, yaw])), np.array([x, 0, 0]))


def base(time_s, moved=None):
    return circling(time_s, moved).map_from_body @ BODY_FROM_BASE


@pytest.fixture
def odometry():
    made = ContinuousOdometry((0.0, 0.0, 1.0), RosSettings())
    fly(made, np.arange(50) * STEP_S)
    return made


def test_without_jumps_odom_stays_on_the_map(odometry):
    last = fly(odometry, np.arange(50, 1000) * STEP_S)[-1]
    np.testing.assert_allclose(last.map_from_odom, np.eye(4), atol=1e-4)


@pytest.mark.parametrize("moved", [shifted(0.4), shifted(0.0, 0.5), shifted(-3.0, 3.0)])
def test_a_jump_goes_into_map_to_odom(odometry, moved):
    times_s = np.arange(50, 100) * STEP_S
    for time_s, out in zip(times_s, fly(odometry, times_s, moved), strict=True):
        np.testing.assert_allclose(out.odom_from_base, base(time_s), atol=1e-3)
        np.testing.assert_allclose(out.map_from_odom @ out.odom_from_base, base(time_s, moved))
    assert odometry.jumps == 1


def test_a_small_correction_is_eased_in_so_that_odom_does_not_drift(odometry):
    first, *_, last = fly(odometry, np.arange(50, 100) * STEP_S, shifted(0.03))
    assert separation(first.odom_from_base, base(1.0))[0] < 0.007
    np.testing.assert_allclose(last.map_from_odom, np.eye(4), atol=1e-4)


def test_what_was_flown_while_lost_is_not_a_jump(odometry):
    (out,) = fly(odometry, [3.5])
    np.testing.assert_allclose(out.odom_from_base, base(3.5), atol=1e-6)


def test_odom_stays_level_through_a_jump_in_tilt(odometry):
    moved = make_pose(exp_rotation(np.array([0.1, 0, 0.5])), np.zeros(3))
    (out,) = fly(odometry, [1.0], moved)
    np.testing.assert_allclose(out.map_from_odom[:3, 2], [0, 0, 1], atol=1e-9)


@pytest.mark.parametrize("up", [(0.0, -1.0, 0.0), (0.0, 0.0, -1.0)])
def test_odom_has_z_up_whatever_the_map_has(up):
    (out,) = fly(ContinuousOdometry(up, RosSettings()), [0.0])
    np.testing.assert_allclose(out.map_from_odom[:3, 2], up, atol=1e-9)


def test_a_late_stamp_is_left_out_and_a_jump_back_in_time_starts_afresh(odometry):
    late, again = fly(odometry, [0.97, 0.0])
    assert late is None
    np.testing.assert_allclose(again.odom_from_base, base(0.0), atol=1e-9)


def test_the_twist_is_the_bases_own_in_its_own_frame(odometry):
    (out,), here, there = fly(odometry, [1.0]), base(1.0), base(1.0 + 1e-6)
    linear = here[:3, :3].T @ (there - here)[:3, 3]
    angular = log_rotation(here[:3, :3].T @ there[:3, :3])
    np.testing.assert_allclose(out.twist, np.concatenate([linear, angular]) / 1e-6, atol=1e-4)


def test_the_bases_covariance_agrees_with_sampling():
    random = np.random.default_rng(0)
    root = random.normal(size=(6, 6)) * np.repeat([0.01, 0.002], 3)[:, None]
    motion = replace(circling(1.0), covariance=root @ root.T)
    pose, covariance = base_in_parent(motion.map_from_body, motion.covariance, BODY_FROM_BASE)
    errors = []
    for step in random.normal(size=(4000, 6)) @ root.T:
        sample = retract(motion.map_from_body, step) @ BODY_FROM_BASE
        errors.append([*(sample - pose)[:3, 3], *log_rotation(sample[:3, :3] @ pose[:3, :3].T)])
    sigmas = np.sqrt(np.diag(covariance))
    assert abs((np.cov(errors, rowvar=False) - covariance) / np.outer(sigmas, sigmas)).max() < 0.1
