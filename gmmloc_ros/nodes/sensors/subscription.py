"""A sensor's topic, subscribed in whatever way it is published."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CompressedImage, Image, Imu

from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.common.base import BaseNode
from gmmloc_ros.nodes.common.executor import queued
from gmmloc_ros.nodes.transport import cdr

GYRO_SUFFIX, ACCEL_SUFFIX = "/gyro/sample", "/accel/sample"
"""Where a RealSense publishes its IMU, unless it is told to unite the two."""
_READERS: dict[type, Callable[[bytes], Any]] = {
    Image: cdr.read_image,
    CompressedImage: cdr.read_compressed_image,
    Imu: cdr.read_imu,
}


class Input:
    """Call `follow` now and then. `latest` is the newest message, heard at `heard_s`.

    A reliable subscription gets nothing from a best-effort publisher, and a best-effort one loses
    what a reliable publisher would have sent again. So neither is right for all drivers.
    `take` gets the messages that no `callback` has had. With none, it never wakes the node.
    Images and IMU samples come as `cdr` reads them.
    """

    def __init__(
        self,
        node: BaseNode,
        topic: str,
        kind: type,
        depth: int,
        callback: Callable[[Any], None] | None,
    ) -> None:
        self.name: str = node.resolve_topic_name(topic)
        self.latest: Any = None
        self.heard_s = time.monotonic()
        self._node, self._depth, self._callback = node, depth, callback
        self._options = [(self.name, kind)]
        if kind is Image:
            self._options += [(self.name, CompressedImage)]
            self._options += [(f"{self.name}/compressed", CompressedImage)]
        if kind is Imu and not self.name.endswith((GYRO_SUFFIX, ACCEL_SUFFIX)):
            self._options += [(self.name.rpartition("/")[0] + GYRO_SUFFIX, Imu)]
        self._form: tuple[str, type, QoSProfile] | None = None
        self._subscription: Any = None
        self._read: Callable[[bytes], Any] | None = None
        self._is_flowing = False

    @property
    def published(self) -> bool:
        """Whether a publisher has been seen."""
        return self._form is not None

    @property
    def topic(self) -> str:
        """The one that is subscribed, which may be another form of `name`."""
        return self.name if self._form is None else self._form[0]

    @property
    def frame(self) -> str:
        return "" if self.latest is None else str(self.latest.header.frame_id)

    def follow(self) -> None:
        """Look for publishers, unless a message has come since the last call."""
        is_flowing, self._is_flowing = self._is_flowing, False
        if is_flowing:
            return
        for topic, kind in self._options:
            publishers = self._node.get_publishers_info_by_topic(topic)
            wanted = f"/{kind.__name__}"
            offered = [each.qos_profile for each in publishers if each.topic_type.endswith(wanted)]
            if offered:
                self._subscribe((topic, kind, self._matching(offered)))
                return

    def _matching(self, offered: list[QoSProfile]) -> QoSProfile:
        """Only the newest calibration is worth having from before the subscription, never data."""
        qos = QoSProfile(depth=self._depth)
        if any(each.reliability != ReliabilityPolicy.RELIABLE for each in offered):
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
        elif self._depth == 1 and all(
            each.durability == DurabilityPolicy.TRANSIENT_LOCAL for each in offered
        ):
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        return qos

    def _subscribe(self, form: tuple[str, type, QoSProfile]) -> None:
        if form != self._form:
            self.close()
            topic, kind, qos = self._form = form
            self._read = _READERS.get(kind)
            raw = self._read is not None
            if self._callback is None:
                self._subscription = self._node.subscribe_polled(kind, topic, qos, raw)
            else:
                self._subscription = self._node.listen(kind, topic, self._on_message, qos, raw)

    def take(self) -> list[Any]:
        messages = []
        for taken in [] if self._subscription is None else queued(self._subscription):
            try:
                messages.append(self._heard(taken))
            except InputError as error:
                self._node.refuse(self.topic, error)
        return messages

    def close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = self._form = None

    def _on_message(self, taken: Any) -> None:
        assert self._callback is not None
        self._callback(self._heard(taken))

    def _heard(self, taken: Any) -> Any:
        self.latest = taken if self._read is None else self._read(taken)
        self.heard_s, self._is_flowing = time.monotonic(), True
        return self.latest
