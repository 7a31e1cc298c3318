"""A stage that answers the tracker's requests."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.memory import release_start_up_memory
from gmmloc_ros.nodes.common.base import WARN, BaseNode, Problem
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.channel import Channel, read_rig
from gmmloc_ros.nodes.transport.map_client import MapClient
from gmmloc_ros.threads import limit_threads


class StageNode(BaseNode):
    """Builds its stage once it has the map and the tracker's rig, and again when either changes.

    `answer` is the stage's method for a `request`. `queue` requests may wait; older ones go.
    `others` names the topic, the request and the method of each other kind that it answers.
    """

    def __init__(
        self,
        role: str,
        make: Callable[[Map, Rig, Settings], Any],
        answer: Callable[[Any, Any], Any],
        request: type,
        queue: int,
        others: Sequence[tuple[str, type, Callable[[Any, Any], Any]]] = (),
    ) -> None:
        super().__init__(role)
        limit_threads(self.settings.threads)
        self._make = make
        self._rig: Rig | None = None
        self._stage: Any = None
        self._channel: Channel | None = None
        self._early: dict[type, Callable[[], None]] = {}
        self._maps = MapClient(self, self._on_map)
        self.listen(String, topics.RIG, self._on_rig, topics.LATCHED)
        for name, kind, method in [(role, request, answer), *others]:
            answers = self.create_publisher(PointCloud2, topics.answers(name), topics.RELIABLE)
            callback = partial(self._on_request, kind, method, answers)
            self.listen(PointCloud2, topics.requests(name), callback, QoSProfile(depth=queue))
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
            release_start_up_memory()
            self._channel = channel
        early, self._early = self._early, {}
        for serve in early.values():
            with suppress(InputError):
                serve()

    def _on_request(
        self, kind: type, method: Callable[[Any, Any], Any], answers: Any, cloud: PointCloud2
    ) -> None:
        if self._channel is None:  # the first request may overtake the rig
            self._early[kind] = partial(self._on_request, kind, method, answers, cloud)
            return
        request: Any = self._channel.decode(kind, cloud)
        try:
            answer = method(self._stage, request)
        except (ArithmeticError, RuntimeError, ValueError) as error:
            # Well-formed numbers can still make no sense, and may have spoilt the stage's state.
            self._channel = None
            self._build()
            raise InputError(f"the {self.role} failed on it: {error!r}") from error
        self.counts["requests"] += 1
        if answer is not None and answers.get_subscription_count():
            answers.publish(self._channel.encode(answer))
