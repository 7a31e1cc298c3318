"""One camera, under the names that EuRoC, Kalibr and ROS give its model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.io.calibrations.fields import Fields
from gmmloc_ros.io.text.encodings import quoted

_MODELS = {
    **dict.fromkeys(("radtan", "radial_tangential", "plumb_bob", "brown_conrady"), "radtan"),
    **dict.fromkeys(("rational", "rational_polynomial"), "rational"),
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannala_brandt"), "equidistant"),
}
_UNIFIED = {
    **dict.fromkeys(("ds", "double_sphere"), "double_sphere"),
    **dict.fromkeys(("omni", "mei"), "mei"),
    "eucm": "eucm",
}


def camera_from_info(
    width: float,
    height: float,
    k: Sequence[float] | Array,
    d: Sequence[float] | Array,
    distortion_model: str,
    body_from_camera: Pose,
) -> Camera:
    """The camera of a `sensor_msgs/CameraInfo`, for its unrectified images."""
    matrix = np.array(k, float).ravel()
    if len(matrix) != 9 or not matrix.any():
        raise InputError("the camera is not calibrated: its camera matrix is empty")
    if abs(matrix[[1, 3, 6, 7]]).max() > 1e-6:
        raise InputError("a camera matrix with skew, or a transposed one, is not supported")
    return make_camera(distortion_model, (width, height), matrix[[0, 4, 2, 5]], d, body_from_camera)


def camera_from_fields(fields: Fields, body_from_camera: Pose) -> Camera:
    """The camera of a EuRoC `sensor.yaml`, or of one entry of a Kalibr camchain."""
    projection = fields.text("camera_model", "pinhole")
    unified = _UNIFIED.get(projection.lower())
    if projection.lower() != "pinhole" and not unified:
        raise fields.fault(
            f"camera model {quoted(projection)} is not supported; use pinhole, omni, ds or eucm"
        )
    model = fields.text("distortion_model", "none" if unified else None)
    name = "distortion_coeffs" if "distortion_coeffs" in fields else "distortion_coefficients"
    d = fields.numbers(name) if name in fields or model.lower() != "none" else np.empty(0)
    leading = {None: 0, "mei": 1}.get(unified, 2)
    size = fields.numbers("resolution", 2)
    intrinsics = fields.numbers("intrinsics", 4 + leading)
    with fields.blamed():
        shape, intrinsics = intrinsics[:leading], intrinsics[leading:]
        camera = make_camera(model, size, intrinsics, d, body_from_camera)
        return unified_camera(unified, camera, shape) if unified else camera


def unified_camera(model: str, pinhole: Camera, shape: Sequence[float] | Array) -> Camera:
    """A pinhole behind a sphere. `shape` is xi for MEI, xi and alpha, or alpha and beta."""
    distortion = tuple(map(float, shape))
    kept = 4 if model == "mei" and pinhole.model == "radtan" else 0
    if any(pinhole.distortion[kept:]) or pinhole.model == "equidistant":
        takes = "k1, k2, p1 and p2 alone" if model == "mei" else "no further distortion"
        raise InputError(f"a {model} lens takes {takes}")
    if model == "mei":
        distortion = (*pinhole.distortion[:4], *distortion)
    else:
        alpha = distortion[1] if model == "double_sphere" else distortion[0]
        if not 0 <= alpha <= 1:
            raise InputError(f"alpha of a {model} lens lies from 0 to 1, and is {alpha:g}")
    return replace(pinhole, model=model, distortion=distortion)


def _whole(size: Sequence[float] | Array) -> tuple[int, int]:
    if any(side != int(side) for side in size):
        raise InputError(f"image size {size[0]:g}x{size[1]:g} is not in whole pixels")
    return int(size[0]), int(size[1])


def make_camera(
    name: str,
    size: Sequence[float] | Array,
    intrinsics: Array,
    d: Sequence[float] | Array,
    pose: Pose,
) -> Camera:
    """A pinhole with the distortion of that name."""
    distortion = tuple(map(float, d))
    key = name.lower().replace("-", "_").replace(" ", "_")
    if key in ("", "none") and not any(distortion):
        key, distortion = "radtan", ()
    if key not in _MODELS:
        raise InputError(
            f"distortion model {quoted(name)} is not supported; use radtan (plumb_bob), "
            "rational_polynomial or equidistant"
        )
    model = _MODELS[key]
    most = {"radtan": 5, "rational": 8, "equidistant": 4}[model]
    if not any(distortion[most:]):  # drivers pad the list with zeros
        distortion = distortion[:most]
    if model != "equidistant" and not distortion:
        model, distortion = "radtan", (0.0,) * 4
    return Camera(model, *_whole(size), tuple(map(float, intrinsics)), distortion, pose)
