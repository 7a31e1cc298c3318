"""What the columns of a table of poses are, when it has no header."""

import logging
import re

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.stamps import read_stamps
from gmmloc_ros.io.text.tables import Table, is_count, split_line
from gmmloc_ros.io.trajectories.rotations import poses_from

log = logging.getLogger(__name__)

MAX_LENGTH_ERROR = 0.02
NAME_THE_COLUMNS = "name them in a header, or as FILE:columns=t,x,y,z,qx,qy,qz,qw in their order"

_XYZW = ["x", "y", "z", "qx", "qy", "qz", "qw"]
_WXYZ = ["x", "y", "z", "qw", "qx", "qy", "qz"]
_EUROC_WIDTH = 17
_SAMPLE_ROWS = 5000


def matrix_start(table: Table) -> int | None:
    """The first column of a 3x4 or 4x4 pose by rows, as KITTI's: 1 if a stamp stands before it."""
    start = {12: 0, 16: 0, 13: 1, 17: 1}.get(table.width)
    if start is None or _echoed_frames(table):
        return None
    rotations = _sample(table, range(start, start + 12)).reshape(-1, 3, 4)[:, :, :3]
    errors = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    return start if len(errors) and np.median(errors) < MAX_LENGTH_ERROR else None


def usual_labels(table: Table) -> list[str]:
    """The names that the columns have in the one format that fits the table."""
    if frames := _echoed_frames(table):
        return ["sec", "nanosec", *["frame_id", "child_frame_id"][:frames], *_XYZW]
    if table.width == 9 and all(is_count(cell) for i in (0, 1) for cell in table.texts(i)):
        is_fraction = table.numbers([1]).max() < 1e9
        labels = ["sec", "nsec", *_XYZW] if is_fraction else ["number", "t", *_XYZW]
        log.warning("%s has no header, and is taken as %s", table.path, " ".join(labels))
        return labels
    if table.width == _EUROC_WIDTH:
        return ["t", *_WXYZ]
    in_nanoseconds = table.width >= 8 and read_stamps(table)[1] == 1
    if in_nanoseconds and table.separator == ",":
        labels = ["t", *(_XYZW if table.width == 8 and _is_xyzw(table) else _WXYZ)]
        log.warning(
            "%s has no header, and is taken as %s; if it is not, %s",
            table.path,
            " ".join(labels),
            NAME_THE_COLUMNS,
        )
        return labels
    if table.width == 8 and (not in_nanoseconds or table.separator is None):
        return ["t", *_XYZW]
    raise InputError(
        f"{table.path}: cannot tell TUM's quaternion order from EuRoC's, or from angles, in these "
        f"{table.width} columns; {NAME_THE_COLUMNS}"
    )


def looks_like_poses(table: Table) -> bool:
    """Whether a table with no header is of a path, and not of a cloud's points."""
    if _echoed_frames(table) or matrix_start(table) is not None:
        return True
    if table.width < 4:
        return False
    values = _sample(table, range(min(table.width, 8)))
    if not len(values):
        return False
    if np.median(values[:, :2], axis=0).max() > 1e9 > np.median(np.abs(values[:, 2:4])):  # a date
        return True
    if table.width == 7:  # no stamp, but a quaternion where a cloud has a normal and a number
        with_last, without = (np.linalg.norm(values[:, 3:end], axis=1) for end in (7, 6))
        if np.median(abs(with_last - 1)) < 1e-3 < np.median(abs(without - 1)):
            return True
    steps = np.diff(values, axis=0)
    if len(steps) and np.mean(steps[:, 0] > 0) < 0.9:
        return False
    lengths = np.linalg.norm(values[:, 4:], axis=1)
    if table.width >= 8 and np.median(abs(lengths - 1)) < MAX_LENGTH_ERROR:
        return True
    if len(steps) < 10 or not (values[:, 0] % 1).any():
        return False
    return bool(np.median(abs(steps[:, 0] / np.median(steps[:, 0]) - 1)) < 0.05)  # a clock's beat


def _sample(table: Table, columns: range) -> Array:
    """The first rows that have numbers in all of these columns."""
    rows = []
    for line in table.lines[:_SAMPLE_ROWS]:
        cells = line.split(table.separator)
        try:
            rows.append([float(cells[column].replace(",", ".")) for column in columns])
        except (IndexError, ValueError):
            continue
    values = np.array(rows).reshape(-1, len(columns))
    return values[(np.abs(values) < 1e19).all(axis=1)]


def _echoed_frames(table: Table) -> int:
    """How many frame names follow the stamp, if `ros2 topic echo --csv` wrote this."""
    cells = split_line(table.lines[0], table.separator)
    if len(cells) < 10 or not (is_count(cells[0]) and is_count(cells[1])):
        return 0
    is_name = [not re.fullmatch(r"[-+.,\deE]+|nan", cell) for cell in cells[2:4]]
    return sum(is_name) if is_name[0] else 0


def _is_xyzw(table: Table) -> bool:
    """A vehicle turns mostly about the vertical. Read in the wrong order, it tumbles instead."""
    quaternions = _sample(table, range(4, 8))
    quaternions = quaternions[abs(np.linalg.norm(quaternions, axis=1) - 1) < MAX_LENGTH_ERROR]
    if len(quaternions) < 3:
        return False
    spreads = []
    for xyzw in quaternions, np.roll(quaternions, -1, axis=1):
        up_in_body = poses_from(np.zeros((len(xyzw), 3)), xyzw)[:, 2, :3]
        spreads.append(float(up_in_body.var(axis=0).sum()))
    return 4 * spreads[0] + 1e-4 < spreads[1]
