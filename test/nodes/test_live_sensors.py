"""The tracker on a made-up driver: stereo, CameraInfo and TF, with the faults of real ones."""

import os
import time
from array import array
from dataclasses import replace
from functools import cache
from itertools import chain

import cv2
import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, PointCloud2
from std_msgs.msg import String

from gmmloc_ros.geometry.poses import exp_rotation, invert, make_pose, separation
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.conversions import header, transform_message, write_vector
from gmmloc_ros.simulation.recording import SimulatedRecording
from gmmloc_ros.simulation.sensors import make_rig

BEST_EFFORT = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
BODY_FROM_BASE = make_pose(exp_rotation(np.array([0, np.pi / 2, 0])), np.array([0.1, 0.2, -0.3]))
SETTINGS = {"ros.silence_s": 1.0, "smoother.enabled": False, "ros.shed": False}


def padded_bgra(image):
    rows = cv2.cvtColor(image, cv2.COLOR_GRAY2BGRA).reshape(len(image), -1)
    rows = np.pad(rows, ((0, 0), (0, 12)))
    height, width = image.shape
    data = array("B", rows.tobytes())
    return Image(height=height, width=width, encoding="bgra8", step=rows.shape[1], data=data)


def png(image):
    return CompressedImage(format="png", data=array("B", cv2.imencode(".png", image)[1].tobytes()))


class Driver:
    """Sends a frame only once the last has been tracked, so a busy machine changes nothing."""

    def __init__(self, graph, room, name, tf_message):
        self.graph, self.name, self.tf_message = graph, name, tf_message
        self.recording = SimulatedRecording(room, rig=make_rig(stereo=True), duration_s=60)
        self.events, self.stamp_ns, create = (
            self.recording.events(),
            0,
            graph.client.create_publisher,
        )
        self.left = create(Image, f"/{name}/left/image_raw", BEST_EFFORT)
        self.right = create(CompressedImage, f"/{name}/right/image_raw/compressed", 10)
        self.imu = create(Imu, f"/{name}/imu", BEST_EFFORT)
        self.gyro = None
        self.tf = create(tf_message, "/tf", 100)
        self.poses = graph.hear(PoseWithCovarianceStamped, "/gmmloc/pose")
        self.odometry = graph.hear(Odometry, "/gmmloc/odometry")
        self.states = graph.hear(String, "/gmmloc/state", topics.LATCHED)
        self.tracked = graph.hear(PointCloud2, "/gmmloc/temporal_landmarks")
        self.latched = []

    def start_tracker(self, parameters=(), prefix=()):
        names = {"cam0": "left/image_raw", "cam1": "right/image_raw", "imu": "imu"}
        inputs = {f"ros.{key}_topic": f"/{self.name}/{topic}" for key, topic in names.items()}
        self.graph.start("tracker", SETTINGS | inputs | dict(parameters), prefix)
        self.graph.until(self.left.get_subscription_count)
        self.graph.until_said("tracker", "waiting for the map_server", still=False)

    def describe_rig(self):
        edges = [transform_message(0, "base_link", "imu", invert(BODY_FROM_BASE))]
        for side, camera in zip(("left", "right"), self.recording.rig.cameras, strict=True):
            edges.append(transform_message(0, "imu", side, camera.body_from_camera))
            fx, fy, cx, cy = camera.intrinsics
            info = CameraInfo(width=camera.width, height=camera.height, d=camera.distortion)
            info.k, info.distortion_model = [fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0], "plumb_bob"
            self.latch(f"/{self.name}/{side}/camera_info", info)
        self.latch("/tf_static", self.tf_message(transforms=edges))

    def latch(self, topic, message):
        self.latched.append(
            self.graph.client.create_publisher(type(message), topic, topics.LATCHED)
        )
        self.latched[-1].publish(message)

    def step(self, stereo=True, imu=lambda sample: sample, black=False, wait=True):
        while isinstance(event := next(self.events), ImuSample):
            if (sample := imu(event)) is not None:
                message = Imu(header=header(sample.stamp_ns, "imu"))
                write_vector(sample.gyro, message.angular_velocity)
                if self.gyro is not None:  # `imu` is then the accelerometer, at half the rate
                    self.gyro.publish(message)
                    message = Imu(header=message.header)
                write_vector(sample.accel, message.linear_acceleration)
                if self.gyro is None or sample.stamp_ns // 5_000_000 % 2:
                    self.imu.publish(message)
        self.stamp_ns, images = event.stamp_ns, event.decode().images
        if stereo:
            right = png(images[1] * (not black))
            right.header = header(self.stamp_ns + 1_000_000, "right")
            self.right.publish(right)
        left = padded_bgra(images[0] * (not black))
        left.header = header(self.stamp_ns, "left")
        self.left.publish(left)
        deadline = time.monotonic() + (0.5 if wait else 0)  # a best-effort image may be lost
        self.graph.until(lambda: self.has(self.tracked) or time.monotonic() > deadline)

    def render_ahead(self, frames):
        ahead = []
        while frames:
            ahead.append(next(self.events))
            if not isinstance(ahead[-1], ImuSample):
                ahead[-1], frames = replace(ahead[-1], decode=cache(ahead[-1].decode)), frames - 1
                ahead[-1].decode()
        self.events = chain(ahead, self.events)

    def has(self, heard):
        return bool(heard) and self.graph.stamp(heard[-1]) == self.stamp_ns

    def fly_until(self, condition, **faults):
        while not condition():
            self.step(**faults)

    def fly_until_said(self, text, **faults):
        self.graph.statuses.pop("tracker", None)
        statuses = self.graph.statuses
        self.fly_until(
            lambda: "tracker" in statuses and text in statuses["tracker"].message, **faults
        )

    def fly_for_poses(self, count, base=BODY_FROM_BASE, **faults):
        start = len(self.poses)
        self.fly_until(lambda: len(self.poses) >= start + count, **faults)
        for pose in self.poses[start:]:
            true = self.recording.pose(self.graph.stamp(pose)) @ base
            metres, radians = separation(self.graph.matrix(pose), true)
            assert metres < 0.05 and radians < 0.02


