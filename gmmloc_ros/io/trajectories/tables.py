"""Poses from the rows of a table."""

import logging
import math
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text import columns as names
from gmmloc_ros.io.text.columns import Column, Header, Quantity, listed
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.stamps import MAX_STAMP_NS, read_stamps
from gmmloc_ros.io.text.tables import Table, read_table, table_blocks
from gmmloc_ros.io.trajectories import layouts
from gmmloc_ros.io.trajectories.echoes import is_echo, read_echo
from gmmloc_ros.io.trajectories.layouts import MAX_LENGTH_ERROR, NAME_THE_COLUMNS
from gmmloc_ros.io.trajectories.mocap import find_export
from gmmloc_ros.io.trajectories.rotations import quaternion_xyzw
from gmmloc_ros.io.trajectories.source import PoseSource

log = logging.getLogger(__name__)

_ROTATIONS = names.QUATERNION, names.NUMBERED_QUATERNION, names.ROLL_PITCH_YAW, names.ANGLES
_MAX_POINT_STEP_NS = 900_000


@dataclass(frozen=True)
class PoseRows:
    """Stamps (N,), and `values` (N, 7) of x y z qx qy qz qw, unsorted and with any dropouts.

    `layout` says where they were taken from, and `blank` counts rows that had no pose at all.
    """

    stamps_ns: Array
    values: Array
    layout: str
    blank: int = 0


def read_pose_table(source: PoseSource) -> PoseRows:
    path = source.path
    labels = list(source.columns)
    if export := find_export(path):
        if source.start_ns is None:
            raise InputError(
                f"{path} is an export of {export.system}, with frame numbers and a relative clock "
                "but no stamps; give its first row's time on the recording's clock as "
                "FILE:start=SECONDS"
            )
        table = export.table(path)
        labels = labels or export.labels
        source = replace(source, rate_hz=source.rate_hz or export.rate_hz)
    elif is_echo(path):
        table = read_echo(path)
    else:
        table = read_table(path, 7, "a stamp, a position and a quaternion")
    if not len(table):
        return PoseRows(np.empty(0, np.int64), np.empty((0, 7)), "nothing")
    header = Header(table, labels or None, source.name)
    if not header:
        if (start := layouts.matrix_start(table)) is not None:
            return _read_matrices(table, start, source)
        _refuse_points(table)
        header = Header(table, layouts.usual_labels(table))
    return _read_columns(_one_frame(table, header, source.name), header, source)


def holds_poses(path: Path) -> bool:
    """Whether a text file is a trajectory, readable or not, rather than points or anything else."""
    try:
        if find_export(path) or is_echo(path):
            return True
        return any(map(is_of_poses, islice(table_blocks(path, 3, "a pose"), 1)))
    except InputError:
        return False


def is_of_poses(table: Table) -> bool:
    """A cloud may have a time for each point, but has no attitudes, and thousands a second."""
    if not (header := Header(table)):
        return layouts.looks_like_poses(table)
    try:
        if any(header.vector(quantity) for quantity in _ROTATIONS):
            return True
    except InputError:  # several of them
        return True
    try:
        steps_ns = np.diff(read_stamps(table, header)[0]) if header.stamp() else np.empty(0)
    except InputError:
        return False
    return bool(len(steps_ns) and np.percentile(steps_ns, 10) > _MAX_POINT_STEP_NS)


def _refuse_points(table: Table) -> None:
    if len(table) >= 8 and table.path.suffix != ".tum" and not layouts.looks_like_poses(table):
        firsts = table.numbers([0]).ravel()
        if max(np.mean(np.diff(firsts) > 0), np.mean(np.diff(firsts) < 0)) < 0.7:
            raise InputError(
                f"{table.path} looks like a point cloud, as its first column is in no order of "
                f"time; if these are poses, {NAME_THE_COLUMNS}"
            )


