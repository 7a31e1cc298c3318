"""Running one node's callbacks.

rclpy's executors build a wait set, a task and a coroutine for each callback, which costs about as
much as tracking. This one keeps its wait set, and its timers are only deadlines. It makes the same
calls into rclpy's compiled module as they do, and those are alike from Humble to Kilted.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

_LONGEST_WAIT_S = 0.5  # Python handles a signal only between waits
_SERVICE_PERIOD_S = 0.1  # a node has eight, which a busy one need not look at in every round


class Timer:
    """Runs by the steady clock. Periods that pass during a long callback are skipped."""

    def __init__(self, period_s: float, callback: Callable[[], None]) -> None:
        self.due_s = time.monotonic() + period_s
        self._period_s, self._callback = period_s, callback

    def reset(self, delay_s: float | None = None) -> None:
        """Next run after this delay, or else a whole period."""
        self.due_s = time.monotonic() + (self._period_s if delay_s is None else delay_s)

    def cancel(self) -> None:
        self.due_s = math.inf

    def run(self, now_s: float) -> None:
        self.due_s = now_s + self._period_s - (now_s - self.due_s) % self._period_s
        self._callback()


class Executor:
    """Wakes for its timers, the node's services, and the subscriptions that it is told to watch."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._timers: list[Timer] = []
        self._watched: dict[int, tuple[Any, Callable[[Any], None]]] = {}
        self._wait_set: Any = None
        self._sizes, self._served_s = (0, 0), -math.inf

    def every(self, period_s: float, callback: Callable[[], None]) -> Timer:
        self._timers.append(Timer(period_s, callback))
        return self._timers[-1]

    def watch(self, subscription: Any, callback: Callable[[Any], None]) -> None:
        self._watched[subscription.handle.pointer] = subscription, callback

    def unwatch(self, subscription: Any) -> None:
        self._watched = {
            key: each for key, each in self._watched.items() if each[0] != subscription
        }

    def spin_once(self) -> None:
        """Wait until there is work, and do it: all that is queued, and then the timers."""
        now_s = time.monotonic()
        due_s = min((timer.due_s for timer in self._timers), default=math.inf)
        wait_s = min(max(due_s - now_s, 0.0), _LONGEST_WAIT_S)
        services = []
        if now_s + wait_s >= self._served_s + _SERVICE_PERIOD_S:
            services, self._served_s = list(self._node.services), now_s
        wait_set = self._filled_wait_set(services)
        wait_set.wait(math.ceil(wait_s * 1e9))
        for pointer in wait_set.get_ready_entities("subscription"):
            self._deliver(pointer)
        if services and (called := wait_set.get_ready_entities("service")):
            self._served_s = -math.inf  # a client often has several requests
            for service in services:
                if service.handle.pointer in called:
                    _serve(service)
        now_s = time.monotonic()
        for timer in self._timers:
            if timer.due_s <= now_s:
                timer.run(now_s)

    def close(self) -> None:
        if self._wait_set is not None:
            self._wait_set.destroy_when_not_in_use()
            self._wait_set = None

    def _deliver(self, pointer: int) -> None:
        """Any callback may destroy a subscription, its own too."""
        if (watched := self._watched.get(pointer)) is None:
            return
        subscription, callback = watched
        for message in queued(subscription):
            callback(message)
            if self._watched.get(pointer) is not watched:
                return

    def _filled_wait_set(self, services: list[Any]) -> Any:
        sizes = len(self._watched), max(len(services), self._sizes[1])
        if self._wait_set is None or sizes != self._sizes:
            self.close()
            counts = sizes[0], 0, 0, 0, sizes[1], 0  # no guards, timers, clients or events
            context: Any = self._node.context.handle
            self._wait_set = rclpy_implementation.WaitSet(*counts, context)
            self._sizes = sizes
        self._wait_set.clear_entities()
        for subscription, _ in self._watched.values():
            self._wait_set.add_subscription(subscription.handle)
        for service in services:
            self._wait_set.add_service(service.handle)
        return self._wait_set


def queued(subscription: Any) -> Iterator[Any]:
    """Take its messages, as bytes if it is raw. A flood yields no more than the queue's length."""
    for _ in range(subscription.qos_profile.depth):
        taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        yield taken[0]


def _serve(service: Any) -> None:
    request, header = service.handle.service_take_request(service.srv_type.Request)
    if header is not None:
        service.send_response(service.callback(request, service.srv_type.Response()), header)
