import numpy as np
import pytest

from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.nodes.outputs.mount import Mount, base_from_camera

OPTICAL_UP = np.array([0.0, -1.0, 0.0])  # a RealSense's IMU has its camera's axes
AHEAD = invert(base_from_camera("0.1 0 0 0 0 0"))


def test_a_positive_pitch_looks_down_and_a_positive_yaw_left():
    np.testing.assert_allclose(base_from_camera("0 0 0 0 90 0")[:3, 2], [0, 0, -1], atol=1e-12)
    np.testing.assert_allclose(base_from_camera("0 0 0 0 0 90")[:3, 2], [0, 1, 0], atol=1e-12)
    np.testing.assert_allclose(base_from_camera("1 2 3 0 0 0")[:3, 0::3].T, [[0, -1, 0], [1, 2, 3]])


@pytest.mark.parametrize("text", ["0 0 0", "0 0 0 0 0 nan", "ahead"])
def test_a_mount_is_six_numbers(text):
    with pytest.raises(InputError, match=r"ros\.mount"):
        load_settings(overrides={"ros.mount": text})


@pytest.mark.parametrize("autopilot", ["mavros", "px4"])
def test_an_autopilot_gets_nothing_until_the_base_is_placed_and_upright(autopilot):
    mount = Mount(RosSettings(**{autopilot: True}))
    mount.place(None)
    assert not mount.admits(np.array([0.0, 0.0, 1.0])) and "unknown" in mount.problem()
    mount.place(np.eye(4))
    assert not mount.admits(OPTICAL_UP) and "not up" in mount.problem()
    mount.place(AHEAD)
    assert mount.admits(OPTICAL_UP) and not mount.problem()
    assert mount.admits(-OPTICAL_UP)  # a flip does not stop it


def test_a_base_that_comes_after_the_odometry_does_not_turn_it():
    mount = Mount(RosSettings())
    assert mount.admits(OPTICAL_UP)
    mount.place(AHEAD)
    assert np.array_equal(mount.body_from_base, np.eye(4)) and "restart" in mount.problem()


@pytest.mark.parametrize("renamed", ["odom_frame", "base_frame"])
def test_mavros_is_refused_frames_that_it_cannot_convert(renamed):
    with pytest.raises(InputError, match="'drone'"):
        Mount(RosSettings(mavros=True, **{renamed: "drone"}))
