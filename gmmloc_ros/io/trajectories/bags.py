"""Poses from a topic of a bag, or from its TF."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.limits import MAX_TABLE_ROWS
from gmmloc_ros.io.recordings.bags.storage import TF, Bag, header_stamp_ns
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.trajectories.layouts import MAX_LENGTH_ERROR
from gmmloc_ros.io.trajectories.rotations import poses_from, quaternion_xyzw
from gmmloc_ros.io.trajectories.source import PoseSource
from gmmloc_ros.io.trajectories.tables import PoseRows

_POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
)
_MAX_SLOW_EDGE_GAP_S = 2.0


@dataclass
class _Series:
    """The poses of one topic, or of one TF frame in its `parent`."""

    parent: str = ""
    is_static: bool = False
    stamps_ns: list[int] = field(default_factory=list)
    rows: list[tuple[float, ...]] = field(default_factory=list)

    def add(self, message: Any) -> None:
        if hasattr(message, "transform"):
            p, q = message.transform.translation, message.transform.rotation
        else:
            pose = getattr(message.pose, "pose", message.pose)
            p, q = pose.position, pose.orientation
        self.stamps_ns.append(header_stamp_ns(message))
        self.rows.append((p.x, p.y, p.z, q.x, q.y, q.z, q.w))

    def values(self) -> Array:
        """(N, 7), with NaN for what is no pose."""
        values = np.array(self.rows).reshape(-1, 7)
        lengths = np.linalg.norm(values[:, 3:].clip(-1e9, 1e9), axis=1, keepdims=True)
        return np.where(abs(lengths - 1) < MAX_LENGTH_ERROR, values, np.nan)

    def at(self, stamps_ns: list[int]) -> list[Pose | None]:
        values = self.values()
        kept = np.flatnonzero(np.isfinite(values).all(axis=1))
        known_ns, first = np.unique(np.array(self.stamps_ns)[kept], return_index=True)
        poses = poses_from(values[kept[first], :3], values[kept[first], 3:])
        if self.is_static and len(poses):
            return [poses[-1]] * len(stamps_ns)
        trajectory = Trajectory(known_ns, poses)
        return [trajectory.at(stamp_ns, _MAX_SLOW_EDGE_GAP_S) for stamp_ns in stamps_ns]


def read_pose_messages(source: PoseSource) -> PoseRows:
    """The topic or frame that is named, or else the only one. Stamps are the headers'."""
    if source.columns or source.rate_hz or source.euler or source.start_ns is not None:
        raise InputError(f"{source.path} is a bag, which takes only a name and parent=")
    bag = Bag(source.path)
    name = source.name.strip("/")
    topics = bag.topics_of(*_POSE_TYPES)
    chosen = [topic for topic in topics if topic.strip("/") == name or not name]
    if len(chosen) == 1:
        series = _Series()
        for message in _messages(bag, chosen[0]):
            series.add(message)
        if not series.rows:
            raise InputError(f"{bag.path}: the messages on {chosen[0]} are malformed")
        return PoseRows(np.array(series.stamps_ns), series.values(), f"topic {chosen[0]}")
    edges = _edges(bag)
    moving = sorted(frame for frame, edge in edges.items() if not edge.is_static)
    if name in ("", "tf") and len(moving) == 1 and (name or not topics):
        name = moving[0]
    if name not in edges:
        lacks = f"has no poses named {quoted(source.name)}; " if name else ""
        raise InputError(
            f"{bag.path} {lacks or 'needs a name: '}choose BAG:NAME from the pose topics "
            f"({', '.join(topics) or 'none'}) or the moving TF frames "
            f"({', '.join(moving[:20]) or 'none'})"
        )
    return _chained(edges, name, source)


def _messages(bag: Bag, topic: str) -> Iterator[Any]:
    if bag.counts[topic] > MAX_TABLE_ROWS:
        raise InputError(f"{bag.path}: {topic} is over the limit of {MAX_TABLE_ROWS:,} messages")
    return bag.first_messages(topic, MAX_TABLE_ROWS)


def _edges(bag: Bag) -> dict[str, _Series]:
    edges: dict[str, _Series] = defaultdict(_Series)
    for topic in bag.topics_of(TF):
        for message in _messages(bag, topic):
            for transform in message.transforms:
                edge = edges[transform.child_frame_id.strip("/")]
                parent = transform.header.frame_id.strip("/")
                edge.parent = edge.parent or parent
                if edge.parent == parent:
                    edge.is_static = topic.endswith("tf_static")
                    edge.add(transform)
    return dict(edges)


def _chained(edges: dict[str, _Series], child: str, source: PoseSource) -> PoseRows:
    """A frame in its root or in `parent`, at the stamps of the fastest transform between them."""
    chain: dict[str, _Series] = {}
    frame = child
    parent = source.parent.strip("/")
    while frame in edges and frame not in chain and frame != parent:
        chain[frame] = edges[frame]
        frame = edges[frame].parent
    moving = [edge for edge in chain.values() if not edge.is_static]
    if not moving or frame in chain or parent not in ("", frame):
        raise InputError(
            f"{source.path}: no moving transform leads to {quoted(child)} from "
            f"{quoted(parent or frame)}"
        )
    stamps_ns = max((edge.stamps_ns for edge in moving), key=len)
    values = np.full((len(stamps_ns), 7), np.nan)
    for row, links in enumerate(zip(*(edge.at(stamps_ns) for edge in chain.values()), strict=True)):
        if all(link is not None for link in links):
            pose = np.eye(4)
            for link in links:
                pose = link @ pose
            values[row] = *pose[:3, 3], *quaternion_xyzw(pose[:3, :3])
    return PoseRows(np.array(stamps_ns), values, f"TF of {child} in {frame}")