@pytest.fixture(scope="module")
def driver(module_graph, room, simulated_map, tf_message):
    for role in ("map_server", "relocalizer"):
        module_graph.start(role, {"map": simulated_map})
    made = Driver(module_graph, room, "drone", tf_message)
    made.describe_rig()
    return made


class TestOneFlight:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def tracker(driver):
        driver.start_tracker()
        driver.graph.until_said("tracker", "no images on /drone/left/image_raw")
        driver.fly_until(lambda: driver.poses)
        yield
        assert driver.graph.stop("tracker") == {"tracker": 0}

    def test_base_link_is_localized_in_stereo_from_camera_info_and_tf(self, driver):
        driver.fly_for_poses(20)
        driver.fly_until(lambda: driver.graph.number("tracker", "stereo images") > 15)
        assert driver.graph.value("tracker", "calibration") == "CameraInfo and TF"
        assert "is not up" not in driver.graph.statuses["tracker"].message

    def test_a_silent_right_camera_is_named_and_poses_go_on_in_mono(self, driver):
        driver.fly_until_said("no images on /drone/right/image_raw", stereo=False)
        driver.fly_for_poses(5, stereo=False)

    def test_once_lost_the_pose_stops_and_the_odometry_goes_on_as_dead_reckoning(self, driver):
        driver.fly_for_poses(10)
        driver.states.clear()
        blinded_ns = driver.stamp_ns
        while "lost" not in [state.data for state in driver.states]:
            driver.step(black=True)
        assert [state.data for state in driver.states] == ["coasting", "lost"]
        driver.graph.until_said("tracker", "dead reckoning")
        assert driver.graph.stamp(driver.poses[-1]) <= blinded_ns
        assert driver.graph.stamp(driver.odometry[-1]) > blinded_ns + 4e8
        driver.fly_for_poses(5)

    def test_a_tracker_that_is_behind_drops_old_images_and_counts_them(self, driver):
        graph = driver.graph
        before = graph.number("tracker", "dropped images")
        while graph.number("tracker", "dropped images") == before:  # or the flight ends
            driver.render_ahead(8)
            for _ in range(8):
                driver.step(stereo=False, wait=False)
            graph.until_said("tracker", "")
        driver.fly_for_poses(5)

    def test_a_silent_imu_is_named_and_vision_carries_the_odometry(self, driver):
        driver.fly_until_said("no IMU samples on /drone/imu", imu=lambda sample: None)
        driver.fly_for_poses(3, imu=lambda sample: None)
        driver.graph.until(lambda: driver.graph.stamp(driver.odometry[-1]) >= driver.stamp_ns - 2e8)

    def test_an_imu_on_another_clock_is_named(self, driver):
        def since_boot(sample):
            return replace(sample, stamp_ns=sample.stamp_ns % 10**12)

        driver.fly_until_said("/drone/imu are stamped by different clocks", imu=since_boot)
        driver.fly_for_poses(3, imu=since_boot)

    def test_an_imu_that_disagrees_is_warned_of_and_vision_goes_on(self, driver):
        def in_degrees(sample):
            return replace(sample, gyro=np.degrees(sample.gyro))

        driver.fly_until_said("the IMU disagrees", imu=in_degrees)
        driver.fly_for_poses(3, imu=in_degrees)
        assert "gmmloc check" in driver.graph.log("tracker")


