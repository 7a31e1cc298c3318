"""The first guess that places a visual structure in a scan."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gmmloc_ros.api import AnyPath
from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.encodings import plain, quoted
from gmmloc_ros.io.text.tables import read_table


def read_transform(source: AnyPath | ArrayLike) -> Array:
    """A (4, 4) matrix from an array, a file, or a text of its 16 numbers by rows."""
    if isinstance(source, str) and re.fullmatch(r"[-+\d.eE\s,;\[\]]+", plain(source)):
        source = [cell for cell in re.split(r"[\s,;\[\]]+", plain(source)) if cell]
    elif isinstance(source, str | os.PathLike):
        table = read_table(Path(source), 4, "a row of a 4x4 matrix")
        source = table.numbers(range(table.width)) if len(table) else []
    try:
        values = np.array(source, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the initial transform {quoted(source)} is not numbers") from error
    if values.size != 16 or not np.isfinite(values).all():
        found = np.isfinite(values).sum()
        raise InputError(f"the initial transform needs 16 numbers, a 4x4 matrix, and has {found}")
    if not np.allclose(values.ravel()[12:], [0, 0, 0, 1]):
        raise InputError("the initial transform's last row is not 0 0 0 1: is it given by columns?")
    return values.reshape(4, 4)
