"""Point clouds and mixtures, in double precision."""

import logging
import re
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.scans.gmm import read_gmm
from gmmloc_ros.io.scans.ply import read_ply
from gmmloc_ros.io.scans.point_text import read_xyz
from gmmloc_ros.io.text.encodings import open_binary

__all__ = ["read_gmm", "read_scan", "scan_format"]

log = logging.getLogger(__name__)

_SUFFIXES = {
    **{".ply": "PLY", ".pcd": "PCD", ".las": "LAS", ".laz": "LAS"},
    **dict.fromkeys((".xyz", ".xyzn", ".xyzrgb", ".pts", ".asc", ".txt", ".csv", ".tsv"), "XYZ"),
}
_MAX_COORDINATE = 1e12
_SURVEY_M = 1e5
_HUGE_SITE_M = 1000.0
_SAMPLE = 100_000


def scan_format(path: Path) -> str | None:
    """PLY, PCD, LAS or XYZ, by the first bytes and else by the name."""
    with open_binary(path) as stream:
        start = stream.read(16)
    for pattern, name in ((rb"ply\s", "PLY"), (rb"# \.PCD", "PCD"), (rb"LASF", "LAS")):
        if re.match(pattern, start):
            return name
    return _SUFFIXES.get(path.suffix.lower())


def read_scan(path: Path) -> Array:
    """The finite points (N, 3) of a cloud, as written: nothing is scaled or moved."""
    path = Path(path)
    points = _read(path)
    is_finite = (np.abs(points) < _MAX_COORDINATE).all(axis=1)
    if not is_finite.any():
        raise InputError(f"{path} has no points")
    points = points if is_finite.all() else points[is_finite]
    _warn_of_units(points[:: len(points) // _SAMPLE + 1], path)
    return points


def _read(path: Path) -> Array:
    match scan_format(path):
        case "PLY":
            return read_ply(path)
        case "XYZ":
            return read_xyz(path)
        case "PCD":
            from gmmloc_ros.io.scans.pcd import read_pcd

            return read_pcd(path)
        case "LAS":
            from gmmloc_ros.io.scans.las import read_las

            return read_las(path)
    raise InputError(
        f"{path} is not a scan that can be read; export PLY, PCD, LAS, LAZ or XYZ text"
    )


def _warn_of_units(points: Array, path: Path) -> None:
    low, high = np.percentile(points, [1, 99], axis=0)
    extent, farthest = high - low, np.abs([low, high]).max()
    is_survey = farthest > _SURVEY_M and extent[2] < _HUGE_SITE_M
    if extent.max() > _HUGE_SITE_M and not is_survey:
        log.warning(
            "%s spans %.0f x %.0f x %.0f, which looks like millimetres; a scan must be in metres",
            *(path, *extent),
        )
    elif is_survey and (points == points.astype(np.float32)).all() and (points % 1).any():
        log.warning(
            "%s holds survey coordinates in single precision, which rounds them to %.0f mm; "
            "export it in double precision or as LAS",
            *(path, 1000 * np.spacing(np.float32(farthest))),
        )