def test_with_another_odometry_only_map_to_odom_is_published(driver, tf_message):
    graph, map_from_odom = driver.graph, make_pose(exp_rotation(np.array([0, 0, 1.0])), np.ones(3))
    heard = graph.hear(tf_message, "/tf")
    driver.start_tracker({"ros.external_odometry": True})
    driver.odometry.clear()

    def with_odometry(sample):
        if sample.stamp_ns // 5_000_000 % 7 == 0:
            map_from_base = driver.recording.pose(sample.stamp_ns) @ BODY_FROM_BASE
            odom_from_base = invert(map_from_odom) @ map_from_base
            edge = transform_message(sample.stamp_ns, "odom", "base_link", odom_from_base)
            driver.tf.publish(tf_message(transforms=[edge]))
            sent.append(edge)
        return sample

    def ours():
        return [edge for message in heard for edge in message.transforms if edge not in sent]

    sent = []
    driver.fly_until(lambda: len(ours()) >= 5, imu=with_odometry)
    graph.stop("tracker")
    assert {(edge.header.frame_id, edge.child_frame_id) for edge in ours()} == {("map", "odom")}
    assert separation(graph.matrix(ours()[-1]), map_from_odom) < (0.05,)
    assert not driver.odometry


def test_a_gyroscope_and_an_accelerometer_on_separate_topics_are_used(driver, monkeypatch):
    for name, topic in ("gyro", "/split/gyro/sample"), ("imu", "/split/accel/sample"):
        publisher = driver.graph.client.create_publisher(Imu, topic, BEST_EFFORT)
        monkeypatch.setattr(driver, name, publisher)
    driver.start_tracker({"ros.imu_topic": "/split/imu"})
    driver.odometry.clear()

    def between_images():
        return [each for each in driver.odometry if driver.graph.stamp(each) % 50_000_000]

    driver.fly_until(lambda: len(between_images()) >= 20)
    driver.fly_for_poses(3)
    driver.graph.stop("tracker")


def test_with_no_map_px4_gets_odometry_once_base_link_is_placed(driver, tf_message):
    kind = pytest.importorskip("px4_msgs.msg", reason="run build_messages.py").VehicleOdometry
    graph, base = driver.graph, {"ros.base_frame": "vehicle", "ros.px4": True}
    heard = graph.hear(kind, "/fmu/in/vehicle_visual_odometry")
    driver.start_tracker(base | {"ros.use_map": False})
    driver.odometry.clear()
    driver.fly_until(lambda: graph.value("tracker", "odometry") == "good")
    driver.fly_until_said("the autopilot gets nothing while 'vehicle' is unknown")
    assert not heard and not driver.odometry
    placed = transform_message(0, "imu", "vehicle", BODY_FROM_BASE)
    driver.latch("/tf_static", tf_message(transforms=[placed]))
    driver.fly_until(lambda: len(heard) >= 10 and driver.odometry)
    graph.stop("tracker")
    first, pose = heard[0], graph.matrix(driver.odometry[0])
    assert first.timestamp_sample == graph.stamp(driver.odometry[0]) // 1000
    np.testing.assert_allclose(first.position, pose[[1, 0, 2], 3] * [1, 1, -1], atol=1e-5)
    assert pose[2, 2] > 0.9 and (first.pose_frame, first.quality) == (2, 70)
    assert len({message.reset_counter for message in heard}) == 1


def test_without_tf2_msgs_or_any_calibration_the_maps_rig_serves(driver, tmp_path):
    for publisher in driver.latched:
        driver.graph.client.destroy_publisher(publisher)
    (tmp_path / "tf2_msgs.py").write_text("raise ImportError")
    hidden = f"PYTHONPATH={tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}"
    driver.start_tracker(prefix=["env", hidden])
    driver.poses.clear()
    driver.fly_for_poses(5, base=np.eye(4))
    driver.fly_until_said("assuming the rig that recorded the map")
    driver.fly_until_said("z of 'base_link' is not up")
    assert driver.graph.log("tracker").count("tf2_msgs is missing") == 1
