"""The scans of a survey scanner, E57 and PTX, each moved by the pose of its station."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import DependencyError, InputError
from gmmloc_ros.geometry.poses import transform
from gmmloc_ros.io.limits import check_point_count
from gmmloc_ros.io.scans.point_text import read_point_rows
from gmmloc_ros.io.text.encodings import filled_lines, open_text, quoted
from gmmloc_ros.io.trajectories.rotations import poses_from

_PTX_HEADER_LINES = 10
_E57_BLOCK = 2**20
_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ", "cartesianInvalidState")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation", "sphericalInvalidState")


def read_ptx(path: Path) -> Array:
    """A row of zeros is a ray with no return."""
    stations = [np.empty((0, 3))]
    total = 0
    with open_text(path) as stream:
        lines = filled_lines(stream, path)
        for first in lines:
            header = [
                line.replace(",", ".").split()
                for line in chain([first], islice(lines, _PTX_HEADER_LINES - 1))
            ]
            try:
                (columns,), (rows,) = header[:2]
                count = abs(int(columns) * int(rows))
                site_from_station = np.array(header[6:], float).reshape(4, 4).T
            except ValueError as error:
                raise InputError(
                    f"{path} has a damaged PTX header at {quoted(first.strip())}"
                ) from error
            if not (np.abs(site_from_station) < 1e12).all() or site_from_station[3, :3].any():
                raise InputError(f"{path}: a station's matrix must end each axis with 0")
            if count:
                total += count
                check_point_count(total, path)
                points = read_point_rows(lines, count, range(3), path)
                points = points[points.any(axis=1) & (np.abs(points) < 1e12).all(axis=1)]
                stations.append(transform(site_from_station, points))
    return np.concatenate(stations)


def read_e57(path: Path) -> Array:
    """Cartesian or spherical points that are marked valid, a block at a time."""
    try:
        import pye57
    except ImportError as error:
        raise DependencyError(
            "reading E57 needs pye57: pip install 'gmmloc_ros[e57]', or export the scan as LAS"
        ) from error
    try:
        with pye57.E57(str(path)) as file:
            stations = [file.get_header(index) for index in range(file.scan_count)]
            check_point_count(sum(station.point_count for station in stations), path)
            blocks = [
                block for each in stations if each.point_count for block in _blocks(file, each)
            ]
    except InputError:
        raise
    except Exception as error:  # pye57 raises its own errors and Python's
        cause = quoted(str(error).partition("\n")[0])
        raise InputError(f"{path} is cut off or damaged: {cause}") from error
    return np.concatenate([np.empty((0, 3)), *blocks])


def _blocks(file: Any, station: Any) -> Iterator[Array]:
    names = _CARTESIAN if _CARTESIAN[0] in station.point_fields else _SPHERICAL
    position, quaternion = np.zeros((1, 3)), np.array([[0.0, 0, 0, 1]])
    for part, axes, values in ("translation", "xyz", position), ("rotation", "xyzw", quaternion):
        if station.has_pose() and station["pose"].isDefined(part):
            values[0] = [station["pose"][part][axis].value() for axis in axes]
    (site_from_station,) = poses_from(position, quaternion)
    present = [name for name in names if name in station.point_fields]
    columns, buffers = file.make_buffers(present, min(_E57_BLOCK, station.point_count))
    reader = station.points.reader(buffers)
    try:
        while count := reader.read():
            a, b, c = (columns[name][:count] for name in names[:3])
            if names is _SPHERICAL:
                a, b, c = a * np.cos(c) * np.cos(b), a * np.cos(c) * np.sin(b), a * np.sin(c)
            points = np.column_stack([a, b, c])
            is_valid = points.any(axis=1)
            if names[3] in columns:
                is_valid = columns[names[3]][:count] == 0
            yield transform(site_from_station, points[is_valid])
    finally:
        reader.close()
