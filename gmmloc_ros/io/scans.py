"""Point clouds and mixtures, in metres and in double precision."""

from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.io.gmm import read_gmm
from gmmloc_ros.io.ply import read_ply

__all__ = ["read_gmm", "read_scan"]


def read_scan(path: Path) -> Array:
    """The finite points (N, 3) of a cloud."""
    points = read_ply(Path(path))
    return points[np.isfinite(points).all(axis=1)]
