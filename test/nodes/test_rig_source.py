"""Rigs from CameraInfo and TF, in the forms that drivers give them."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, Imu

from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.poses import exp_rotation, make_pose
from gmmloc_ros.io.calibrations.camera_info import stereo_pose
from gmmloc_ros.io.calibrations.static_frames import StaticFrames
from gmmloc_ros.nodes.common.base import BaseNode
from gmmloc_ros.nodes.common.parameters import Arguments
from gmmloc_ros.nodes.outputs.transforms import Transforms
from gmmloc_ros.nodes.sensors.rig_source import RigSource
from gmmloc_ros.nodes.sensors.subscription import Input
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.conversions import header, transform_message

IMU_FROM_LEFT = make_pose(exp_rotation(np.array([0.1, 1.0, 0.2])), np.array([0.1, 0.0, 0.02]))
TURN = exp_rotation(np.array([0.0, 0.02, 0.0]))


def info(distortion=0.0, baseline_m=0.0, model="plumb_bob"):
    message = CameraInfo(width=640, height=480, distortion_model=model, d=[distortion, *[0.0] * 4])
    message.k = [400.0, 0.0, 320.0, 0.0, 400.0, 240.0, 0.0, 0.0, 1.0]
    message.p = np.array([380, 0, 310, -380 * baseline_m, 0, 380, 230, 0, 0, 0, 1, 0], float)
    message.r = TURN.ravel()
    return message


def find(graph, infos, image="image_raw", linked=True, ros=()):
    """The rig and the problems, once these have been heard. Both images have the left's frame."""
    node, frames = graph.client, StaticFrames()
    node.settings, node.arguments = Settings(ros=dict(ros)), Arguments()
    node.listen = node.create_subscription
    node.subscribe_polled = partial(BaseNode.subscribe_polled, Node("unspun", context=node.context))
    cameras = [Input(node, f"/cam{i}/{image}", Image, 1, print) for i in range(len(infos))]
    sensors = SimpleNamespace(cameras=cameras, imu=Input(node, "/imu0", Imu, 1, print))
    sensors.imu.latest = Imu(header=header(1, "imu"))
    for index, (camera, message) in enumerate(zip(cameras, infos, strict=True)):
        camera.latest = Image(header=header(1, "left"))
        node.create_publisher(CameraInfo, f"/cam{index}/camera_info", topics.LATCHED).publish(
            message
        )
    if linked:
        frames.add("imu", "left", IMU_FROM_LEFT)
    source = RigSource(node, sensors, frames)

    def settled():
        found, text = source.find(None), str(source.problems)
        if found is None:
            return text != "[]" and "no calibration" not in text and not ros
        return len(found.rig.cameras) == len(infos)

    graph.until(settled)
    return source.find(None), str(source.problems)


def test_a_rectified_pair_in_one_frame_takes_its_baseline_from_p(graph):
    left, right = find(graph, [info(), info(baseline_m=0.1)])[0].rig.cameras
    np.testing.assert_allclose(left.body_from_camera, IMU_FROM_LEFT)
    in_left = [*(TURN.T @ [0.1, 0, 0]), 1]  # the baseline is along the rectified x axis
    np.testing.assert_allclose(right.body_from_camera[:, 3], IMU_FROM_LEFT @ in_left)


@pytest.mark.parametrize("side", [1, -1])
def test_a_baseline_in_the_left_cameras_p_takes_its_side_from_tf(side):
    left, right = info(baseline_m=0.075), info()
    right.r = TURN.T.ravel()
    drawing = make_pose(np.eye(3), np.array([side * 0.07, 0, 0]))
    pose = stereo_pose(*(left, right)[::side], drawing)
    assert pose[0, 3] == pytest.approx(side * 0.075, abs=1e-4)
    np.testing.assert_allclose(pose[:3, :3], np.linalg.matrix_power(TURN, -2 * side), atol=1e-12)


def test_a_quaternion_that_is_no_unit_one_costs_only_its_own_frame(graph, tf_message):
    node = graph.client
    node.settings, node.listen = Settings(), node.create_subscription
    transforms = Transforms(node)
    edges = [transform_message(0, "oak", child, np.eye(4)) for child in ("imu", "left")]
    edges[0].transform.rotation.x, edges[0].transform.rotation.w = 0.5, 0.0
    node.create_publisher(tf_message, "/tf_static", topics.LATCHED).publish(
        tf_message(transforms=edges)
    )
    graph.until(transforms.problems)
    assert "cannot place 'imu'" in str(transforms.problems())
    assert transforms.static.find("oak", "left") is not None


def test_a_rigid_frame_is_taken_from_tf_and_no_other(graph, tf_message):
    node = graph.client
    node.settings, node.listen = Settings(ros={"rigid_frame": "imu"}), node.create_subscription
    static = Transforms(node).static
    edges = [transform_message(1, "left", child, IMU_FROM_LEFT) for child in ("arm", "imu")]
    graph.publisher(tf_message, "/tf").publish(tf_message(transforms=edges))
    graph.until(lambda: static.find("left", "imu") is not None)
    assert static.find("left", "arm") is None


def test_an_image_that_was_rectified_later_takes_p_and_r_and_no_distortion(graph):
    (camera,) = find(graph, [info(-0.2)], "image_rect")[0].rig.cameras
    assert (camera.intrinsics, any(camera.distortion)) == ((380, 380, 310, 230), False)
    np.testing.assert_allclose(camera.body_from_camera[:3, :3] @ TURN, IMU_FROM_LEFT[:3, :3])


def test_without_a_link_to_the_imu_there_is_no_rig_and_both_frames_are_named(graph):
    found, problems = find(graph, [info()], linked=False)
    assert found is None
    assert "'imu'" in problems and "'left'" in problems


def test_a_link_to_the_imu_is_not_awaited_for_ever(graph):
    found, problems = find(graph, [info()], linked=False, ros={"silence_s": 1e-9})
    assert not found.locates_imu and "does not link the IMU's 'imu'" in problems


def test_an_unknown_lens_model_is_refused_by_name(graph):
    found, problems = find(graph, [info(0.1, model="double_sphere")])
    assert found is None
    assert "/cam0/camera_info" in problems and "double_sphere" in problems
