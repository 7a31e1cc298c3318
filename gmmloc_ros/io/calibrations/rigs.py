"""Recognizes a calibration, and reads it."""

import logging
from collections.abc import Callable
from dataclasses import astuple, replace
from pathlib import Path

from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations import kalibr, matrices, odometries
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.calibrations.fields import Fields
from gmmloc_ros.io.calibrations.imu_files import NOISE_NAMES, imu_section, read_noise
from gmmloc_ros.io.text.encodings import quoted

log = logging.getLogger(__name__)

_NAMES_IN_A_FOLDER = (
    "*camchain*imucam*.y*ml",
    "*imucam*chain*.y*ml",
    "*cam*chain*.y*ml",
    "dso/camchain.yaml",  # TUM-VI
    kalibr.KIMERA_LEFT,
    "calibration.json",
    "calibration.yaml",
)


def read_calibration(path: Path) -> Rig:
    """The rig of a calibration file, or of a folder that holds one or a EuRoC recording."""
    calibration = load_camera_calibration(path)
    if not calibration.locates_imu:
        log.warning("%s does not say where the IMU is: the body frame is the camera's", path)
    return calibration.rig


def load_camera_calibration(path: Path) -> Calibration:
    """As `load_calibration`, and refuses an IMU file."""
    calibration = load_calibration(path)
    if not calibration.rig.cameras:
        raise InputError(
            f"{path} describes only an IMU; give the camera's file, with this beside it"
        )
    return calibration


def load_calibration(path: Path) -> Calibration:
    path = Path(path)
    if path.is_dir():
        return _from_folder(path)
    fields = Fields.read(path)
    readers: dict[tuple[str, ...], Callable[[Fields, Path], Calibration]] = {
        ("cam0",): kalibr.read_camchain,
        matrices.MATRIX_KEYS: matrices.read_camera_file,
        ("intrinsics",): kalibr.read_sensor_file,
        ("cam0_calib", "model_type"): odometries.read_vins,
        ("Camera1.fx", "Camera.fx"): odometries.read_orb_slam,
        ("value0",): odometries.read_basalt,
        ("cameras",): _from_rig,
    }
    for keys, read in readers.items():
        if fields.first(*keys):
            return read(fields, path)
    if imu := imu_section(fields):
        rig = Rig((), read_noise(imu))
        return Calibration(rig, "IMU", str(path), imu_topic=imu.text("rostopic", ""))
    known = ", ".join(f"'{keys[0]}'" for keys in readers)
    raise InputError(f"{path} is not a calibration: it has none of the keys {known}")


def has_sensor_files(folder: Path) -> bool:
    """Whether this folder has EuRoC's calibration of a first camera."""
    return kalibr.sensor_file(folder, "cam0") is not None


def _from_folder(folder: Path) -> Calibration:
    root = folder / "mav0" if (folder / "mav0").is_dir() else folder
    if has_sensor_files(root):
        return kalibr.read_sensor_folder(root, folder)
    holder = folder.absolute().parent if folder.name == "mav0" else folder
    files = next(filter(None, (sorted(holder.glob(name)) for name in _NAMES_IN_A_FOLDER)), [])
    if len(files) == 1:
        return load_calibration(files[0])
    left, right = folder / "left.yaml", folder / "right.yaml"
    if not files and right.is_file() and "camera_matrix" in (fields := Fields.read(left)):
        return matrices.read_camera_file(fields, left, Fields.read(right))
    found = ", ".join(file.name for file in files) or "no cam0/sensor.yaml or camchain"
    raise InputError(f"{folder} has {found}; name the calibration file with --calib")


def _from_rig(fields: Fields, path: Path) -> Calibration:
    """What `Rig.to_dict` gives, as `gmmloc check --json` prints it."""
    try:
        rig = Rig.from_dict(fields.values)
        noise = Fields(dict(zip(NOISE_NAMES, astuple(rig.imu_noise), strict=True)), fields.where)
    except (InputError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise fields.fault(f"this is not a whole rig: {quoted(error)}") from error
    cameras = tuple(
        replace(camera, body_from_camera=fields.pose(f"cameras/{index}/body_from_camera"))
        for index, camera in enumerate(rig.cameras)
    )
    base = fields.pose("body_from_base")
    readout_s = fields.readout_s("readout_s")
    rig = Rig(cameras, read_noise(noise), rig.time_shift_ns, base, readout_s)
    return Calibration(rig, "rig", str(path), fields.values.get("locates_imu") is not False)
