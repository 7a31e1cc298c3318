"""The tracker's side of /tf and /tf_static."""

import time
from functools import partial
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.io.calibrations.static_frames import StaticFrames
from gmmloc_ros.nodes.common.base import WARN, BaseNode, Problem
from gmmloc_ros.nodes.outputs.foreign_odometry import ForeignOdometry
from gmmloc_ros.nodes.transport.cdr import Edge, write_transforms
from gmmloc_ros.nodes.transport.conversions import nanoseconds, read_pose, transform_message

_DYNAMIC = QoSProfile(depth=100)
_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_MOST_REFUSALS = 4


def publish_static(node: BaseNode, parent: str, child: str, position: Array) -> None:
    """A frame with its parent's axes. Nothing is sent where tf2_msgs is missing."""
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        return
    edge = transform_message(0, parent, child, make_pose(np.eye(3), position))
    node.create_publisher(TFMessage, "/tf_static", _STATIC).publish(TFMessage(transforms=[edge]))


class Transforms:
    """Does nothing where tf2_msgs is missing."""

    def __init__(self, node: BaseNode) -> None:
        self.static = StaticFrames()
        self._config = node.settings.ros
        self._foreign = ForeignOdometry()
        self._unpaired_since: float | None = None
        self._publisher = None
        self._node, self._refused = node, dict[str, str]()
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            node.get_logger().warning("tf2_msgs is missing, so TF is neither read nor published")
            return
        self._publisher = node.create_publisher(TFMessage, "/tf", _DYNAMIC)
        node.listen(TFMessage, "/tf_static", self._on_static, _STATIC)
        if self._config.external_odometry:
            node.listen(TFMessage, "/tf", self._on_dynamic, _DYNAMIC)
        if self._config.rigid_frame:
            self._rigid = node.listen(TFMessage, "/tf", self._on_rigid, _DYNAMIC)

    def problems(self) -> list[Problem]:
        config, since = self._config, self._unpaired_since
        refused = [(WARN, text) for text in self._refused.values()]
        if since is None or time.monotonic() - since < config.silence_s:
            return refused
        edge = f"{config.odom_frame} to {config.base_frame}"
        return [
            *refused,
            (WARN, f"/tf has no {edge} at the images' stamps (ros.external_odometry)"),
        ]

    def publish_odometry(
        self, stamp_ns: int, map_from_odom: Pose | None, odom_from_base: Pose
    ) -> None:
        if self._publisher is None or not self._publisher.get_subscription_count():
            return
        config, edge, edges = self._config, partial(Edge, stamp_ns), []
        if config.publish_map_to_odom and map_from_odom is not None:
            edges.append(edge(config.map_frame, config.odom_frame, map_from_odom))
        if config.publish_odom_to_base:
            edges.append(edge(config.odom_frame, config.base_frame, odom_from_base))
        self._publish(edges)

    def correct_foreign(self, stamp_ns: int, map_from_base: Pose) -> None:
        self._unpaired_since = self._unpaired_since or time.monotonic()
        self._publish_corrections(self._foreign.add_pose(stamp_ns, map_from_base))

    def _publish_corrections(self, paired: list[tuple[int, Pose]]) -> None:
        if paired:
            self._unpaired_since = None
        if self._config.publish_map_to_odom:
            parent, child = self._config.map_frame, self._config.odom_frame
            self._publish([Edge(stamp, parent, child, pose) for stamp, pose in paired])

    def _publish(self, edges: list[Edge]) -> None:
        if edges and self._publisher is not None:
            self._publisher.publish(write_transforms(edges))

    def _on_static(self, message: Any) -> None:
        """One bad edge costs no other. It is not mended: such a quaternion means "uncalibrated"."""
        for edge in message.transforms:
            child = edge.child_frame_id
            try:
                self.static.add(edge.header.frame_id, child, _pose_of(edge))
                self._refused.pop(child, None)
            except InputError as error:
                if len(self._refused) < _MOST_REFUSALS:
                    self._refused[child] = f"/tf_static cannot place '{child}': {error}"

    def _on_rigid(self, message: Any) -> None:
        for edge in message.transforms:
            if edge.child_frame_id == self._config.rigid_frame:
                self.static.add(edge.header.frame_id, edge.child_frame_id, _pose_of(edge))
                self._node.destroy_subscription(self._rigid)
                return

    def _on_dynamic(self, message: Any) -> None:
        for edge in message.transforms:
            if edge.header.frame_id != self._config.odom_frame:
                continue
            child_from_base = self.static.find(edge.child_frame_id, self._config.base_frame)
            if child_from_base is not None:
                sample = nanoseconds(edge.header.stamp), _pose_of(edge) @ child_from_base
                self._publish_corrections(self._foreign.add_odometry(*sample))


def _pose_of(edge: Any) -> Pose:
    return read_pose(edge.transform.translation, edge.transform.rotation)
