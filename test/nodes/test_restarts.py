"""One running graph on a looping simulated flight, with its nodes killed and misled in turn."""

import signal
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import DescribeParameters
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from gmmloc_ros.config.localization import TrackerSettings
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.messages import Fix, Keyframe, Query
from gmmloc_ros.nodes.main import ROLES
from gmmloc_ros.nodes.transport import codec, topics

# Each pass of the loop begins with a relocalization. Seeds are wanted however good the map is.
SETTINGS = {"ros.backlog": 16, "ros.shed": False}
SETTINGS |= {"ros.silence_s": 1.0, "temporal.enough_coverage": 1.0}


@pytest.fixture(scope="module")
def running(module_graph, simulated, simulated_map):
    graph, truth = module_graph, read_trajectory(simulated.truth)
    graph.parameters = {"map": simulated_map, "recording": simulated.query, "loop": True} | SETTINGS
    graph.poses = graph.hear(PoseWithCovarianceStamped, "/gmmloc/pose")
    graph.states = graph.hear(String, "/gmmloc/state")
    for role in (*ROLES, "player"):
        graph.start(role, graph.parameters)
    graph.until_more(graph.poses, 5)
    yield graph
    errors = [graph.matrix(pose) - truth.at(graph.stamp(pose)) for pose in graph.poses]
    assert np.linalg.norm(np.array(errors)[:, :3, 3], axis=1).max() < 0.1


def until_a_pass_begins(graph):
    def stamps():
        return [graph.stamp(pose) for pose in graph.poses[start:]]

    start = len(graph.poses) - 1
    graph.until(lambda: stamps() != sorted(stamps()))


def test_a_jump_back_in_time_resets_the_tracker_and_poses_resume(running):
    running.states.clear()
    until_a_pass_begins(running)
    running.until(
        lambda: [state.data for state in running.states][-2:] == ["initializing", "tracking"]
    )


@pytest.mark.parametrize("role", ["relocalizer", "seeder", "smoother", "map_server"])
def test_poses_go_on_without_a_killed_node_which_is_named_and_rejoins(running, role):
    missing = f"the {role} node is missing"
    running.until_said("tracker", missing, still=False)
    if role == "relocalizer":
        until_a_pass_begins(running)
    running.stop(role, number=signal.SIGKILL)
    running.until_said("tracker", missing)
    running.until_more(running.poses, 10)
    running.statuses.pop(role)
    running.start(role, running.parameters)
    running.until_said("tracker", missing, still=False)
    if role != "map_server":
        running.until(lambda: running.number(role, "requests") > 0)
    running.until_more(running.poses, 5)


def test_a_killed_tracker_is_named_and_finds_itself_again(running):
    running.stop("tracker", number=signal.SIGKILL)
    running.until_said("map_server", "the tracker node is missing")
    running.start("tracker", running.parameters)
    running.until_more(running.poses, 20)


def test_the_reset_service_starts_a_global_search(running):
    queries = running.hear(PointCloud2, "/gmmloc/" + topics.requests("relocalizer"))
    running.until(lambda: running.states[-1].data == "tracking")
    running.states.clear()
    assert running.call(Trigger, "/gmmloc/reset", Trigger.Request()).success
    running.until(
        lambda: [state.data for state in running.states][-2:] == ["initializing", "tracking"]
    )
    running.until(lambda: queries)


def test_a_wrong_initial_pose_is_tried_and_then_the_whole_map(running):
    queries = running.hear(PointCloud2, "/gmmloc/" + topics.requests("relocalizer"))
    hints = running.publisher(PoseWithCovarianceStamped, "/initialpose")
    far = PoseWithCovarianceStamped()
    far.header.frame_id, far.pose.pose.position.x = "map", 500.0

    def hinted():
        return any(codec.decode(Query, query).hint[0, 3] == 500 for query in queries)

    for _ in range(5):  # the loop's own reset may overtake a hint
        if not hinted():
            hints.publish(far)
            running.until_more(queries, 1)
    assert hinted()
    running.until_more(running.poses, 10)


def test_malformed_messages_are_dropped_and_counted(running):
    keyframes = running.hear(PointCloud2, "/gmmloc/" + topics.requests("smoother"))
    running.until_more(keyframes, 1)
    context, keyframe = keyframes[0].header.frame_id, codec.decode(Keyframe, keyframes[0])
    lost_camera = replace(keyframe, cameras=keyframe.cameras + 1)
    beyond = Fix(0, 0, np.eye(4), np.eye(6), np.array([10**8]), np.zeros((1, 2)))
    empty = Image(header=running.poses[-1].header, width=480, height=320, encoding="mono8")
    unposed = PoseWithCovarianceStamped()
    unposed.pose.pose.orientation.w = 0.0
    for role, topic, message in [
        ("smoother", topics.requests("smoother"), codec.encode(lost_camera, context)),
        ("seeder", topics.requests("seeder"), PointCloud2()),
        ("map_server", topics.MAP_REQUESTS, PointCloud2()),
        ("tracker", topics.answers("relocalizer"), codec.encode(beyond, context)),
        ("tracker", "/cam0/image_raw", Image()),
        ("tracker", "/cam0/image_raw", empty),
        ("tracker", "/initialpose", unposed),
    ]:
        name = topic if topic.startswith("/") else f"/gmmloc/{topic}"
        publisher = running.publisher(type(message), name)
        before = running.number(role, "malformed messages")
        for _ in range(20):  # the node may not be the first subscriber to be matched
            if running.number(role, "malformed messages") == before:
                publisher.publish(message)
                running.until_said(role, "")
        assert running.number(role, "malformed messages") > before, topic
    running.until_more(running.poses, 10)


def test_settings_are_described_parameters(running):
    request = DescribeParameters.Request(names=["tracker.coast_s", "calibration"])
    coast, calibration = running.call(
        DescribeParameters, "/gmmloc/tracker/describe_parameters", request
    ).descriptors
    assert coast.description == TrackerSettings.model_fields["coast_s"].description
    assert "CameraInfo" in calibration.description


def test_the_gaussians_are_latched_as_one_mesh_on_the_walls(running, room):
    heard = running.hear(MarkerArray, "/gmmloc/map/gaussians", topics.LATCHED)
    running.until(lambda: heard)
    (mesh,) = heard[0].markers
    corners = np.array([(point.x, point.y, point.z) for point in mesh.points])
    assert mesh.type == mesh.TRIANGLE_LIST and len(corners) == len(mesh.colors) > 1200
    off_a_face_m = np.abs(corners[:, None] - room.boxes.reshape(-1, 3)).min(axis=(1, 2))
    assert np.percentile(off_a_face_m, 90) < 0.01
