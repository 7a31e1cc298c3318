"""Trajectories in the TUM and EuRoC layouts."""

import logging
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.text.stamps import format_seconds, read_stamps
from gmmloc_ros.io.text.tables import Table, read_table

log = logging.getLogger(__name__)

_POSITION = [rf"(.*position[._]|pos_?|[pt]_?|p_\w+_)?{axis}" for axis in "xyz"]
_QUATERNION_XYZW = [rf"(.*orientation[._]|quat_?|q[._]?|q_\w+_){axis}" for axis in "xyzw"]
_TUM, _EUROC = [1, 2, 3, 4, 5, 6, 7], [1, 2, 3, 5, 6, 7, 4]
_EUROC_WIDTH = 17
_MAX_LENGTH_ERROR = 0.02


def read_trajectory(path: Path) -> Trajectory:
    """Read poses in time order. Rows with NaN and repeated stamps are left out, with a warning."""
    table = read_table(Path(path), 8, "a stamp, a position and a quaternion")
    if not len(table):
        return Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))
    stamps_ns, unit_ns = read_stamps(table)
    values = table.numbers(_pose_columns(table, unit_ns))
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    lengths = np.linalg.norm(values[rows, 3:].clip(-1e9, 1e9), axis=1)
    if len(wrong := np.flatnonzero(abs(lengths - 1) > _MAX_LENGTH_ERROR)):
        cause = f"the quaternion has length {lengths[wrong[0]]:.3g}, not 1"
        raise table.fault(rows[wrong[0]], cause)
    stamps_ns, first = np.unique(stamps_ns[rows], return_index=True)
    if len(first) < len(table):
        count = len(table) - len(first)
        log.warning("%s: left out %d rows with no value or a repeated stamp", path, count)
    values = values[rows[first]]
    return Trajectory(stamps_ns, poses_from(values[:, :3], values[:, 3:]))


def holds_poses(table: Table) -> bool:
    """Whether a table of eight or more columns has unit quaternions where poses have them."""
    values = table.numbers(table.columns_named(*_QUATERNION_XYZW) or _TUM[3:]).clip(-1e9, 1e9)
    is_unit = abs(np.linalg.norm(values, axis=1) - 1) < _MAX_LENGTH_ERROR
    return bool(table.columns_named(*_QUATERNION_XYZW)) or is_unit.mean() > 0.5


def tum_line(stamp_ns: int, pose: Pose) -> str:
    """Seconds, position and xyzw quaternion, with no line end."""
    position = " ".join(f"{value:.6f}" for value in pose[:3, 3])
    quaternion = " ".join(f"{value:.9f}" for value in quaternion_xyzw(pose[:3, :3]))
    return f"{format_seconds(stamp_ns)} {position} {quaternion}"


def poses_from(positions: Array, quaternions_xyzw: Array) -> Array:
    """Poses (N, 4, 4) of positions (N, 3) and quaternions (N, 4) of any length."""
    x, y, z, w = quaternions_xyzw.T / np.linalg.norm(quaternions_xyzw, axis=1)
    rotations = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    ]
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = np.moveaxis(np.array(rotations), -1, 0), positions
    return poses


def quaternion_xyzw(rotation: Array) -> Array:
    """The unit quaternion with w >= 0, from the largest row of its outer product with itself."""
    r, trace = rotation, np.trace(rotation)
    outer = np.empty((4, 4))
    outer[:3, :3] = r + r.T + (1 - trace) * np.eye(3)
    outer[3, :3] = outer[:3, 3] = r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]
    outer[3, 3] = 1 + trace
    row = outer[np.argmax(np.diag(outer))]
    return row / np.copysign(np.linalg.norm(row), row[3])


def _pose_columns(table: Table, unit_ns: int) -> list[int]:
    """The columns of x, y, z, qx, qy, qz and qw."""
    if quaternion := table.columns_named(*_QUATERNION_XYZW):
        return (table.columns_named(*_POSITION) or [1, 2, 3]) + quaternion
    if table.width == _EUROC_WIDTH or (unit_ns == 1 and table.separator == ","):
        return _EUROC
    if table.width == 8 and (unit_ns != 1 or table.separator is None):
        return _TUM
    raise InputError(
        f"{table.path}: cannot tell TUM's quaternion order from EuRoC's in these {table.width} "
        "columns; add a header such as '# timestamp x y z qx qy qz qw'"
    )
