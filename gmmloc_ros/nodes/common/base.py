"""What every node has: parameters, a heartbeat, and its line in /diagnostics."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.callback_groups import CallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_msgs.msg import String

from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.common.parameters import read_parameters
from gmmloc_ros.nodes.transport import topics

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

WARN, ERROR = DiagnosticStatus.WARN, DiagnosticStatus.ERROR
Problem = tuple[bytes, str]
"""A level, and one line that stays the same for as long as the problem lasts."""

_REPORT_PERIOD_S = 0.5
_REFUSAL_SHOWN_S = 5.0
_PATIENCE_S = 3.0


class _NeverRun(CallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False

    def beginning_execution(self, entity: Any) -> bool:
        return False

    def ending_execution(self, entity: Any) -> None:
        pass


def take_all(subscription: Any) -> list[Any]:
    """The queued messages, as the executor would take them, at a fraction of its cost."""
    messages: list[Any] = []
    handle = subscription.handle
    with handle:
        while len(messages) < subscription.qos_profile.depth:
            if (taken := handle.take_message(subscription.msg_type, False)) is None:
                break
            messages.append(taken[0])
    return messages


class BaseNode(Node):
    """Times itself by the steady clock, so that it is indifferent to `use_sim_time`."""

    def __init__(self, role: str, arguments: tuple[str, ...] = ()) -> None:
        super().__init__(
            role, namespace="gmmloc", automatically_declare_parameters_from_overrides=True
        )
        self.settings, self.arguments = read_parameters(self, arguments)
        self.role, self.finished = role, False
        self.counts: Counter[str] = Counter({"malformed messages": 0})
        self._steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._never_run = _NeverRun()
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

    def every(self, period_s: float, callback: Callable[[], None]) -> Any:
        return self.create_timer(period_s, callback, clock=self._steady)

    def create_publisher(self, *arguments: Any, **options: Any) -> Any:
        """Without rclpy's handlers of QoS events: the executor visits them for every message."""
        options["event_callbacks"] = PublisherEventCallbacks(use_default_callbacks=False)
        return super().create_publisher(*arguments, **options)

    def listen(self, kind: type, topic: str, callback: Callable[[Any], None], qos: Any) -> Any:
        """Subscribe. A message for which the callback raises InputError is dropped and counted."""

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except InputError as error:
                self.refuse(topic, error)

        no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
        return self.create_subscription(kind, topic, guarded, qos, event_callbacks=no_events)

    def subscribe_polled(self, kind: type, topic: str, qos: Any) -> Any:
        """A subscription that never wakes the executor. `take_all` reads it."""
        return self.create_subscription(
            kind,
            topic,
            lambda message: None,
            qos,
            callback_group=self._never_run,
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
        )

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
        status = DiagnosticStatus(
            level=problems[0][0] if problems else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name().lstrip("/"),
            message="; ".join(text for _, text in problems) or "ok",
            hardware_id=self.get_namespace(),
            values=[KeyValue(key=key, value=str(value)) for key, value in self.values().items()],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)


class Peers:
    """Who else is running, by their heartbeats. DDS takes many seconds to notice a killed node."""

    def __init__(self, node: BaseNode, roles: tuple[str, ...]) -> None:
        self._silence_s = node.settings.ros.silence_s
        self._heard = dict.fromkeys(roles, time.monotonic())
        self.ready: set[str] = set()
        node.listen(String, topics.HEARTBEAT, self._on_heartbeat, topics.RELIABLE)

    def problems(self) -> list[Problem]:
        oldest = time.monotonic() - self._silence_s
        silent = [role for role, heard in self._heard.items() if heard < oldest]
        self.ready.difference_update(silent)
        return [(WARN, f"the {role} node is missing or busy") for role in silent]

    def _on_heartbeat(self, message: String) -> None:
        role, _, state = message.data.partition(" ")
        if role in self._heard:
            self._heard[role] = time.monotonic()
            (self.ready.add if state == "ready" else self.ready.discard)(role)
