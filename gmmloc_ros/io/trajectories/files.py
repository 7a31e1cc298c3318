"""Trajectories from tables and bags, and to TUM's layout."""

import logging
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.recordings.bags import is_bag
from gmmloc_ros.io.text.stamps import format_seconds
from gmmloc_ros.io.trajectories.rotations import poses_from, quaternion_xyzw
from gmmloc_ros.io.trajectories.source import PoseSource
from gmmloc_ros.io.trajectories.tables import PoseRows, read_pose_table

log = logging.getLogger(__name__)

_JUMP_M = 0.1


def read_trajectory(path: Path) -> Trajectory:
    """Read poses in time order, from `FILE` or `FILE:NAME:key=value`.

    Dropouts and repeated stamps are left out, with a warning.
    """
    return read_with_layout(path)[0]


def read_with_layout(path: Path) -> tuple[Trajectory, str]:
    """As `read_trajectory`, with a line that says which columns or messages were taken."""
    source = PoseSource.of(Path(path))
    if source.path.suffix == ".ulg":
        raise InputError(f"{source.path} is a PX4 log; export its poses with pyulog's ulog2csv")
    if is_bag(source.path):
        from gmmloc_ros.io.trajectories.bags import read_pose_messages

        rows = read_pose_messages(source)
    else:
        rows = read_pose_table(source)
    return _in_order(rows, source.path), rows.layout


def poses_of(recording: Path | str | None, poses: Path) -> Path:
    """What `--poses` or `--truth` names: a file, or else a topic or frame in the recording."""
    if recording and is_bag(Path(recording)) and not PoseSource.of(poses).path.exists():
        is_file_name = "." in poses.name.partition(":")[0]
        return poses if is_file_name else Path(f"{recording}:{poses}")
    return poses


def tum_line(stamp_ns: int, pose: Pose) -> str:
    """Seconds, position and xyzw quaternion, with no line end."""
    position = " ".join(f"{value:.6f}" for value in pose[:3, 3].tolist())
    quaternion = " ".join(f"{value:.9f}" for value in quaternion_xyzw(pose[:3, :3]).tolist())
    return f"{format_seconds(stamp_ns)} {position} {quaternion}"


def _in_order(rows: PoseRows, path: Path) -> Trajectory:
    values = rows.values
    kept = np.flatnonzero((np.abs(values) < 1e12).all(axis=1) & values[:, 3:].any(axis=1))
    # A body that motion capture has lost may also be written as the origin, unturned.
    is_origin = ~values[kept, :6].any(axis=1)
    last_seen = np.maximum.accumulate(np.where(is_origin, 0, np.arange(len(kept))))
    is_jump = np.linalg.norm(values[kept[last_seen], :3], axis=1) > _JUMP_M
    kept = kept[~(is_origin & is_jump)]
    stamps_ns, first = np.unique(rows.stamps_ns[kept], return_index=True)
    if len(first) == 1 and len(np.unique(values[kept], axis=0)) > 2:
        raise InputError(f"{path}: all poses have the stamp {format_seconds(stamps_ns[0])}")
    if count := len(values) + rows.blank - len(first):
        log.warning("%s: left out %d rows with no value or a repeated stamp", path, count)
    values = values[kept[first]]
    return Trajectory(stamps_ns, poses_from(values[:, :3], values[:, 3:]))
