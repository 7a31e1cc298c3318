"""Point clouds, meshes and mixtures, in double precision."""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.scans.gmm import read_gmm
from gmmloc_ros.io.scans.meshes import Mesh
from gmmloc_ros.io.scans.models import read_model, read_obj
from gmmloc_ros.io.scans.ply import read_ply
from gmmloc_ros.io.scans.point_text import read_xyz
from gmmloc_ros.io.scans.stations import read_e57, read_ptx
from gmmloc_ros.io.text.encodings import open_binary

__all__ = ["Scan", "load_scan", "read_gmm", "read_scan", "scan_format"]

log = logging.getLogger(__name__)

_MAGIC = {"PLY": rb"ply\s", "PCD": rb"# \.PCD", "LAS": b"LASF", "E57": b"ASTM-E57", "GLB": b"glTF"}
_SUFFIXES = {
    **{f".{name.lower()}": name for name in (*_MAGIC, "PTX", "OBJ", "STL")},
    ".laz": "LAS",
    **dict.fromkeys((".xyz", ".xyzn", ".xyzrgb", ".pts", ".asc", ".txt", ".csv", ".tsv"), "XYZ"),
}
_MAX_COORDINATE = 1e12
_SURVEY_M = 1e5
_HUGE_SITE_M = 1000.0
_SAMPLE = 100_000


@dataclass(frozen=True)
class Scan:
    """Finite `points` (N, 3) in metres, and the size of the mesh that they were spread over."""

    points: Array
    triangles: int
    area_m2: float


def scan_format(path: Path) -> str | None:
    """Such as PLY, LAS or XYZ, by the first bytes and else by the name."""
    with open_binary(path) as stream:
        start = stream.read(16)
    by_content = (name for name, pattern in _MAGIC.items() if re.match(pattern, start))
    return next(by_content, _SUFFIXES.get(path.suffix.lower()))


def read_scan(path: Path, settings: InputSettings = InputSettings()) -> Array:  # noqa: B008
    """The points (N, 3) of a cloud or on a mesh, in the file's frame unless `settings` say more."""
    return load_scan(Path(path), settings).points


def load_scan(path: Path, settings: InputSettings) -> Scan:
    form = scan_format(path)
    mesh = _read(path, form)
    if settings.scan_scale != 1:
        mesh = replace(mesh, vertices=mesh.vertices * settings.scan_scale)
    if settings.scan_up == "y":
        mesh = replace(mesh, vertices=mesh.vertices[:, [0, 2, 1]] * [1, -1, 1])
    elif form == "GLB" and "scan_up" not in settings.model_fields_set:
        log.warning(
            "%s is read as written, and glTF has y up; --set input.scan_up=y turns it so that z "
            "is up, as a map needs unless --poses are in the file's frame",
            path,
        )
    points = mesh.points()
    is_finite = ((points > -_MAX_COORDINATE) & (points < _MAX_COORDINATE)).all(axis=1)
    if not is_finite.any():
        raise InputError(f"{path} has no points")
    points = points if is_finite.all() else points[is_finite]
    _check_units(points[:: len(points) // _SAMPLE + 1], path)
    return Scan(points, len(mesh.triangles), float(mesh.areas().sum()))


def _read(path: Path, form: str | None) -> Mesh:
    match form:
        case "PLY":
            return read_ply(path)
        case "OBJ":
            return read_obj(path)
        case "GLB" | "STL":
            return read_model(path, form)
        case "XYZ":
            return Mesh(read_xyz(path))
        case "PTX":
            return Mesh(read_ptx(path))
        case "E57":
            return Mesh(read_e57(path))
        case "PCD":
            from gmmloc_ros.io.scans.pcd import read_pcd

            return Mesh(read_pcd(path))
        case "LAS":
            from gmmloc_ros.io.scans.las import read_las

            return Mesh(read_las(path))
    raise InputError(
        f"{path} is not a scan that can be read; export PLY, PCD, LAS, LAZ, E57, PTX, XYZ text, "
        "OBJ, GLB or STL"
    )


def _check_units(points: Array, path: Path) -> None:
    low, high = np.percentile(points, [1, 99], axis=0)
    extent = high - low
    farthest = np.abs([low, high]).max()
    is_needle = 0 < extent[:2].max() < min(0.02, extent[2] / 100)
    if is_needle and np.abs(low[:2]).max() <= 360 and len(points) >= 8:
        raise InputError(
            f"{path} spans {extent[0]:.2g} x {extent[1]:.2g} x {extent[2]:.2g}, so x and y seem to "
            "be degrees; project it to metres, such as UTM"
        )
    is_survey = farthest > _SURVEY_M and extent[2] < _HUGE_SITE_M
    if extent.max() > _HUGE_SITE_M and not is_survey:
        log.warning(
            "%s spans %.0f x %.0f x %.0f, which looks like millimetres; if so, give "
            "--set input.scan_scale=0.001",
            path,
            *extent,
        )
    elif is_survey and (points == points.astype(np.float32)).all() and (points % 1).any():
        log.warning(
            "%s holds survey coordinates in single precision, which rounds them to %.0f mm; "
            "export it in double precision or as LAS",
            path,
            1000 * np.spacing(np.float32(farthest)),
        )
