"""The five nodes in one process."""

import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from geometry_msgs.msg import PoseWithCovarianceStamped

from gmmloc_ros.nodes.main import ROLES


def test_one_process_is_the_same_five_nodes(graph, simulated, simulated_map):
    poses = graph.hear(PoseWithCovarianceStamped, "/gmmloc/pose")
    graph.start("composed", {"map": simulated_map})
    graph.start("player", {"recording": simulated.query, "loop": True})
    graph.until_more(poses, 20)
    graph.until(lambda: graph.number("smoother", "requests") and set(ROLES) <= set(graph.statuses))
    assert graph.stop() == {"composed": 0, "player": 0}
    assert "Traceback" not in graph.log("composed")


def test_a_bad_map_ends_it_with_one_line(graph):
    graph.start("composed", {"map": "/no/such/map"})
    assert graph.running["composed"].wait() == 2
    assert "is not a map" in graph.log("composed") and "Traceback" not in graph.log("composed")
