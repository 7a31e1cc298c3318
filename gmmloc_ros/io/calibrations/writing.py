"""A rig as one YAML file, in the layout of Kalibr's camchain."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import yaml

from gmmloc_ros.errors import OutputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.imu_files import NOISE_NAMES


def write_calibration(path: Path, rig: Rig, comment: str = "", locates_imu: bool = True) -> None:
    """Write what `read_calibration` reads back as the same rig, with `comment` above it.

    Unless `locates_imu`, the rig's body is its first camera, and the file places no IMU.
    """
    chain: dict[str, Any] = {}
    for index, camera in enumerate(rig.cameras):
        entry = chain[f"cam{index}"] = _lens(camera)
        camera_from_body = invert(camera.body_from_camera)
        if locates_imu:
            entry["T_cam_imu"] = camera_from_body.tolist()
        if index:
            body_from_previous = rig.cameras[index - 1].body_from_camera
            entry["T_cn_cnm1"] = (camera_from_body @ body_from_previous).tolist()
        entry["timeshift_cam_imu"] = int(rig.time_shift_ns) / 1e9
        entry["readout_s"] = float(rig.readout_s)
    chain["imu0"] = dict(zip(NOISE_NAMES, map(float, astuple(rig.imu_noise)), strict=True))
    chain["T_imu_base"] = rig.body_from_base.tolist()
    heading = "".join(f"# {line}".rstrip() + "\n" for line in comment.splitlines())
    text = yaml.safe_dump(chain, sort_keys=False, default_flow_style=None, width=120)
    try:
        Path(path).write_text(heading + text, encoding="utf-8")
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error


def _lens(camera: Camera) -> dict[str, Any]:
    """Kalibr puts a unified model's shape before fx, fy, cx and cy."""
    coefficients = [float(value) for value in camera.distortion]
    projection, distortion_model = "pinhole", camera.model
    shape: list[float] = []
    if camera.model == "mei":
        projection, distortion_model = "omni", "radtan"
        shape = [coefficients.pop()]
    elif camera.model in ("double_sphere", "eucm"):
        projection = "eucm" if camera.model == "eucm" else "ds"
        distortion_model = "none"
        shape, coefficients = coefficients, []
    return {
        "camera_model": projection,
        "intrinsics": [*shape, *map(float, camera.intrinsics)],
        "distortion_model": distortion_model,
        "distortion_coeffs": coefficients,
        "resolution": [int(camera.width), int(camera.height)],
    }
