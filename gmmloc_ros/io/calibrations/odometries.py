"""The calibrations of VINS-Fusion, VINS-Mono, ORB-SLAM3 and Basalt."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert, make_pose
from gmmloc_ros.geometry.rig import ImuNoise, Rig
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.calibrations.camera_info import CameraInfo, cameras_of
from gmmloc_ros.io.calibrations.cameras import make_camera, unified_camera
from gmmloc_ros.io.calibrations.fields import Fields
from gmmloc_ros.io.calibrations.imu_files import read_noise, with_imu_beside
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.trajectories.rotations import poses_from

log = logging.getLogger(__name__)

# For each name of a lens: our model, and the keys of fx fy cx cy and of its coefficients.
# A key with a question mark is zero when it is missing.
_Lenses = dict[str, tuple[str, str]]
_CAMODOCAL: _Lenses = {
    "pinhole": ("radtan", "fx fy cx cy k1 k2 p1 p2"),
    "pinhole_full": ("rational", "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6"),
    "kannala_brandt": ("equidistant", "mu mv u0 v0 k2 k3 k4 k5"),
    "mei": ("mei", "gamma1 gamma2 u0 v0 k1 k2 p1 p2 xi"),
}
_ORB_SLAM: _Lenses = {
    "pinhole": ("radtan", "fx fy cx cy k1? k2? p1? p2? k3?"),
    "rectified": ("radtan", "fx fy cx cy"),
    "kannalabrandt8": ("equidistant", "fx fy cx cy k1 k2 k3 k4"),
}
_BASALT: _Lenses = {
    "pinhole": ("radtan", "fx fy cx cy"),
    "pinhole-radtan8": ("rational", "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("equidistant", "fx fy cx cy k1 k2 k3 k4"),
    "ds": ("double_sphere", "fx fy cx cy xi alpha"),
    "eucm": ("eucm", "fx fy cx cy alpha beta"),
    "ucm": ("eucm", "fx fy cx cy alpha"),
}
_CAMODOCAL_SECTIONS = ("projection_parameters/", "distortion_parameters/", "mirror_parameters/")


def read_vins(config: Fields, path: Path) -> Calibration:
    """VINS-Fusion's configuration and its camera files, VINS-Mono's, or a camera file alone."""
    if "cam0_calib" in config:
        is_stereo = "cam1_calib" in config and config.number("num_of_cam", 2) > 1
        indices = range(2 if is_stereo else 1)
        lenses = [Fields.read(path.parent / config.text(f"cam{i}_calib")) for i in indices]
        mounts = [config.pose(f"body_T_cam{index}") for index in indices]
        topics = tuple(config.text(f"image{index}_topic", "") for index in indices)
        locates_imu = config.number("imu", 1) != 0
    else:
        lenses = [config]
        topics = (config.text("image_topic", ""),)
        locates_imu = "extrinsicRotation" in config
        mounts = [_vins_mono_mount(config) if locates_imu else np.eye(4)]
    locates_imu = locates_imu and config.number("estimate_extrinsic", 0) != 2  # 2: not known
    if not locates_imu:
        mounts = [np.eye(4), *(invert(mounts[0]) @ mount for mount in mounts[1:])]
    is_rolling = bool(config.number("rolling_shutter", 0))
    readout_s = config.readout_s("rolling_shutter_tr")
    rig = Rig(
        tuple(map(_camodocal, lenses, mounts)),
        time_shift_ns=config.time_shift_ns("td"),
        readout_s=readout_s if is_rolling else 0.0,
    )
    imu_topic = config.text("imu_topic", "")
    found = with_imu_beside(
        Calibration(rig, "VINS", str(path), locates_imu, topics, imu_topic), path
    )
    if locates_imu and "acc_n" in config and found.rig.imu_noise == ImuNoise():
        log.warning(
            "%s: acc_n and gyr_n are weights per sample and not densities, so the default IMU "
            "noise is used; an imu.yaml as Kalibr's beside it gives another",
            path,
        )
    return found


def read_orb_slam(settings: Fields, path: Path) -> Calibration:
    """Version 1.0 of the settings, or the earlier ones with `Camera.fx`, `Tbc` and `Tlr`."""
    kind = settings.text("Camera.type", "PinHole")
    first = "Camera1." if "Camera1.fx" in settings else "Camera."
    size = np.array([settings.number("Camera.width"), settings.number("Camera.height")])
    cameras = [_camera(settings, _ORB_SLAM, kind, (first,), size, np.eye(4))]
    rectified: tuple[Camera, ...] = ()
    if "LEFT.K" in settings:  # `Camera.fx` is then of the images once they are rectified
        raw, rectified = cameras_of([_orb_slam_info(settings, side) for side in ("LEFT", "RIGHT")])
        cameras = list(raw)
    elif "Camera2.fx" in settings and (key := settings.first("Stereo.T_c1_c2", "Tlr")):
        cameras.append(_camera(settings, _ORB_SLAM, kind, ("Camera2.",), size, settings.pose(key)))
    elif baseline_m := _rectified_baseline_m(settings, cameras[0]):
        right = make_pose(np.eye(3), np.array([baseline_m, 0, 0]))
        cameras.append(replace(cameras[0], body_from_camera=right))
    rig = Rig(tuple(cameras), read_noise(settings))
    found = Calibration(rig, "ORB-SLAM3", str(path), locates_imu=False, rectified=rectified)
    if mount := settings.first("IMU.T_b_c1", "Tbc"):
        found = found.located(settings.pose(mount), np.eye(4))
    return with_imu_beside(found, path) if rig.imu_noise == ImuNoise() else found


def read_basalt(file: Fields, path: Path) -> Calibration:
    fields = file.section("value0")
    cameras: list[Camera] = []
    while f"intrinsics/{len(cameras)}" in fields or not cameras:
        index = len(cameras)
        lens = fields.section(f"intrinsics/{index}")
        place = fields.section(f"T_imu_cam/{index}")
        position = np.array([[place.number(f"p{axis}") for axis in "xyz"]])
        quaternion = np.array([[place.number(f"q{axis}") for axis in "xyzw"]])
        if abs(np.linalg.norm(quaternion) - 1) > 0.01:
            raise place.fault("the quaternion is not of length 1")
        size = fields.numbers(f"resolution/{index}", 2)
        (mount,) = poses_from(position, quaternion)
        cameras.append(
            _camera(lens, _BASALT, lens.text("camera_type"), ("intrinsics/",), size, mount)
        )
    shift_ns = fields.time_shift_ns("cam_time_offset_ns", unit_s=1e-9)
    return Calibration(Rig(tuple(cameras), read_noise(fields), shift_ns), "Basalt", str(path))


def _camera(
    fields: Fields, lenses: _Lenses, kind: str, prefixes: tuple[str, ...], size: Array, mount: Pose
) -> Camera:
    if kind.lower() not in lenses:
        raise fields.fault(f"camera model {quoted(kind)} is not supported; use {', '.join(lenses)}")
    model, keys = lenses[kind.lower()]
    values = []
    for key in keys.split():
        paths = [prefix + key.rstrip("?") for prefix in prefixes]
        values.append(fields.number(fields.first(*paths) or paths[0], 0.0 if "?" in key else None))
    intrinsics, coefficients = np.array(values[:4]), values[4:]
    with fields.blamed():
        if model == "mei":
            pinhole = make_camera("radtan", size, intrinsics, coefficients[:4], mount)
            return unified_camera(model, pinhole, coefficients[4:])
        if model in ("double_sphere", "eucm"):
            pinhole = make_camera("radtan", size, intrinsics, (), mount)
            return unified_camera(model, pinhole, [*coefficients, 1.0][:2])  # UCM's beta is 1
        if model == "radtan" and not any(coefficients[4:]):
            coefficients = coefficients[:4]
        return make_camera(model, size, intrinsics, coefficients, mount)


def _camodocal(lens: Fields, mount: Pose) -> Camera:
    size = np.array([lens.number("image_width"), lens.number("image_height")])
    return _camera(lens, _CAMODOCAL, lens.text("model_type"), _CAMODOCAL_SECTIONS, size, mount)


def _vins_mono_mount(config: Fields) -> Pose:
    rotation = config.numbers("extrinsicRotation", 9).reshape(3, 3)
    matrix = make_pose(rotation, config.numbers("extrinsicTranslation", 3))
    return Fields({"extrinsicRotation": matrix}, config.where).pose("extrinsicRotation")


def _orb_slam_info(settings: Fields, side: str) -> CameraInfo:
    k, r, p = (settings.numbers(f"{side}.{key}", n) for key, n in (("K", 9), ("R", 9), ("P", 12)))
    width, height = (settings.number(f"{side}.{key}") for key in ("width", "height"))
    return CameraInfo(width, height, "plumb_bob", k, settings.numbers(f"{side}.D"), r, p)


def _rectified_baseline_m(settings: Fields, camera: Camera) -> float:
    """An RGB-D camera's settings have a baseline too, but no second camera."""
    if settings.first("DepthMapFactor", "RGBD.DepthMapFactor"):
        return 0.0
    return settings.number("Stereo.b", settings.number("Camera.bf", 0) / camera.intrinsics[0])
