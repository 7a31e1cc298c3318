"""Kalibr's camchains, and the sensor files of EuRoC and Kimera, which name a lens alike."""

from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.calibrations.cameras import camera_from_fields
from gmmloc_ros.io.calibrations.fields import Fields
from gmmloc_ros.io.calibrations.imu_files import imu_section, read_noise, with_imu_beside

KIMERA_LEFT, _KIMERA_RIGHT = "LeftCameraParams.yaml", "RightCameraParams.yaml"


def read_camchain(chain: Fields, path: Path) -> Calibration:
    names = takewhile(chain.__contains__, (f"cam{index}" for index in count()))
    sections = [chain.section(name) for name in names]
    locates_imu = "T_imu_cam" in sections[0] or "T_cam_imu" in sections[0]
    cameras: list[Camera] = []
    for section in sections:
        pose = section.pose_either_way("T_imu_cam", "T_cam_imu") if locates_imu else None
        if pose is None and cameras:
            pose = cameras[-1].body_from_camera @ invert(section.pose("T_cn_cnm1"))
        cameras.append(camera_from_fields(section, np.eye(4) if pose is None else pose))
    rig = Rig(
        tuple(cameras),
        time_shift_ns=sections[0].time_shift_ns("timeshift_cam_imu"),
        body_from_base=_base(chain),
        readout_s=sections[0].readout_s("readout_s"),
    )
    topics = tuple(section.text("rostopic", "") for section in sections)
    calibration = Calibration(rig, "Kalibr", str(path), locates_imu, topics)
    if (imu := imu_section(chain)) is None:
        return with_imu_beside(calibration, path)
    rig = replace(rig, imu_noise=read_noise(imu))
    return replace(calibration, rig=rig, imu_topic=imu.text("rostopic", ""))


def read_sensor_file(sensor: Fields, path: Path) -> Calibration:
    """One camera's file, with the IMU's that belongs to it. Kimera's left brings its right."""
    root = path.absolute().parents[1 if path.name == "sensor.yaml" else 0]
    sensors = [sensor]
    if path.name == KIMERA_LEFT and (root / _KIMERA_RIGHT).is_file():
        sensors.append(Fields.read(root / _KIMERA_RIGHT))
    imu_file = _imu_file(root)
    calibration = _from_sensors(sensors, imu_file, path)
    return calibration if imu_file else with_imu_beside(calibration, path)


def read_sensor_folder(root: Path, source: Path) -> Calibration:
    files = takewhile(bool, (sensor_file(root, f"cam{index}") for index in count()))
    return _from_sensors([Fields.read(file) for file in files if file], _imu_file(root), source)


def sensor_file(root: Path, sensor: str) -> Path | None:
    files = root / sensor / "sensor.yaml", root / f"{sensor}.yaml"
    return next((file for file in files if file.is_file()), None)


def _imu_file(root: Path) -> Path | None:
    kimera = root / "ImuParams.yaml"
    return sensor_file(root, "imu0") or (kimera if kimera.is_file() else None)


def _from_sensors(sensors: list[Fields], imu_file: Path | None, source: Path) -> Calibration:
    """Their body frame need not be the IMU's, as ours is."""
    imu = Fields.read(imu_file) if imu_file else Fields({}, "")
    imu_from_body = invert(imu.pose("T_BS")) if "T_BS" in imu else np.eye(4)
    rig = Rig(
        tuple(camera_from_fields(each, imu_from_body @ each.pose("T_BS")) for each in sensors),
        read_noise(imu),
        sensors[0].time_shift_ns("timeshift_cam_imu") or imu.time_shift_ns("imu_time_shift"),
        _base(imu, *sensors),
        sensors[0].readout_s("readout_s"),
    )
    return Calibration(rig, "Kimera" if "camera_id" in sensors[0] else "EuRoC", str(source))


def _base(*candidates: Fields) -> Pose:
    poses = (fields.pose_either_way("T_imu_base", "T_base_imu") for fields in candidates)
    return next((pose for pose in poses if pose is not None), np.eye(4))
