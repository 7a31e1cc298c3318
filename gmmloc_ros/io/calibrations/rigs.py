"""Rigs from EuRoC, Kalibr and ROS `camera_info` files."""

import logging
from dataclasses import astuple, dataclass, replace
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import invert
from gmmloc_ros.geometry.rig import ImuNoise, Rig
from gmmloc_ros.io.calibrations.cameras import camera_from_fields, camera_from_info_file
from gmmloc_ros.io.calibrations.fields import Fields
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.yaml import read_yaml

log = logging.getLogger(__name__)

NOISE_NAMES = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)
_MAX_TIME_SHIFT_S = 10.0
_MAX_READOUT_S = 0.5


@dataclass(frozen=True)
class Calibration:
    """A rig, and what else its `source` says. An IMU file alone gives a rig with no cameras.

    Unless `locates_imu`, the body frame is the first camera's, and the IMU cannot be used.
    `topics` has each camera's topic, or an empty text.
    """

    rig: Rig
    form: str
    source: str
    locates_imu: bool = True
    topics: tuple[str, ...] = ()
    imu_topic: str = ""

    def located(self, imu_from_first: Pose, imu_from_base: Pose) -> "Calibration":
        """One that lacked the IMU, once something else says where its first camera is."""
        cameras = tuple(
            replace(camera, body_from_camera=imu_from_first @ camera.body_from_camera)
            for camera in self.rig.cameras
        )
        rig = replace(self.rig, cameras=cameras, body_from_base=imu_from_base)
        return replace(self, rig=rig, locates_imu=True)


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
    fields = _read(path)
    if "cam0" in fields:
        return _from_kalibr(fields, path)
    if "camera_matrix" in fields:
        rig = Rig((camera_from_info_file(fields),))
        return Calibration(rig, "ROS camera_info", str(path), locates_imu=False)
    if "intrinsics" in fields:
        root = path.absolute().parents[1 if path.name == "sensor.yaml" else 0]
        imu = _sensor_file(root, "imu0")
        return _from_euroc([fields], imu, path)
    if "cameras" in fields:
        return _from_rig(fields)
    if imu_fields := _imu_section(fields):
        rig = Rig((), _noise(imu_fields))
        return Calibration(rig, "IMU", str(path), imu_topic=imu_fields.text("rostopic", ""))
    raise InputError(
        f"{path} is not a calibration: expected Kalibr's 'cam0', EuRoC's 'intrinsics' or ROS's "
        "'camera_matrix'"
    )


def has_sensor_files(folder: Path) -> bool:
    """Whether this folder has EuRoC's calibration of a first camera."""
    return _sensor_file(folder, "cam0") is not None


def _read(path: Path) -> Fields:
    return Fields.of(read_yaml(path), str(path))


def _sensor_file(root: Path, sensor: str) -> Path | None:
    files = root / sensor / "sensor.yaml", root / f"{sensor}.yaml"
    return next((file for file in files if file.is_file()), None)


def _from_folder(folder: Path) -> Calibration:
    root = folder / "mav0" if (folder / "mav0").is_dir() else folder
    files = list(takewhile(bool, (_sensor_file(root, f"cam{index}") for index in count())))
    if files:
        cameras = [_read(file) for file in files if file]
        return _from_euroc(cameras, _sensor_file(root, "imu0"), folder)
    chains = sorted(folder.glob("*cam*chain*.y*ml"))
    chains = [chain for chain in chains if "imucam" in chain.name] or chains
    if len(chains) != 1:
        found = ", ".join(chain.name for chain in chains) or "no cam0/sensor.yaml or camchain"
        raise InputError(f"{folder} has {found}; name the calibration file with --calib")
    return load_calibration(chains[0])


def _from_euroc(sensors: list[Fields], imu_file: Path | None, source: Path) -> Calibration:
    """EuRoC's body frame need not be the IMU's, as ours is."""
    imu = _read(imu_file) if imu_file else Fields({}, "")
    imu_from_body = invert(imu.pose("T_BS")) if "T_BS" in imu else np.eye(4)
    cameras = [camera_from_fields(each, imu_from_body @ each.pose("T_BS")) for each in sensors]
    rig = Rig(tuple(cameras), _noise(imu), _time_shift_ns(sensors[0]), _base(imu, *sensors))
    rig = replace(rig, readout_s=_readout_s(sensors[0]))
    return Calibration(rig, "EuRoC", str(source))


