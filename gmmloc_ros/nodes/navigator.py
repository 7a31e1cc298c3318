"""The five nodes as the simulated vehicle's navigator. Its time waits for them."""

import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from sensor_msgs.msg import Image, Imu, PointCloud2
from std_msgs.msg import String

from gmmloc_ros.config.ros import RosSettings
from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.writing import write_calibration
from gmmloc_ros.messages import Frame, ImuSample, State
from gmmloc_ros.nodes.launching.processes import Processes
from gmmloc_ros.nodes.main import ROLES
from gmmloc_ros.nodes.transport import cdr, topics
from gmmloc_ros.nodes.transport.conversions import image_message, nanoseconds, read_pose
from gmmloc_ros.nodes.transport.dds import confined, large_buffers
from gmmloc_ros.simulation.quadrotor import Feedback

_START_S, _ANSWER_S = 600.0, 30.0  # of the wall's clock; a first start compiles
_STALEST_NS = 30_000_000
_SETTINGS = {"ros.shed": False, "ros.silence_s": _ANSWER_S}


@contextmanager
def running_nodes(map: Path, rig: Rig, folder: Path) -> Iterator["NodeNavigator"]:
    """Start the nodes, with DDS kept on this machine and their logs in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    write_calibration(folder / "rig.yaml", rig)
    environment, context, nodes = dict(os.environ), rclpy.Context(), Processes(folder)
    os.environ.update(confined(1 + os.getpid() % 100), ROS_LOG_DIR=str(folder), **large_buffers())
    try:
        context.init()
        for role in ROLES:
            nodes.start(role, {"map": map, "calibration": folder / "rig.yaml", **_SETTINGS})
        yield NodeNavigator(Node("quadrotor", namespace="gmmloc", context=context), nodes, rig)
    finally:
        nodes.stop()
        context.try_shutdown()
        os.environ.clear()
        os.environ.update(environment)


class NodeNavigator:
    def __init__(self, node: Node, nodes: Processes, rig: Rig) -> None:
        self._nodes, self._executor = nodes, SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._feedback: Feedback | None = None
        self._state, self._tracked_ns = "", 0
        self._ready: set[str] = set()
        names = RosSettings()
        cameras = (names.cam0_topic, names.cam1_topic)[: len(rig.cameras)]
        self._cameras = [node.create_publisher(Image, topic, 10) for topic in cameras]
        self._imu = node.create_publisher(Imu, names.imu_topic, 400)
        node.create_subscription(Odometry, "odometry", self._on_odometry, 100)
        node.create_subscription(String, "state", self._on_state, topics.LATCHED)
        node.create_subscription(String, topics.HEARTBEAT, self._on_heartbeat, 10)
        node.create_subscription(PointCloud2, "temporal_landmarks", self._on_tracked, 10)
        sensors = *self._cameras, self._imu
        self._wait(lambda: self._ready >= set(ROLES), _START_S)
        self._wait(lambda: all(each.get_subscription_count() for each in sensors), _START_S)

    def add_imu(self, sample: ImuSample) -> None:
        self._imu.publish(cdr.write_imu(sample, "imu"))
        self._wait(lambda: not self._is_stale(sample.stamp_ns))

    def add_frame(self, frame: Frame) -> None:
        for publisher, image in zip(self._cameras, frame.images, strict=True):
            publisher.publish(image_message(frame.stamp_ns, "camera", image))
        self._wait(lambda: self._tracked_ns == frame.stamp_ns)

    def feedback(self) -> Feedback | None:
        return self._feedback

    def has_map_pose(self) -> bool:
        return self._state == State.TRACKING.value

    def kill_relocalizer_and_smoother(self) -> None:
        self._nodes.stop("relocalizer", "smoother", number=signal.SIGKILL)

    def _is_stale(self, now_ns: int) -> bool:
        return self._feedback is not None and now_ns - self._feedback.stamp_ns >= _STALEST_NS

    def _wait(self, condition: Callable[[], bool], patience_s: float = _ANSWER_S) -> None:
        deadline = time.monotonic() + patience_s
        while not condition():
            for role, process in self._nodes.running.items():
                if process.poll() is not None:
                    raise GmmlocError(f"the {role} node ended: {self._nodes.log(role)[-500:]}")
            if time.monotonic() > deadline:
                raise GmmlocError(f"the nodes gave no answer for {patience_s:g} s")
            self._executor.spin_once(timeout_sec=0.5)

    def _on_odometry(self, message: Odometry) -> None:
        pose, velocity = message.pose.pose, message.twist.twist.linear
        self._feedback = Feedback(
            nanoseconds(message.header.stamp),
            read_pose(pose.position, pose.orientation),
            np.array([velocity.x, velocity.y, velocity.z]),
        )

    def _on_state(self, message: String) -> None:
        self._state = message.data

    def _on_heartbeat(self, message: String) -> None:
        if message.data.endswith(" ready"):
            self._ready.add(message.data.partition(" ")[0])

    def _on_tracked(self, cloud: Any) -> None:
        self._tracked_ns = nanoseconds(cloud.header.stamp)
