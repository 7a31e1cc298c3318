from types import SimpleNamespace

import numpy as np
import pytest

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.io.calibrations.camera_info import camera_of, stereo_pose

TURN = exp_rotation(np.array([0.0, 0.02, 0.0]))


def info(r=TURN, x_m=0.0):
    return SimpleNamespace(
        width=640,
        height=480,
        distortion_model="plumb_bob",
        d=[0.0] * 5,
        k=[400, 0, 320, 0, 400, 240, 0, 0, 1],
        p=[380, 0, 310, -380 * x_m, 0, 380, 230, 0, 0, 0, 1, 0],
        r=np.ravel(r),
    )


@pytest.mark.parametrize(
    ("topic", "focal_px"),
    [("/a/image_rect_raw", 380), ("/left/rect/image", 380), ("/a/image_corrected", 400)],
)
def test_only_a_topic_that_is_named_rectified_takes_the_projection(topic, focal_px):
    assert camera_of(info(), topic, np.eye(4)).intrinsics[0] == focal_px


def test_an_unset_r_is_no_turn_and_any_other_must_be_a_rotation():
    camera = camera_of(info(np.zeros(9)), "/image_rect", np.eye(4))
    np.testing.assert_array_equal(camera.body_from_camera, np.eye(4))
    with pytest.raises(InputError, match="not a rotation"):
        camera_of(info(2 * TURN), "/image_rect", np.eye(4))


def test_the_baseline_may_stand_in_the_first_projection_and_tf_overrules_it():
    first, second = info(np.eye(3), -0.075), info(np.eye(3))
    np.testing.assert_allclose(stereo_pose(first, second, np.eye(4))[:3, 3], [0.075, 0, 0])
    by_tf = make_pose(TURN, np.array([0.1, 0.0, 0.0]))
    assert stereo_pose(first, second, by_tf) is by_tf
    assert stereo_pose(second, second, None) is None