def _one_frame(table: Table, header: Header, name: str) -> Table:
    """An export of `/tf` mixes the rows of all frames."""
    if (column := header.named(".*child_frame_id")) is None:
        return table
    frames = [frame.lstrip("/") for frame in table.texts(column.index)]
    if len(set(frames)) == 1:
        return table
    if name.lstrip("/") not in frames:
        choices = ", ".join(map(quoted, sorted(set(frames))[:10]))
        raise InputError(f"{table.path} has several frames; choose FILE:NAME from {choices}")
    return table.rows([row for row, frame in enumerate(frames) if frame == name.lstrip("/")])


def _read_columns(table: Table, header: Header, source: PoseSource) -> PoseRows:
    kind = next((quantity for quantity in _ROTATIONS if header.vector(quantity)), None)
    if kind is None:
        raise header.refusal("quaternion or attitude", NAME_THE_COLUMNS)
    rotation = header.vector(kind)
    if not (position := header.vector(names.POSITION, near=rotation)):
        raise header.refusal("position", NAME_THE_COLUMNS)
    header = header.about(position[0])
    cells = zip(*(table.texts(column.index) for column in position), strict=True)
    filled = [row for row, texts in enumerate(cells) if any(texts)]
    if not filled:
        raise InputError(f"{table.path} has no row with a value for {quoted(position[0].label)}")
    posed = table.rows(filled)
    if source.rate_hz:
        frame = header.named("frame(_?(id|no|number|index))?")
        counts = posed.numbers([frame.index]).ravel() if frame else np.array(filled)
        first = table.rows([0]).numbers([frame.index])[0, 0] if frame else 0
        stamps_ns = _counted(counts - first, source)
        clock = f"{source.rate_hz:g} Hz"
    elif stamp := header.stamp():
        stamps_ns = _stamps(table, filled, header, source)
        clock = listed(stamp)
    else:
        raise header.refusal("stamp", f"give FILE:rate=HZ:start=SECONDS, or {NAME_THE_COLUMNS}")
    values = header.values(rotation, kind, posed)
    if len(rotation) == 4:
        _check_lengths(values, posed)
        order = sorted(zip(rotation, "xyzw", strict=True), key=lambda pair: pair[0].index)
        how = f"quaternion {''.join(axis for _, axis in order)}"
    else:
        values, how = _from_angles(values, rotation, kind, source)
    layout = f"stamp from {clock}; position from {listed(position)}; {how} from {listed(rotation)}"
    values = np.hstack([header.values(position, names.POSITION, posed), values])
    return PoseRows(stamps_ns, values, layout, len(table) - len(posed))


def _stamps(table: Table, rows: list[int], header: Header, source: PoseSource) -> Array:
    """`start` is the time of the first row with a stamp, whether or not that has a pose."""
    if source.start_ns is None:
        return read_stamps(table.rows(rows), header)[0]
    cells = table.texts(header.stamp()[0].index)
    first = next((row for row, cell in enumerate(cells) if cell), 0)
    stamps_ns, _ = read_stamps(table.rows([first, *rows]), header)
    return stamps_ns[1:] - stamps_ns[0] + _start_ns(source)


def _start_ns(source: PoseSource) -> int:
    if abs(source.start_ns or 0) >= MAX_STAMP_NS // 2:
        raise InputError(f"{source.path}: start= is too large for a stamp in seconds")
    return source.start_ns or 0


