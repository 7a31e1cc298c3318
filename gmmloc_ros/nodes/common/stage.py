"""A stage that answers the tracker's requests."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.nodes.common.base import WARN, BaseNode, Problem
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.channel import Channel, read_rig
from gmmloc_ros.nodes.transport.map_client import MapClient
from gmmloc_ros.threads import limit_threads


class StageNode(BaseNode):
    """Builds its stage once it has the map and the tracker's rig, and again when either changes.

    `answer` is the stage's method for a `request`. `queue` requests may wait; older ones go.
    """

    def __init__(
        self,
        role: str,
        make: Callable[[Map, Rig, Settings], Any],
        answer: Callable[[Any, Any], Any],
        request: type,
        queue: int,
    ) -> None:
        super().__init__(role)
        limit_threads(self.settings.threads)
        self._make, self._answer, self._request = make, answer, request
        self._rig: Rig | None = None
        self._stage: Any = None
        self._channel: Channel | None = None
        self._early: PointCloud2 | None = None
        self._maps = MapClient(self, self._on_map)
        self._answers = self.create_publisher(PointCloud2, topics.answers(role), topics.RELIABLE)
        self.listen(String, topics.RIG, self._on_rig, topics.LATCHED)
        self.listen(PointCloud2, topics.requests(role), self._on_request, QoSProfile(depth=queue))
        self.counts["requests"] = 0

    @property
    def ready(self) -> bool:
        return self._channel is not None

    def problems(self) -> list[Problem]:
        waiting = [(WARN, "waiting for the tracker's calibration")] if self._rig is None else []
        return self._maps.problems() + waiting

    def values(self) -> dict[str, Any]:
        return {"map": self._maps.source, **self.counts}

    def close(self) -> None:
        self._maps.close()

    def _on_map(self) -> None:
        if self._rig is None:
            self._maps.warm_up(self._make)
        self._build()

    def _on_rig(self, message: String) -> None:
        self._rig = read_rig(message.data)
        self._build()

    def _build(self) -> None:
        if self._maps.map is None or self._rig is None:
            return
        channel = Channel(self._maps.map, self._maps.checksum, self._rig)
        if self._channel is None or channel.context != self._channel.context:
            self._stage = self._make(self._maps.map, self._rig, self.settings)
            self._stage.warm_up()
            self._channel = channel
        early, self._early = self._early, None
        if early is not None:
            with suppress(InputError):
                self._on_request(early)

    def _on_request(self, cloud: PointCloud2) -> None:
        if self._channel is None:
            self._early = cloud  # the first request may overtake the rig
            return
        request: Any = self._channel.decode(self._request, cloud)
        try:
            answer = self._answer(self._stage, request)
        except (ArithmeticError, RuntimeError, ValueError) as error:
            # Well-formed numbers can still make no sense, and may have spoilt the stage's state.
            self._channel = None
            self._build()
            raise InputError(f"the {self.role} failed on it: {error!r}") from error
        self.counts["requests"] += 1
        if answer is not None:
            self._answers.publish(self._channel.encode(answer))
