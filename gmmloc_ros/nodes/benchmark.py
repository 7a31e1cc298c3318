"""The five nodes on a recording in real time: accuracy, latency, CPU time and memory.

    python -m gmmloc_ros.nodes.benchmark RECORDING --map MAP --truth FILE [--minutes 30]

It needs Linux, and ROS 2 Jazzy or newer for the times at which messages were published.
"""

import json
import os
import struct
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import rclpy
import typer
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from sensor_msgs.msg import Image
from std_msgs.msg import String

from gmmloc_ros.errors import GmmlocError, InputError
from gmmloc_ros.evaluation.score import score
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.nodes.launching.processes import Processes
from gmmloc_ros.nodes.main import ROLES
from gmmloc_ros.nodes.transport import topics
from gmmloc_ros.nodes.transport.channel import read_rig
from gmmloc_ros.nodes.transport.conversions import nanoseconds, read_pose
from gmmloc_ros.nodes.transport.dds import confined

_SAMPLE_PERIOD_S = 60.0
_SETTLED_MINUTE = 3


class Probe(Node):
    """`images` and `poses` hold each message's stamp, and when it was published."""

    def __init__(self) -> None:
        super().__init__("probe", namespace="gmmloc")
        self.images: list[tuple[int, int]] = []
        self.poses: list[tuple[int, int, np.ndarray]] = []
        self.base_from_body = np.eye(4)
        self.create_subscription(Image, "/cam0/image_raw", self._on_image, 50, raw=True)
        self.create_subscription(PoseWithCovarianceStamped, "pose", self._on_pose, 50)
        self.create_subscription(String, topics.RIG, self._on_rig, topics.LATCHED)

    def _on_image(self, data: bytes, info: Any) -> None:
        seconds, rest = struct.unpack_from("<iI", data, 4)  # the header follows the encapsulation
        self.images.append((seconds * 10**9 + rest, info["source_timestamp"]))

    def _on_pose(self, message: PoseWithCovarianceStamped, info: Any) -> None:
        pose = read_pose(message.pose.pose.position, message.pose.pose.orientation)
        stamp_ns = nanoseconds(message.header.stamp)
        self.poses.append((stamp_ns, info["source_timestamp"], pose @ self.base_from_body))

    def _on_rig(self, message: String) -> None:
        self.base_from_body = invert(read_rig(message.data).body_from_base)


def benchmark(
    recording: Path,
    map: Annotated[Path, typer.Option(help="The map's folder.")],
    truth: Annotated[Path, typer.Option(help="The recording's ground truth.")],
    minutes: Annotated[int, typer.Option(min=0, help="Loop the recording for this long.")] = 0,
    rate: Annotated[float, typer.Option(help="Speed of playing.")] = 1.0,
) -> None:
    """Print the figures as JSON."""
    os.environ.update(confined(1 + os.getpid() % 100))
    rclpy.init()
    with tempfile.TemporaryDirectory() as logs:
        probe, nodes = Probe(), Processes(Path(logs))
        try:
            true = read_trajectory(truth)
            for role in (*ROLES, "player"):
                nodes.start(role, dict(map=map, recording=recording, rate=rate, loop=minutes > 0))
            samples = _watch(probe, nodes, minutes)
            typer.echo(json.dumps(_flight(probe, true) | _resources(samples), indent=2))
        except GmmlocError as error:
            raise SystemExit(str(error)) from error
        finally:
            nodes.stop()
            rclpy.try_shutdown()


def _watch(probe: Probe, nodes: Processes, minutes: int) -> list[dict[str, Any]]:
    """Sample the nodes at the first image, after each minute, and when the player ends."""
    executor = SingleThreadedExecutor()
    executor.add_node(probe)
    samples: list[dict[str, Any]] = []
    due_s = 0.0
    while not 0 < minutes < len(samples):
        executor.spin_once(timeout_sec=0.5)
        ended = [role for role, process in nodes.running.items() if process.poll() is not None]
        for role in ended:
            if role != "player" or nodes.running[role].returncode or not probe.poses:
                raise InputError(f"the {role} node ended too soon:\n{nodes.log(role)}")
        if ended or (probe.images and time.monotonic() >= due_s):
            due_s = time.monotonic() + _SAMPLE_PERIOD_S
            usage = {role: _usage(nodes.running[role].pid) for role in ROLES}
            samples.append({"images": len(probe.images), **usage})
        if ended:
            break
    return samples


def _usage(pid: int) -> tuple[float, float]:
    """PSS in MB, and CPU time in ms."""
    memory = Path(f"/proc/{pid}/smaps_rollup").read_text().partition("\nPss:")[2].split()[0]
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return int(memory) * 1024 / 1e6, 1e3 * sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def _flight(probe: Probe, truth: Trajectory) -> dict[str, Any]:
    """Latency runs from the publication of an image to that of its pose."""
    stamps, sent = np.array(probe.images).T
    passes = np.split(np.arange(len(stamps)), np.flatnonzero(np.diff(stamps) < 0) + 1)
    published: dict[int, list[tuple[int, int]]] = {}
    for number, rows in enumerate(passes):
        for stamp_ns, sent_ns in zip(stamps[rows].tolist(), sent[rows].tolist(), strict=True):
            published.setdefault(stamp_ns, []).append((sent_ns, number))
    flown: list[dict[int, np.ndarray]] = [{} for _ in passes]
    latencies = []
    for stamp_ns, time_ns, pose in probe.poses:
        if before := [each for each in published.get(stamp_ns, []) if each[0] < time_ns]:
            sent_ns, number = before[-1]
            latencies.append((time_ns - sent_ns) / 1e6)
            flown[number][stamp_ns] = pose
    accuracies = []
    for poses, rows in zip(flown, passes, strict=True):
        trajectory = Trajectory(np.array(list(poses), np.int64), np.array(list(poses.values())))
        accuracies.append(score(trajectory, truth, stamps[rows]).unaligned)
    first, period_ms = passes[0], float(np.median(np.diff(stamps))) / 1e6
    return {
        "images": len(stamps),
        "rate": round(float(np.ptp(stamps[first]) / np.ptp(sent[first])), 3),
        "first_pass": asdict(accuracies[0]),
        "passes": len(passes),
        "least_recall_percent": min(each.recall_percent for each in accuracies[:-1] or accuracies),
        "wrong_poses": sum(each.wrong for each in accuracies),
        "latency_ms": {
            f"p{p}": round(float(np.percentile(latencies, p)), 1) for p in (50, 99, 100)
        },
        "within_frame_period_percent": round(100 * np.mean(np.less(latencies, period_ms)), 2),
    }


def _resources(samples: list[dict[str, Any]]) -> dict[str, Any]:
    def between(start: dict[str, Any], end: dict[str, Any]) -> dict[str, Any]:
        images = max(end["images"] - start["images"], 1)
        memory = {role: end[role][0] for role in ROLES}
        cpu = {role: (end[role][1] - start[role][1]) / images for role in ROLES}
        return {
            name: {key: round(x, 1) for key, x in (values | {"all": sum(values.values())}).items()}
            for name, values in (("pss_mb", memory), ("cpu_ms_per_image", cpu))
        }

    figures = between(samples[0], samples[-1])
    if len(samples) > _SETTLED_MINUTE + 1:
        early, late = between(*samples[_SETTLED_MINUTE - 1 :][:2]), between(*samples[-2:])
        ratios = {name: round(late[name]["all"] / early[name]["all"], 3) for name in early}
        figures |= {"minute_3": early, "last_minute": late, "last_over_minute_3": ratios}
    return figures


if __name__ == "__main__":
    typer.run(benchmark)