def _counted(counts: Array, source: PoseSource) -> Array:
    offsets_ns = counts * 1e9 / (source.rate_hz or 1)
    if not (np.abs(offsets_ns) < MAX_STAMP_NS // 2).all():
        raise InputError(f"{source.path} has a frame number that is missing or too large")
    return np.round(offsets_ns).astype(np.int64) + _start_ns(source)


def _check_lengths(quaternions: Array, table: Table) -> None:
    """All zeros are a row that motion capture dropped. Any other length means other columns."""
    lengths = np.linalg.norm(quaternions.clip(-1e9, 1e9), axis=1)
    is_wrong = np.isfinite(quaternions).all(axis=1) & (abs(lengths - 1) > MAX_LENGTH_ERROR)
    if len(wrong := np.flatnonzero(is_wrong & ((lengths > 0) | is_wrong.all()))):
        raise table.fault(wrong[0], f"the quaternion has length {lengths[wrong[0]]:.3g}, not 1")


def _from_angles(
    angles: Array, columns: list[Column], kind: Quantity, source: PoseSource
) -> tuple[Array, str]:
    """Quaternions (N, 4) of angles (N, 3) about x, y and z, and what they were taken for."""
    from scipy.spatial.transform import Rotation

    order = source.euler or ("zyx" if kind is names.ROLL_PITCH_YAW else "")
    if not order:
        raise InputError(
            f"{source.path} does not say the Euler order of {listed(columns)}; give it as "
            "FILE:euler=xyz (about the body's axes, first x), or FILE:euler=helical"
        )
    is_known = (np.abs(angles) < 1e9).all(axis=1)
    known = angles[is_known]
    unit = ""
    if not all(column.unit for column in columns):
        largest = np.abs(known).max(axis=0, initial=0)
        in_degrees = order != "helical" and largest["xyz".index(order[1])] > math.pi + 0.01
        if not in_degrees and largest.max() > 2 * math.pi + 0.01:
            raise InputError(
                f"{source.path}: {listed(columns)} may be degrees, or radians that are not "
                "wrapped; name the unit in the header, as in 'yaw [deg]' or 'yaw [rad]'"
            )
        known = np.radians(known) if in_degrees else known
        unit = " in degrees" if in_degrees else " in radians"
        log.warning("%s names no unit: its angles are taken as %s%s", source.path, order, unit)
    quaternions = np.full((len(angles), 4), np.nan)
    if len(known) and order == "helical":
        quaternions[is_known] = Rotation.from_rotvec(known).as_quat()
    elif len(known):
        ordered = known[:, ["xyz".index(axis) for axis in order]]
        quaternions[is_known] = Rotation.from_euler(order.upper(), ordered).as_quat()
    return quaternions, f"{order} angles{unit}"


def _read_matrices(table: Table, start: int, source: PoseSource) -> PoseRows:
    matrices = table.numbers(range(start, start + 12)).reshape(-1, 3, 4)
    values = np.full((len(table), 7), np.nan)
    is_known = (np.abs(matrices) < 1e12).all(axis=(1, 2)) & matrices.any(axis=(1, 2))
    for row in np.flatnonzero(is_known):
        rotation = matrices[row, :, :3]
        is_rigid = np.abs(rotation @ rotation.T - np.eye(3)).max() < MAX_LENGTH_ERROR
        if not is_rigid or np.linalg.det(rotation) < 0:
            raise table.fault(int(row), "the matrix is not a rigid transform")
        values[row] = *matrices[row, :, 3], *quaternion_xyzw(rotation)
    if source.rate_hz:
        stamps_ns = _counted(np.arange(len(table)), source)
        clock = f"{source.rate_hz:g} Hz"
    else:
        times = table if start else _times_beside(table)
        stamps_ns = _stamps(times, list(range(len(times))), Header(times, ["t"]), source)
        clock = "column 1" if start else str(times.path)
    return PoseRows(stamps_ns, values, f"stamp from {clock}; KITTI matrices by rows")


def _times_beside(table: Table) -> Table:
    """KITTI keeps the times of `poses/00.txt` in `sequences/00/times.txt`."""
    folder = table.path.absolute().parent
    for file in folder / "times.txt", folder.parent / "sequences" / table.path.stem / "times.txt":
        if file.is_file():
            times = read_table(file, 1, "a stamp")
            if len(times) != len(table):
                raise InputError(f"{file} has {len(times)} stamps for {len(table)} KITTI matrices")
            return times
    raise InputError(
        f"{table.path} holds KITTI matrices, which have no stamps; put times.txt beside it, or "
        "give FILE:rate=HZ:start=SECONDS"
    )
