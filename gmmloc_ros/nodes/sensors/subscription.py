"""A sensor's topic, subscribed in whatever way it is published."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CompressedImage, Image, Imu

from gmmloc_ros.arrays import Image as Pixels
from gmmloc_ros.io.recordings.images import decode_compressed, decode_raw
from gmmloc_ros.nodes.common.base import BaseNode, take_all

GYRO_SUFFIX, ACCEL_SUFFIX = "/gyro/sample", "/accel/sample"
"""Where a RealSense publishes its IMU, unless it is told to unite the two."""


class Input:
    """Call `follow` now and then. `latest` is the newest message, heard at `heard_s`.

    A reliable subscription gets nothing from a best-effort publisher, and a best-effort one loses
    what a reliable publisher would have sent again. So neither is right for all drivers.
    `take` gets the messages that the `callback` has not had yet, and all of them if there is none.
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
            if self._callback is None:
                self._subscription = self._node.subscribe_polled(kind, topic, qos)
            else:
                self._subscription = self._node.listen(kind, topic, self._on_message, qos)

    def take(self) -> list[Any]:
        messages = [] if self._subscription is None else take_all(self._subscription)
        if messages:
            self.latest, self.heard_s = messages[-1], time.monotonic()
        return messages

    def close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = self._form = None

    def _on_message(self, message: Any) -> None:
        self.latest, self.heard_s = message, time.monotonic()
        assert self._callback is not None
        self._callback(message)


def decode_image(message: Any) -> Pixels:
    if isinstance(message, CompressedImage):
        return decode_compressed(message.data, message.format)
    size = message.width, message.height, message.step
    return decode_raw(message.data, message.encoding, *size, bool(message.is_bigendian))
