"""Files that hold a camera matrix: ROS's `camera_info`, an echoed message, OpenCV's and KITTI's."""

import logging
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.calibrations.camera_info import CameraInfo, cameras_of
from gmmloc_ros.io.calibrations.cameras import camera_from_info
from gmmloc_ros.io.calibrations.fields import Fields
from gmmloc_ros.io.calibrations.imu_files import with_imu_beside
from gmmloc_ros.io.limits import MAX_YAML_BYTES
from gmmloc_ros.io.text.encodings import open_text, plain

log = logging.getLogger(__name__)

MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "k", "K")
_DISTORTION_KEYS = ("distortion_coefficients", "dist_coeffs", "dist_coeff", "distCoeffs", "d", "D")
_FISHEYE_KEYS = ("fisheye_model", "fisheye", "is_fisheye", "use_fisheye")
_SIZE_KEYS = ("image_size", "imageSize", "cameraResolution", "resolution")


def read_camera_file(fields: Fields, path: Path, right: Fields | None = None) -> Calibration:
    """One camera, or with `right` the pair that ROS's stereo calibrator writes."""
    infos = [_info(each) for each in (fields, right) if each]
    with fields.blamed():
        raw, rectified = cameras_of(infos)
    form = "ROS camera_info" if "distortion_model" in fields else "OpenCV"
    found = Calibration(Rig(raw), form, str(path), locates_imu=False, rectified=rectified)
    return with_imu_beside(found, path)


def read_kitti(path: Path, size: tuple[int, int], first: int = 0) -> Calibration:
    """The rectified cameras `first` and `first + 1`, at a size that it may not state."""
    with open_text(path) as stream:
        lines = plain(stream.read(MAX_YAML_BYTES)).splitlines()
    rows = (line.partition(":") for line in lines)
    fields = Fields(
        {key.strip(): re.split(r"[\s,]+", row.strip()) for key, _, row in rows}, str(path)
    )
    keys = [fields.first(f"P{index}", f"P_rect_0{index}") for index in (first, first + 1)]
    if keys[0] is None:
        raise InputError(f"{path} is not KITTI's calibration: it has no P{first}")
    if f"S_rect_0{first}" in fields:
        width, height = fields.numbers(f"S_rect_0{first}", 2)
        size = int(width), int(height)
    projections = [fields.numbers(key, 12).reshape(3, 4) for key in keys if key]
    with fields.blamed():
        if any(np.linalg.det(p[:, :3]) <= 0 for p in projections):
            raise InputError("a projection matrix is singular")
        centres = [-np.linalg.solve(p[:, :3], p[:, 3]) for p in projections]
        cameras = tuple(
            camera_from_info(*size, p[:, :3], (), "", make_pose(np.eye(3), centre - centres[0]))
            for p, centre in zip(projections, centres, strict=True)
        )
    return Calibration(Rig(cameras), "KITTI", str(path), locates_imu=False)


def _info(fields: Fields) -> CameraInfo:
    def matrix(count: int, *names: str) -> Array:
        name = fields.first(*names)
        return fields.numbers(name, count) if name else np.zeros(count)

    if size_key := fields.first(*_SIZE_KEYS):
        width, height = fields.numbers(size_key, 2)
    else:
        width = fields.number(fields.first("width") or "image_width")
        height = fields.number(fields.first("height") or "image_height")
    d = fields.numbers(fields.first(*_DISTORTION_KEYS) or _DISTORTION_KEYS[0])
    region = {
        key: fields.number(f"roi/{key}", 0) for key in ("x_offset", "y_offset", "width", "height")
    }
    return CameraInfo(
        width,
        height,
        _model(fields, d),
        k=matrix(9, *MATRIX_KEYS),
        d=d,
        r=matrix(9, "rectification_matrix", "r", "R"),
        p=matrix(12, "projection_matrix", "p", "P"),
        binning_x=fields.number("binning_x", 0),
        binning_y=fields.number("binning_y", 0),
        roi=SimpleNamespace(**region),
    )


def _model(fields: Fields, d: Array) -> str:
    flag = fields.first(*_FISHEYE_KEYS)
    if flag and fields.number(flag):
        return "equidistant"
    if "distortion_model" in fields:
        return fields.text("distortion_model")
    if "fisheye" in fields.text(fields.first("camera_model", "model") or "model", "").lower():
        return "equidistant"
    if len(d) == 4 and d.any() and not flag:
        log.warning(
            "%s names no model, and its four coefficients are taken as k1 k2 p1 p2; add "
            "'fisheye_model: 1' if OpenCV's fisheye module gave them",
            fields.where,
        )
    return "rational_polynomial" if d[5:].any() else "plumb_bob"