def _from_kalibr(chain: Fields, path: Path) -> Calibration:
    names = takewhile(chain.__contains__, (f"cam{index}" for index in count()))
    sections = [chain.section(name) for name in names]
    locates_imu = "T_imu_cam" in sections[0] or "T_cam_imu" in sections[0]
    cameras: list[Camera] = []
    for section in sections:
        pose = section.pose_either_way("T_imu_cam", "T_cam_imu") if locates_imu else None
        if pose is None and cameras:
            pose = cameras[-1].body_from_camera @ invert(section.pose("T_cn_cnm1"))
        cameras.append(camera_from_fields(section, np.eye(4) if pose is None else pose))
    topics = tuple(section.text("rostopic", "") for section in sections)
    rig = Rig(tuple(cameras), ImuNoise(), _time_shift_ns(sections[0]), _base(chain))
    rig = replace(rig, readout_s=_readout_s(sections[0]))
    calibration = Calibration(rig, "Kalibr", str(path), locates_imu, topics)
    imu = _imu_section(chain) or _imu_beside(path)
    if imu is None:
        return calibration
    rig = replace(rig, imu_noise=_noise(imu))
    source = str(path) if imu.where.startswith(str(path)) else f"{path} and {imu.where}"
    return replace(calibration, rig=rig, source=source, imu_topic=imu.text("rostopic", ""))


def _from_rig(fields: Fields) -> Calibration:
    """What `Rig.to_dict` gives, as `gmmloc check --json` prints it."""
    try:
        rig = Rig.from_dict(fields.values)
        noise = Fields(dict(zip(NOISE_NAMES, astuple(rig.imu_noise), strict=True)), fields.where)
    except (InputError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise fields.fault(f"this is not a whole rig: {quoted(error)}") from error
    poses = (
        Fields(each, fields.where).pose("body_from_camera") for each in fields.values["cameras"]
    )
    cameras = tuple(replace(camera, body_from_camera=next(poses)) for camera in rig.cameras)
    rig = Rig(cameras, _noise(noise), rig.time_shift_ns, fields.pose("body_from_base"))
    rig = replace(rig, readout_s=_readout_s(fields))
    return Calibration(rig, "rig", fields.where, fields.values.get("locates_imu") is not False)


def _imu_section(fields: Fields) -> Fields | None:
    section = fields.section("imu0") if "imu0" in fields else fields
    return section if any(name in section for name in NOISE_NAMES) else None


def _imu_beside(chain: Path) -> Fields | None:
    """The IMU file in a camchain's folder: its namesake, or any if they all say the same."""
    files = [file for file in sorted(chain.parent.glob("*imu*.y*ml")) if "imucam" not in file.name]
    namesake = chain.name.replace("camchain-imucam", "imu").replace("imucam", "imu")
    files = [file for file in files if file != chain and not file.name.startswith(".")]
    files = [file for file in files if file.name == namesake] or files
    found = [imu for file in files if (imu := _imu_section(_read(file)))]
    if len({_noise(imu) for imu in found}) > 1:
        names = ", ".join(file.name for file in files)
        raise InputError(f"the IMU files beside {chain} differ ({names}); keep one of them")
    return found[0] if found else None


def _noise(imu: Fields) -> ImuNoise:
    if not any(name in imu for name in NOISE_NAMES):
        return ImuNoise()
    for name in NOISE_NAMES:
        if imu.number(name) <= 0:
            raise imu.fault(f"'{name}' must be above 0")
    return ImuNoise(*map(imu.number, NOISE_NAMES))


def _time_shift_ns(camera: Fields) -> int:
    shift_s = camera.number("timeshift_cam_imu") if "timeshift_cam_imu" in camera else 0.0
    if abs(shift_s) > _MAX_TIME_SHIFT_S:
        raise camera.fault(f"'timeshift_cam_imu' is {shift_s:g}; it must be in seconds")
    return round(shift_s * 1e9)


def _readout_s(camera: Fields) -> float:
    readout_s = camera.number("readout_s") if "readout_s" in camera else 0.0
    if abs(readout_s) > _MAX_READOUT_S:
        raise camera.fault(f"'readout_s' is {readout_s:g}; it must be in seconds")
    return readout_s


def _base(*candidates: Fields) -> Pose:
    poses = (fields.pose_either_way("T_imu_base", "T_base_imu") for fields in candidates)
    return next((pose for pose in poses if pose is not None), np.eye(4))
