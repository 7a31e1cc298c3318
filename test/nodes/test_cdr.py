"""Our own reading and writing of messages, against rclpy's."""

import struct
from array import array

import cv2
import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import CompressedImage, Imu

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.nodes.transport import cdr
from gmmloc_ros.nodes.transport.conversions import (
    header,
    image_message,
    transform_message,
    write_pose,
    write_vector,
)

STAMP_NS = 1403638538577829377
POSE = make_pose(exp_rotation(np.array([0.3, -2.0, 1.0])), np.array([1.0, -2.0, 5e6]))
COVARIANCE = np.arange(36.0).reshape(6, 6)
SAMPLE = ImuSample(STAMP_NS, np.array([0.1, 0.2, 0.3]), np.array([4.0, 5.0, 9.0]))
PIXELS = np.arange(35, dtype=np.uint8).reshape(5, 7)
every_alignment = pytest.mark.parametrize("frame", ["x" * n for n in range(8)] + ["caméra"])


def imu_message(frame):
    message = Imu(header=header(STAMP_NS, frame))
    message.orientation_covariance[0] = -1.0
    write_vector(SAMPLE.gyro, message.angular_velocity)
    write_vector(SAMPLE.accel, message.linear_acceleration)
    return message


def is_same(data, message):
    return repr(deserialize_message(data, type(message))) == repr(message)


@every_alignment
def test_imu_samples_are_read_and_written(frame):
    read = cdr.read_imu(serialize_message(imu_message(frame)))
    assert read.header == (STAMP_NS, frame)
    np.testing.assert_array_equal([read.gyro, read.accel], [SAMPLE.gyro, SAMPLE.accel])
    assert is_same(cdr.write_imu(SAMPLE, frame), imu_message(frame))


@every_alignment
def test_images_are_read(frame):
    raw = cdr.read_image(serialize_message(image_message(STAMP_NS, frame, PIXELS)))
    png = array("B", cv2.imencode(".png", PIXELS)[1].tobytes())
    message = CompressedImage(header=header(STAMP_NS, frame), format="png", data=png)
    for read in (raw, cdr.read_compressed_image(serialize_message(message))):
        assert read.header == (STAMP_NS, frame)
        np.testing.assert_array_equal(read.decode(), PIXELS)


@every_alignment
def test_poses_and_odometry_are_written(frame):
    pose = PoseWithCovarianceStamped(header=header(STAMP_NS, frame))
    write_pose(POSE, pose.pose.pose.position, pose.pose.pose.orientation)
    pose.pose.covariance = COVARIANCE.ravel()
    assert is_same(cdr.write_pose(STAMP_NS, frame, POSE, COVARIANCE), pose)
    odometry = Odometry(header=pose.header, child_frame_id="base", pose=pose.pose)
    write_vector(SAMPLE.accel, odometry.twist.twist.linear)
    write_vector(SAMPLE.gyro, odometry.twist.twist.angular)
    odometry.twist.covariance = COVARIANCE.T.ravel()
    edge, twist = cdr.Edge(STAMP_NS, frame, "base", POSE), np.r_[SAMPLE.accel, SAMPLE.gyro]
    assert is_same(cdr.write_odometry(edge, COVARIANCE, twist, COVARIANCE.T), odometry)


@every_alignment
def test_transforms_are_written(frame, tf_message):
    edges = [cdr.Edge(STAMP_NS, "map", frame, POSE), cdr.Edge(1, frame, "base", np.eye(4))]
    message = tf_message(transforms=[transform_message(*edge) for edge in edges])
    assert is_same(cdr.write_transforms(edges), message)


def test_a_big_endian_sender_is_understood():
    assert cdr.read_header(bytes(4) + struct.pack(">iII", 2, 3, 2) + b"a\0") == (2 * 10**9 + 3, "a")


def test_a_message_that_is_cut_off_or_in_another_form_is_refused():
    data = cdr.write_imu(SAMPLE, "imu")
    for damaged in (*(data[:size] for size in range(len(data))), b"\0\7" + data[2:]):
        with pytest.raises(InputError):
            cdr.read_imu(damaged)
