import numpy as np
import pytest

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose
from gmmloc_ros.io.calibrations.static_frames import StaticFrames

A, B, C = (make_pose(exp_rotation(v), v) for v in np.random.default_rng(0).normal(size=(3, 3)))


@pytest.fixture
def frames():
    made = StaticFrames()
    made.add("mount", "camera", B)
    made.add("/base", "mount", A)
    made.add("base", "imu", C)
    return made


def test_frames_are_linked_through_their_common_ancestor(frames):
    np.testing.assert_allclose(frames.find("imu", "camera"), invert(C) @ A @ B)
    assert frames.find("imu", "elsewhere") is None


def test_a_loop_is_refused(frames):
    with pytest.raises(InputError, match="loop"):
        frames.add("camera", "base", A)
