"""Real nodes in processes of their own, and a plain rclpy client that listens to them."""

import os
import signal
import time
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gmmloc_ros.nodes.launching.processes import Processes
from gmmloc_ros.nodes.transport.dds import confined, large_buffers

_PATIENCE_S = 240  # a first start compiles the kernels, perhaps on a busy machine
_DOMAINS = (1 + number % 100 for number in count(os.getpid()))


class Graph(Processes):
    def __init__(self, logs, context):
        from diagnostic_msgs.msg import DiagnosticArray
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.node import Node

        super().__init__(logs)
        self.folder, self.statuses = logs, {}
        self.client = Node("client", context=context)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.client)
        self.client.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)

    def hear(self, kind, topic, qos=1000):
        """A list that grows by each message while the client waits."""
        heard = []
        self.client.create_subscription(kind, topic, heard.append, qos)
        return heard

    def until(self, condition, patience_s=_PATIENCE_S):
        deadline = time.monotonic() + patience_s
        while not condition():
            crashed = [role for role, process in self.running.items() if process.poll()]
            if crashed or time.monotonic() > deadline:
                logs = "\n".join(self.log(role) for role in crashed or self.running)
                pytest.fail(f"{crashed or 'nothing'} crashed, and the wait failed:\n{logs}")
            self._executor.spin_once(timeout_sec=0.05)

    def until_more(self, heard, more):
        wanted = len(heard) + more
        self.until(lambda: len(heard) >= wanted)

    def until_ended(self, role):
        self.until(lambda: self.running[role].poll() is not None)
        return self.running.pop(role).returncode

    def until_said(self, role, text, still=True):
        """Wait for fresh diagnostics of a node that do, or no longer do, hold this text."""
        self.statuses.pop(role, None)
        self.until(lambda: role in self.statuses and (text in self.statuses[role].message) == still)

    def value(self, role, key):
        values = self.statuses[role].values if role in self.statuses else []
        return next((each.value for each in values if each.key == key), "")

    def number(self, role, key):
        return int(self.value(role, key) or 0)

    def call(self, kind, name, request):
        service = self.client.create_client(kind, name)
        self.until(service.service_is_ready)
        future = service.call_async(request)
        self.until(future.done)
        return future.result()

    def publisher(self, kind, topic, qos=10):
        """One that a node is listening to."""
        publisher = self.client.create_publisher(kind, topic, qos)
        self.until(publisher.get_subscription_count)
        return publisher

    @staticmethod
    def stamp(message):
        return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec

    @staticmethod
    def matrix(message):
        """The pose of a PoseWithCovarianceStamped, an Odometry or a TransformStamped."""
        if hasattr(message, "transform"):
            p, q = message.transform.translation, message.transform.rotation
        else:
            p, q = message.pose.pose.position, message.pose.pose.orientation
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix()
        pose[:3, 3] = p.x, p.y, p.z
        return pose

    def _on_diagnostics(self, message):
        for status in message.status:
            self.statuses[status.name.rpartition("/")[2]] = status


@contextmanager
def _graph(folder):
    rclpy = pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")
    with pytest.MonkeyPatch.context() as patch:
        variables = confined(next(_DOMAINS))
        variables["ROS_LOG_DIR"] = str(folder / "ros")
        for name, value in variables.items():
            patch.setenv(name, value)
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        context = rclpy.Context()
        context.init()
        with pytest.MonkeyPatch.context() as as_a_driver:
            for name, value in large_buffers().items():
                as_a_driver.setenv(name, value)
            graph = Graph(folder, context)
        try:
            yield graph
        finally:
            graph.stop(number=signal.SIGTERM)
            graph.client.destroy_node()
            context.shutdown()


@pytest.fixture
def graph(tmp_path):
    with _graph(tmp_path) as running:
        yield running


@pytest.fixture(scope="module")
def module_graph(tmp_path_factory):
    with _graph(tmp_path_factory.mktemp("graph")) as running:
        yield running


@pytest.fixture(scope="session")
def tf_message():
    if find_spec("tf2_msgs") is None:
        reason = "tf2_msgs is missing: run test/nodes/build_messages.py"
        (pytest.fail if os.environ.get("CI") and find_spec("rclpy") else pytest.skip)(reason)
    from tf2_msgs.msg import TFMessage

    return TFMessage
