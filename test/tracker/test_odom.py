"""The odom frame, fed with made-up readings of a hovering vehicle."""

from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import exp_rotation, make_pose, separation
from gmmloc_ros.tracker.odom import OdomFrame, Reading

UP = np.array([0.0, 0.0, 1.0])
MAP_FROM_BODY = make_pose(exp_rotation(0.7 * UP), np.array([4e5, 5e6, 300.0]))
STEP_NS, LARGEST_STEP_M = 50_000_000, 0.011


class Hover:
    def __init__(self):
        self.odom, self.poses = OdomFrame(Settings().odometry, 0.1), []
        self.reading = Reading(0, 1, np.eye(4), np.zeros(3), 0.01, np.zeros(3))

    def wait(self, images, map_from_body=None, drift=0.0, step_ns=STEP_NS):
        velocity = np.array([drift, 0.0, 0.0])
        for _ in range(images):
            pose = make_pose(np.eye(3), velocity * step_ns / 1e9) @ self.reading.world_from_body
            stamp_ns = self.reading.stamp_ns + step_ns
            self.reading = replace(
                self.reading, stamp_ns=stamp_ns, world_from_body=pose, velocity=velocity
            )
            if map_from_body is not None:
                self.odom.tie(self.reading, map_from_body, UP, drift_m=0.05)
            self.poses.append(self.odom.follow(self.reading)[0])

    @property
    def largest_step_m(self):
        return np.linalg.norm(np.diff(np.array(self.poses)[:, :3, 3], axis=0), axis=1).max()


def moved(metres, radians=0.0):
    return MAP_FROM_BODY @ make_pose(exp_rotation(radians * UP), np.array([metres, 0.0, 0.0]))


def test_the_first_fix_does_not_move_the_odometry():
    hover = Hover()
    hover.wait(5)
    hover.wait(5, MAP_FROM_BODY)
    assert np.allclose(hover.poses, np.eye(4), atol=1e-6)


def test_rounds_of_drift_and_correction_leave_nothing_behind():
    hover = Hover()
    hover.wait(5, MAP_FROM_BODY)
    for _ in range(10):
        hover.wait(20, drift=0.1)
        assert hover.poses[-1][0, 3] == pytest.approx(0.1, abs=0.01)
        hover.wait(30, MAP_FROM_BODY)
    assert max(separation(hover.poses[-1], np.eye(4))) < 1e-3
    assert hover.largest_step_m < LARGEST_STEP_M and hover.odom.kidnaps == 0


def test_a_gap_lets_no_step_through():
    hover = Hover()
    hover.wait(5, MAP_FROM_BODY)
    hover.wait(1, moved(0.9, 0.1), step_ns=10**9)
    assert separation(*hover.poses[-2:]) == pytest.approx((0.015, np.radians(0.5)))
    hover.wait(150, moved(0.9, 0.1))
    assert separation(hover.poses[0], hover.poses[-1]) == pytest.approx((0.9, 0.1), abs=1e-3)


@pytest.mark.parametrize("elsewhere", [moved(2.4), moved(0.0, 1.0)], ids=["carried", "turned"])
def test_a_kidnap_moves_the_map_and_not_the_odometry(elsewhere):
    hover = Hover()
    hover.wait(5, MAP_FROM_BODY)
    hover.wait(50, elsewhere)
    assert np.allclose(hover.poses, np.eye(4), atol=1e-6) and hover.odom.kidnaps == 1


def test_a_new_track_goes_on_from_where_the_last_one_ended():
    hover = Hover()
    hover.wait(20, drift=0.2)
    hover.reading = replace(
        hover.reading, track=2, world_from_body=make_pose(exp_rotation(2 * UP), np.zeros(3))
    )
    hover.wait(5)
    assert hover.largest_step_m < LARGEST_STEP_M and hover.odom.resets == 0
    assert separation(hover.poses[19], hover.poses[-1])[1] < 1e-6


def test_an_image_that_lags_the_imu_by_a_second_does_not_restart_the_odometry():
    hover = Hover()
    hover.wait(5, drift=0.1)
    lagging = hover.reading
    hover.wait(20, drift=0.1)
    assert hover.odom.follow(lagging)[0][0, 3] == pytest.approx(0.025, abs=1e-3)
    hover.wait(5, drift=0.1)
    assert hover.odom.resets == 0
    hover.odom.restart()
    assert hover.odom.resets == 1
