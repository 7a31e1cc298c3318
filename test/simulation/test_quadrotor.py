"""The vehicle and its controller alone, on an odometry that is known to be right or wrong."""

import numpy as np
import pytest

from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.simulation import closed_loop
from gmmloc_ros.simulation.quadrotor import GRAVITY, Feedback


class DeadReckoning:
    """Sums the IMU's samples, with each distance too long by `scale`."""

    def __init__(self, rig, scale=1.0):
        self.base_from_body, self.scale = rig.body_from_base[:3, :3].T, scale
        self.attitude, self.stamp_ns = exp_rotation(np.array([0, 0, 2.0])), 0
        self.position, self.velocity, self.rate, self.acceleration = np.zeros((4, 3))

    def add_imu(self, sample):
        rate, half_s = self.base_from_body @ sample.gyro, 0.0025
        self.attitude = self.attitude @ exp_rotation((self.rate + rate) * half_s)
        acceleration = self.attitude @ self.base_from_body @ sample.accel + GRAVITY
        velocity = self.velocity + (self.acceleration + acceleration) * half_s
        self.position = self.position + (self.velocity + velocity) * half_s
        self.velocity, self.rate, self.acceleration = velocity, rate, acceleration
        self.stamp_ns = sample.stamp_ns

    def feedback(self):
        pose = make_pose(self.attitude, self.scale * self.position)
        return Feedback(self.stamp_ns, pose, self.velocity @ self.attitude)

    def ignore(self, *arguments):
        return False

    add_frame = has_map_pose = kill_relocalizer_and_smoother = ignore


@pytest.fixture
def fly(room, monkeypatch):
    monkeypatch.setattr(closed_loop, "photograph", lambda *arguments: ())
    monkeypatch.setattr(closed_loop, "imu_errors", lambda _, count, *rest: np.zeros((2, count, 3)))
    rig = closed_loop.vehicle_rig()
    return lambda scale: closed_loop.fly(room, rig, DeadReckoning(rig, scale))


def test_a_perfect_imu_explains_the_flight_and_the_controller_holds_the_route(fly):
    log = fly(1.0)
    assert log.route_error_m < 0.05 and log.hover_error_m < 0.01


def test_a_wrong_odometry_takes_the_vehicle_off_its_route(fly):
    assert fly(1.05).hover_error_m > closed_loop.MOST_HOVER_ERROR_M
    with pytest.raises(GmmlocError, match="left its route"):
        fly(2.0)
