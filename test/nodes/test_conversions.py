import numpy as np
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from geometry_msgs.msg import Pose

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.nodes.transport.conversions import (
    cloud_message,
    nanoseconds,
    read_pose,
    ros_time,
    write_pose,
)

TURNS = Rotation.from_rotvec([*np.random.default_rng(0).normal(size=(50, 3)), *np.pi * np.eye(3)])
POSES = [make_pose(turn, np.array([1.0, -2.0, 5e6])) for turn in TURNS.as_matrix()]


def written(pose):
    message = Pose()
    write_pose(pose, message.position, message.orientation)
    q = message.orientation
    return message, [q.x, q.y, q.z, q.w]


def test_a_stamp_keeps_every_nanosecond():
    assert nanoseconds(ros_time(1403638538577829377)) == 1403638538577829377


def test_poses_agree_with_scipy_and_read_back():
    for pose in POSES:
        message, xyzw = written(pose)
        np.testing.assert_allclose(Rotation.from_quat(xyzw).as_matrix(), pose[:3, :3], atol=1e-12)
        read = read_pose(message.position, message.orientation)
        np.testing.assert_allclose(read, pose, atol=1e-12)


def test_a_pose_with_a_nan_is_refused():
    message = Pose()
    message.position.y = float("nan")
    with pytest.raises(InputError, match="finite"):
        read_pose(message.position, message.orientation)


def test_quaternions_agree_with_tf_transformations():
    reference = pytest.importorskip("tf_transformations", reason="only a distribution has it")
    for pose in POSES:
        turn = reference.quaternion_matrix(written(pose)[1])
        np.testing.assert_allclose(turn[:3, :3], pose[:3, :3], atol=1e-9)


def test_sensor_msgs_py_reads_our_clouds():
    reference = pytest.importorskip(
        "sensor_msgs_py.point_cloud2", reason="only a distribution has it"
    )
    points = np.random.default_rng(0).normal(size=(40, 3))
    read = reference.read_points_numpy(cloud_message(0, "map", points), ["x", "y", "z"])
    np.testing.assert_allclose(read, points, atol=1e-6)
