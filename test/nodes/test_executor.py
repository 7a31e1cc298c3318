import math
from functools import partial

import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from rclpy.node import Node
from std_msgs.msg import String

from gmmloc_ros.nodes.common.executor import Executor, Timer


def test_a_late_timer_runs_once_and_keeps_its_phase():
    runs = []
    timer = Timer(1.0, lambda: runs.append(timer.due_s))
    timer.due_s = 10.0
    timer.run(13.25)
    assert runs == [14.0]


def test_a_timer_may_cancel_itself():
    timer = Timer(1.0, lambda: timer.cancel())
    timer.run(timer.due_s)
    assert timer.due_s == math.inf


def test_a_callback_may_destroy_another_subscription_that_is_ready(graph):
    node, heard = Node("own", context=graph.client.context), []
    loop, pair = Executor(node), [node.create_subscription(String, "a", print, 5) for _ in "12"]

    def on_message(other, message):
        heard.append(message.data)
        loop.unwatch(other)
        node.destroy_subscription(other)

    loop.watch(pair[0], partial(on_message, pair[1]))
    loop.watch(pair[1], partial(on_message, pair[0]))
    publisher = node.create_publisher(String, "a", 5)
    graph.until(lambda: publisher.get_subscription_count() == 2)
    for text in "xy":
        publisher.publish(String(data=text))
    while len(heard) < 2:
        loop.spin_once()
    loop.close()
    assert heard == ["x", "y"]
