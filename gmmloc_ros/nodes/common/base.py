"""What every node has: parameters, a heartbeat, and its line in /diagnostics."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import String

from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.common.executor import Executor, Timer, queued
from gmmloc_ros.nodes.common.parameters import read_parameters
from gmmloc_ros.nodes.transport import topics

WARN, ERROR = DiagnosticStatus.WARN, DiagnosticStatus.ERROR
Problem = tuple[bytes, str]
"""A level, and one line that stays the same for as long as the problem lasts."""

_REPORT_PERIOD_S = 0.5
_REFUSAL_SHOWN_S = 5.0
_PATIENCE_S = 3.0
_HEARTBEATS_KEPT = 30


class BaseNode(Node):
    """`loop` runs it, by the steady clock, so that it is indifferent to `use_sim_time`."""

    def __init__(self, role: str, arguments: tuple[str, ...] = ()) -> None:
        self.loop = Executor(self)
        super().__init__(
            role, namespace="gmmloc", automatically_declare_parameters_from_overrides=True
        )
        self.settings, self.arguments = read_parameters(self, arguments)
        self.role, self.finished = role, False
        self.counts: Counter[str] = Counter({"malformed messages": 0})
        self._born = time.monotonic()
        self._refusal: tuple[float, str] | None = None
        self._reported: float | None = None
        self._logged: set[Problem] = set()
        self._heartbeat = self.create_publisher(String, topics.HEARTBEAT, topics.RELIABLE)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", topics.RELIABLE)
        self._reporter = self.every(_REPORT_PERIOD_S, self._report)

    @property
    def ready(self) -> bool:
        """Whether the node can do its work without delay."""
        return True

    def problems(self) -> list[Problem]:
        return []

    def values(self) -> dict[str, Any]:
        return dict(self.counts)

    def close(self) -> None:
        """Finish any files."""

    def every(self, period_s: float, callback: Callable[[], None]) -> Timer:
        return self.loop.every(period_s, callback)

    def listen(
        self, kind: type, topic: str, callback: Callable[[Any], None], qos: Any, raw: bool = False
    ) -> Any:
        """Subscribe. A message for which the callback raises InputError is dropped and counted."""

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except InputError as error:
                self.refuse(topic, error)

        subscription = self.subscribe_polled(kind, topic, qos, raw)
        self.loop.watch(subscription, guarded)
        return subscription

    def subscribe_polled(self, kind: type, topic: str, qos: Any, raw: bool = False) -> Any:
        """A subscription that never wakes the node. `queued` reads it."""
        return self.create_subscription(kind, topic, lambda message: None, qos, raw=raw)

    def destroy_subscription(self, subscription: Any) -> bool:
        self.loop.unwatch(subscription)
        return bool(super().destroy_subscription(subscription))

    def destroy_node(self) -> None:
        self.loop.close()
        super().destroy_node()

    def refuse(self, topic: str, reason: Exception) -> None:
        self.counts["malformed messages"] += 1
        now = time.monotonic()
        if self._refusal is None or now > self._refusal[0]:
            text = f"dropped a message on {self.resolve_topic_name(topic)}: {reason}"
            self._refusal = now + _REFUSAL_SHOWN_S, text

    def _report(self) -> None:
        """Publish the heartbeat and the diagnostics, and log each problem as it appears."""
        self._heartbeat.publish(String(data=f"{self.role} {'ready' if self.ready else 'starting'}"))
        now, last = time.monotonic(), self._reported
        # After a long callback, what seems silent may only be queued. So pass once, never twice.
        stalled = last is not None and now - last > 2 * _REPORT_PERIOD_S
        self._reported = None if stalled else now
        if stalled:
            self._reporter.reset()
        else:
            self._diagnose(now)

    def _diagnose(self, now: float) -> None:
        problems = self.problems()
        if self._refusal is not None and now <= self._refusal[0]:
            problems.append((WARN, self._refusal[1]))
        problems.sort(key=lambda problem: problem[0], reverse=True)
        if self.ready or now - self._born > _PATIENCE_S:
            for problem in problems:
                if problem not in self._logged:
                    self.get_logger().warning(problem[1])
            self._logged = set(problems)
        if self._diagnostics.get_subscription_count():
            self._publish_diagnostics(problems)

    def _publish_diagnostics(self, problems: list[Problem]) -> None:
        status = DiagnosticStatus(
            level=problems[0][0] if problems else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name().lstrip("/"),
            message="; ".join(text for _, text in problems) or "ok",
            hardware_id=self.get_namespace(),
            values=[KeyValue(key=key, value=str(value)) for key, value in self.values().items()],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self._ros_time()
        self._diagnostics.publish(array)

    def _ros_time(self) -> Any:
        """Under `use_sim_time` rclpy subscribes to /clock, and nothing else here needs that."""
        clocks: list[Any] = [each for each in self.subscriptions if each.topic == "/clock"]
        for subscription in clocks:
            for message in queued(subscription):
                subscription.callback(message)
        return self.get_clock().now().to_msg()


class Peers:
    """Who else is running, by their heartbeats. DDS takes many seconds to notice a killed node."""

    def __init__(self, node: BaseNode, roles: tuple[str, ...]) -> None:
        self._silence_s = node.settings.ros.silence_s
        self._heard = dict.fromkeys(roles, time.monotonic())
        self._ready: set[str] = set()
        self._heartbeats = node.subscribe_polled(String, topics.HEARTBEAT, _HEARTBEATS_KEPT)

    def ready(self) -> set[str]:
        self._read_heartbeats()
        return self._ready.difference(self._silent())

    def problems(self) -> list[Problem]:
        self._read_heartbeats()
        return [(WARN, f"the {role} node is missing or busy") for role in self._silent()]

    def _silent(self) -> list[str]:
        oldest = time.monotonic() - self._silence_s
        return [role for role, heard in self._heard.items() if heard < oldest]

    def _read_heartbeats(self) -> None:
        for message in queued(self._heartbeats):
            role, _, state = message.data.partition(" ")
            if role in self._heard:
                self._heard[role] = time.monotonic()
                (self._ready.add if state == "ready" else self._ready.discard)(role)
