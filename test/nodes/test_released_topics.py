"""The topics, service and parameters that commit 6725357 released, on the running nodes."""

import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from rcl_interfaces.srv import ListParameters

from gmmloc_ros.nodes.main import ROLES

PUBLISHED = {
    "/gmmloc/pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/gmmloc/odometry": "nav_msgs/msg/Odometry",
    "/gmmloc/state": "std_msgs/msg/String",
    "/gmmloc/path": "nav_msgs/msg/Path",
    "/gmmloc/temporal_landmarks": "sensor_msgs/msg/PointCloud2",
    "/gmmloc/debug_image": "sensor_msgs/msg/Image",
    "/gmmloc/map/landmarks": "sensor_msgs/msg/PointCloud2",
    "/gmmloc/map/keyframes": "geometry_msgs/msg/PoseArray",
    "/gmmloc/map/gaussians": "visualization_msgs/msg/MarkerArray",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
    "/tf": "tf2_msgs/msg/TFMessage",
    "/clock": "rosgraph_msgs/msg/Clock",
}
SUBSCRIBED = {
    "/cam0/image_raw": "sensor_msgs/msg/Image",
    "/imu0": "sensor_msgs/msg/Imu",
    "/initialpose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/tf_static": "tf2_msgs/msg/TFMessage",
}
PARAMETERS = {
    "map_server": {"map"},
    "tracker": {"calibration", "out"},
    "player": {"recording", "calibration", "rate", "loop"},
}


def test_the_released_topics_service_and_parameters_remain(
    graph, simulated, simulated_map, tf_message
):
    client = graph.client
    for role in (*ROLES, "player"):
        graph.start(role, {"map": simulated_map, "recording": simulated.query, "loop": True})

    def missing(topics, ends_of):
        return [
            name
            for name, kind in topics.items()
            if kind not in [end.topic_type for end in ends_of(name)]
        ]

    graph.until(lambda: graph.number("tracker", "images") > 0)
    assert graph.value("tracker", "jumps").isdigit()
    graph.until(lambda: not missing(PUBLISHED, client.get_publishers_info_by_topic), 30)
    graph.until(lambda: not missing(SUBSCRIBED, client.get_subscriptions_info_by_topic), 30)
    assert ("/gmmloc/reset", ["std_srvs/srv/Trigger"]) in client.get_service_names_and_types()
    for role in (*ROLES, "player"):
        listed = graph.call(
            ListParameters, f"/gmmloc/{role}/list_parameters", ListParameters.Request()
        )
        assert set(listed.result.names) >= {"config", "variant", *PARAMETERS.get(role, ())}
