import numpy as np

from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.nodes.outputs.foreign_odometry import ForeignOdometry

S = 10**9
A, B = (make_pose(exp_rotation(v), v) for v in np.random.default_rng(0).normal(size=(2, 3)))


def along(x):
    return make_pose(np.eye(3), np.array([x, 0.0, 0.0]))


def test_a_pose_waits_for_the_odometry_around_its_stamp():
    foreign = ForeignOdometry()
    assert not foreign.add_odometry(0, along(0))
    assert not foreign.add_pose(S // 40, A @ along(1))
    ((stamp_ns, map_from_odom),) = foreign.add_odometry(S // 10, along(4))
    assert stamp_ns == S // 40
    np.testing.assert_allclose(map_from_odom, A)


def test_odometry_is_not_guessed_across_a_hole_or_before_its_start():
    foreign = ForeignOdometry()
    foreign.add_odometry(S, along(0))
    foreign.add_odometry(3 * S, along(1))
    assert not foreign.add_pose(0, A) + foreign.add_pose(2 * S, A)
    assert foreign.add_pose(3 * S, A)


def test_pairing_goes_on_after_a_jump_back_in_time():
    foreign = ForeignOdometry()
    foreign.add_odometry(9 * S, along(9))
    foreign.add_pose(10 * S, A)
    foreign.add_odometry(0, along(0))
    np.testing.assert_allclose(foreign.add_pose(0, B)[0][1], B)
