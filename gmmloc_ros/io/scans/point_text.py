"""Points as text: an XYZ table, or the body of an ASCII PLY or PCD file."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import check_point_count
from gmmloc_ros.io.text.columns import POSITION, Column, Header
from gmmloc_ros.io.text.tables import Table, is_count, table_blocks
from gmmloc_ros.io.trajectories.tables import is_of_poses

log = logging.getLogger(__name__)

_SURVEY_AXES = ("x|e|east(ing)?", "y|n|north(ing)?", "z|h|u|up|height|elev(ation)?")


def read_xyz(path: Path) -> Array:
    """The columns named x, y and z, or else the first three after any point number."""
    blocks: list[Array] = []
    for table in table_blocks(path, 3, "x, y and z"):
        if not blocks:
            header, columns = _axes(table)
        blocks.append(header.values(columns, POSITION, table))
        check_point_count(sum(map(len, blocks)), path)
    if holes := sum(int((~np.isfinite(block)).any(axis=1).sum()) for block in blocks):
        log.warning("%s: left out %d rows that lack a finite x, y or z", path, holes)
    return np.concatenate([np.empty((0, 3)), *blocks])


def read_point_rows(lines: Iterator[str], count: int, columns: Sequence[int], path: Path) -> Array:
    """So many rows of values between spaces."""
    rows = (line.replace(",", ".") for line in islice(lines, count))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of no rows at all, which is refused below
            points = np.loadtxt(rows, usecols=columns, ndmin=2)
    except ValueError as error:
        raise InputError(f"{path} has a damaged or cut-off point: {error}") from error
    if len(points) < count:
        raise InputError(f"{path} is cut off: it has {len(points)} of {count} points")
    return points


def _axes(table: Table) -> tuple[Header, list[Column]]:
    if is_of_poses(table):
        raise InputError(f"{table.path} is a trajectory, with stamps or attitudes, and not a scan")
    if not (header := Header(table)):
        header = Header(table, ["number"] * _is_numbered(table) + ["x", "y", "z"])
    if header.named("lat(itude)?") and not header.named("x|e|east(ing)?"):
        raise InputError(f"{table.path} has degrees of latitude; project it to metres, such as UTM")
    columns = [column for name in _SURVEY_AXES if (column := header.named(name))]
    if len(columns) < 3 and not (columns := header.vector(POSITION)):
        raise header.refusal("position", "name three of them x, y and z")
    return header, columns


def _is_numbered(table: Table) -> bool:
    """Whether the first column is a surveyor's point number or name."""
    cells = table.texts(0)
    if table.width < 4:
        return False
    is_number: bool | np.bool_
    if all(is_count(cell) for cell in cells):
        is_number = len(cells) >= 4 and np.mean(np.diff(table.numbers([0]).ravel()) > 0) > 0.95
    else:
        is_number = all(re.match(r"(?i)(?!nan|inf)[a-z]", cell) for cell in cells)
    if is_number:
        log.warning(
            "%s: column 1 is a counter or a name, so the next three are taken as x, y and z; add "
            "a header if northing comes first",
            table.path,
        )
    return bool(is_number)
