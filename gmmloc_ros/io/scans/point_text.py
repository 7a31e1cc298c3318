"""Points as text: an XYZ table, or the body of an ASCII PLY or PCD file."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import check_point_count
from gmmloc_ros.io.text.encodings import plain
from gmmloc_ros.io.text.tables import table_blocks

log = logging.getLogger(__name__)

_AXES = ("x|e|east(ing)?", "y|n|north(ing)?", "z|h|height|elev(ation)?")


def read_xyz(path: Path) -> Array:
    """The columns named x, y and z, or else the first three."""
    blocks: list[Array] = []
    for table in table_blocks(path, 3, "x, y and z"):
        blocks.append(table.numbers(table.columns_named(*_AXES) or range(3)))
        check_point_count(sum(map(len, blocks)), path)
    if holes := sum(int((~np.isfinite(block)).any(axis=1).sum()) for block in blocks):
        log.warning("%s: left out %d rows that lack a finite x, y or z", path, holes)
    return np.concatenate([np.empty((0, 3)), *blocks])


def read_point_rows(
    lines: Iterable[str], count: int, columns: Sequence[int], path: Path, skip: int = 0
) -> Array:
    """So many rows of values between spaces, after `skip` other rows."""
    filled = (line for line in map(plain, lines) if line.strip())
    rows = (line.replace(",", ".") for line in islice(filled, skip, skip + count))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of no rows at all, which is refused below
            points = np.loadtxt(rows, usecols=columns, ndmin=2)
    except ValueError as error:
        raise InputError(f"{path} has a damaged or cut-off point: {error}") from error
    if len(points) < count:
        raise InputError(f"{path} is cut off: it has {len(points)} of {count} points")
    return points
