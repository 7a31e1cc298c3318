"""What euroc.launch.py starts, on a real flight in a ROS 1 bag that holds no calibration."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from gmmloc_ros.evaluation.score import score
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.messages import ImuSample
from gmmloc_ros.nodes.launching.plan import Installation, euroc_plan
from gmmloc_ros.runs.files import read_run

LAYOUT = yaml.safe_load((Path(__file__).parents[2] / "rviz/gmmloc.rviz").read_text())
DISPLAYS = [each for each in LAYOUT["Visualization Manager"]["Displays"] if "Topic" in each]
DISPLAYED_TYPES = {
    "Image": Image,
    "MarkerArray": MarkerArray,
    "Path": PathMessage,
    "PointCloud2": PointCloud2,
    "PoseArray": PoseArray,
    "PoseWithCovariance": PoseWithCovarianceStamped,
}
PATH_POSES = 40


def write_bag(recording, path):
    """As EuRoC's own are. Returns the images' stamps."""
    store, stamps = get_typestore(Stores.ROS1_NOETIC), []

    def make(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    with Writer(path) as bag:
        images = bag.add_connection("/cam0/image_raw", "sensor_msgs/msg/Image", typestore=store)
        imu = bag.add_connection("/imu0", "sensor_msgs/msg/Imu", typestore=store)
        for event in recording.events():
            time = make("builtin_interfaces/Time", *divmod(event.stamp_ns, 10**9))
            header, unknown = make("std_msgs/Header", 0, time, ""), np.zeros(9)
            if isinstance(event, ImuSample):
                gyro, accel = (make("geometry_msgs/Vector3", *v) for v in (event.gyro, event.accel))
                level = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
                topic, values = imu, (level, unknown, gyro, unknown, accel, unknown)
            else:
                image = event.decode().images[0]
                topic, values = images, (*image.shape, "mono8", 0, image.shape[1], image.ravel())
                stamps.append(event.stamp_ns)
            message = store.types[topic.msgtype](header, *values)
            bag.write(topic, event.stamp_ns, store.serialize_ros1(message, topic.msgtype))
    return np.array(stamps)


def displayed(display):
    """The type and QoS with which RViz would subscribe."""
    topic = display["Topic"]
    reliability, durability = (
        topic[f"{policy} Policy"].upper().replace(" ", "_")
        for policy in ("Reliability", "Durability")
    )
    qos = QoSProfile(
        depth=topic["Depth"],
        reliability=ReliabilityPolicy[reliability],
        durability=DurabilityPolicy[durability],
    )
    return DISPLAYED_TYPES[display["Class"].removeprefix("rviz_default_plugins/")], qos


@pytest.fixture(scope="module")
def flight(module_graph, shared, mh05_map, tf_message):
    graph, euroc = module_graph, shared / "data/euroc"
    bag, out = graph.folder / "MH_05.bag", graph.folder / "run"
    stamps = write_bag(open_recording(euroc / "MH_05_query"), bag)
    heard = SimpleNamespace(
        graph=graph,
        out=out,
        stamps=stamps,
        truth=read_trajectory(euroc / "truth/MH_05_query.csv"),
        poses=graph.hear(PoseWithCovarianceStamped, "/gmmloc/pose"),
        odometry=graph.hear(Odometry, "/gmmloc/odometry"),
        tf=graph.hear(tf_message, "/tf"),
        states=graph.hear(String, "/gmmloc/state"),
        shown={},
    )
    given = {"map": str(mh05_map), "bag": str(bag), "rate": "0.7", "out": str(out)}
    plan = euroc_plan(given, Installation(Path(), {}))
    patient = {"ros.backlog": 64, "ros.shed": False}
    patient |= {"ros.wait_s": 1.0, "ros.path_poses": PATH_POSES}
    for role in reversed(plan.roles):
        graph.start(role, plan.parameters | patient)
    graph.until(lambda: len(heard.poses) > 0.9 * len(stamps) or graph.running["player"].poll() == 0)
    heard.clock = graph.hear(Clock, "/clock", 1)
    for display in DISPLAYS:  # late, as RViz may be
        kind, qos = displayed(display)
        heard.shown[display["Name"]] = graph.hear(kind, display["Topic"]["Value"], qos)
    heard.statuses = {"player": graph.until_ended("player")}
    graph.until(lambda: graph.number("tracker", "images") == len(stamps), 60)
    graph.until(lambda: len(heard.poses) == graph.number("tracker", "poses"), 60)
    heard.hint_listeners = graph.client.get_subscriptions_info_by_topic("/initialpose")
    heard.statuses |= graph.stop()
    bag.unlink()
    return heard


def test_a_plain_client_hears_the_flight_localized(flight):
    graph, poses = flight.graph, flight.poses
    heard = Trajectory(
        np.array(list(map(graph.stamp, poses))), np.array(list(map(graph.matrix, poses)))
    )
    accuracy = score(heard, flight.truth, flight.stamps).unaligned
    assert accuracy.recall_percent >= 97
    assert accuracy.wrong == 0
    assert accuracy.mean_cm <= 1.2
    assert set(heard.stamps_ns) <= set(flight.stamps)
    assert {pose.header.frame_id for pose in poses} == {"map"}
    assert "tracking" in [state.data for state in flight.states]


def test_the_published_covariance_covers_the_error(flight):
    graph, inside = flight.graph, []
    for pose in flight.poses:
        error = graph.matrix(pose)[:3, 3] - flight.truth.at(graph.stamp(pose))[:3, 3]
        covariance = pose.pose.covariance.reshape(6, 6)[:3, :3]
        inside.append(error @ np.linalg.solve(covariance, error) < 9)
    assert np.mean(inside) > 0.9


def test_every_stage_took_part_and_no_message_was_refused(flight):
    graph = flight.graph
    assert graph.number("relocalizer", "requests") > 0
    assert graph.number("smoother", "requests") > 50
    assert {graph.value(role, "malformed messages") for role in graph.statuses} == {"0"}
    assert "holds no calibration, so the map's is used" in graph.log("player")


def test_odometry_is_fast_continuous_and_moves_by_its_twist(flight):
    graph, messages = flight.graph, flight.odometry
    steps_s = np.diff(list(map(graph.stamp, messages))) / 1e9
    poses = np.array(list(map(graph.matrix, messages)))
    twists = [message.twist.twist.linear for message in messages]
    velocities = np.einsum("nij,nj->ni", poses[:, :3, :3], [(v.x, v.y, v.z) for v in twists])
    surprises = np.diff(poses[:, :3, 3], axis=0) - velocities[1:] * steps_s[:, None]
    assert steps_s.min() > 0
    assert 1 / steps_s.mean() >= 50
    assert np.median(np.linalg.norm(velocities, axis=1)) > 0.5
    assert np.percentile(np.linalg.norm(surprises, axis=1), 95) < 0.004
    assert np.linalg.norm(surprises, axis=1).max() < 0.05
    assert (messages[-1].header.frame_id, messages[-1].child_frame_id) == ("odom", "base_link")
    for covariance in (messages[-1].pose.covariance, messages[-1].twist.covariance):
        assert np.linalg.eigvalsh(covariance.reshape(6, 6)).min() > 0


def test_tf_leads_from_the_map_through_odom_to_the_true_pose(flight):
    graph, errors = flight.graph, []
    for upper, lower in (each.transforms for each in flight.tf if len(each.transforms) > 1):
        edges = [(edge.header.frame_id, edge.child_frame_id) for edge in (upper, lower)]
        assert edges == [("map", "odom"), ("odom", "base_link")]
        if (true := flight.truth.at(graph.stamp(lower))) is not None:
            errors.append(np.linalg.norm((graph.matrix(upper) @ graph.matrix(lower) - true)[:3, 3]))
    assert len(errors) > 1000
    assert np.mean(errors) < 0.02


@pytest.mark.parametrize("name", [display["Name"] for display in DISPLAYS])
def test_each_rviz_display_receives_its_topic_with_its_own_type_and_qos(flight, name):
    message = flight.shown[name][-1]
    header = message.markers[0].header if name == "Gaussians" else message.header
    assert name == "Image" or header.frame_id == "map"


def test_rviz_sends_its_initial_pose_where_the_tracker_listens(flight):
    tools = LAYOUT["Visualization Manager"]["Tools"]
    assert [tool["Topic"]["Value"] for tool in tools if "Topic" in tool] == ["/initialpose"]
    assert [listener.node_name for listener in flight.hint_listeners] == ["tracker"]


def test_the_path_is_bounded(flight):
    assert len(flight.shown["Path"][-1].poses) == PATH_POSES


def test_the_clock_follows_the_recording(flight):
    clock = flight.clock[-1].clock
    assert abs(clock.sec + clock.nanosec / 1e9 - flight.stamps[-1] / 1e9) < 1


def test_the_run_is_saved_as_localize_saves_it(flight):
    run = read_run(flight.out)
    assert run.stamps_ns.tolist() == flight.stamps.tolist()
    assert len(run.trajectory) == len(flight.poses)
    last = flight.graph.matrix(flight.poses[-1])
    np.testing.assert_allclose(run.trajectory.map_from_body[-1], last, atol=1e-5)


def test_the_player_ends_by_itself_and_ctrl_c_ends_the_others_cleanly(flight):
    assert list(flight.statuses.values()) == [0] * 6
    assert not [role for role in flight.statuses if "Traceback" in flight.graph.log(role)]
