"""The listener that stands for the vehicle, and keeps what it hears."""

from collections.abc import Callable
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import Image
from std_msgs.msg import String

from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.nodes.measuring.flight import Heard, Sent
from gmmloc_ros.nodes.transport import cdr, topics
from gmmloc_ros.nodes.transport.channel import read_rig
from gmmloc_ros.nodes.transport.conversions import nanoseconds, read_pose

_DEPTH = 200


class Probe(Node):
    """Times are those of publication, so it need only `poll` now and then."""

    def __init__(self, image_topic: str) -> None:
        super().__init__("probe", namespace="gmmloc")
        self.heard = Heard()
        self._base_from_body = np.eye(4)
        self._polled: list[tuple[Any, Callable[[Any, int], None]]] = []
        self._subscribe(String, topics.RIG, self._on_rig, topics.LATCHED)
        self._subscribe(Image, image_topic, self._on_image, raw=True)
        self._subscribe(PoseWithCovarianceStamped, "pose", self._on_pose)
        self._subscribe(Odometry, "odometry", self._on_odometry, raw=True)
        self._subscribe(DiagnosticArray, "/diagnostics", self._on_diagnostics)
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            return
        self._subscribe(TFMessage, "/tf", lambda data, sent_ns: None, raw=True)

    def poll(self) -> None:
        for subscription, callback in self._polled:
            handle, kind, raw = subscription.handle, subscription.msg_type, subscription.raw
            while (taken := handle.take_message(kind, raw)) is not None:
                message, info = taken
                callback(message, info["source_timestamp"])

    def _subscribe(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any, int], None],
        qos: Any = _DEPTH,
        raw: bool = False,
    ) -> None:
        subscription = self.create_subscription(kind, topic, lambda message: None, qos, raw=raw)
        self._polled.append((subscription, callback))

    def _on_rig(self, message: String, sent_ns: int) -> None:
        self._base_from_body = invert(read_rig(message.data).body_from_base)

    def _on_image(self, data: bytes, sent_ns: int) -> None:
        self.heard.images.append(Sent(cdr.read_header(data).stamp_ns, sent_ns))

    def _on_odometry(self, data: bytes, sent_ns: int) -> None:
        self.heard.odometry.append(Sent(cdr.read_header(data).stamp_ns, sent_ns))

    def _on_pose(self, message: PoseWithCovarianceStamped, sent_ns: int) -> None:
        map_from_base = read_pose(message.pose.pose.position, message.pose.pose.orientation)
        sent = Sent(nanoseconds(message.header.stamp), sent_ns)
        self.heard.poses.append((sent, map_from_base @ self._base_from_body))

    def _on_diagnostics(self, message: DiagnosticArray, sent_ns: int) -> None:
        for status in message.status:
            if status.name == "gmmloc/tracker":
                self.heard.add_diagnostics({each.key: each.value for each in status.values})
