"""Recognizes a recording and opens it."""

from pathlib import Path

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibrations.rigs import has_sensor_files, load_camera_calibration
from gmmloc_ros.io.recordings.euroc import EurocRecording, find_sensors
from gmmloc_ros.io.recordings.recording import Recording

_ROS2_FILES = ("*.db3", "*.mcap", "*.db3.zstd", "*.mcap.zstd")
_BAG_SUFFIXES = (".bag", ".active", ".db3", ".mcap")


def open_recording(
    path: Path,
    calibration: Path | None = None,
    settings: InputSettings = InputSettings(),  # noqa: B008
    fallback_rig: Rig | None = None,
) -> Recording:
    """Open a EuRoC folder or a bag. `fallback_rig` serves a bag that has no calibration at all."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    given = load_camera_calibration(calibration) if calibration else None
    if sensors := find_sensors(path):
        if given is None:
            given = load_camera_calibration(path)
        elif not given.locates_imu and has_sensor_files(sensors):
            own = load_camera_calibration(sensors).rig
            given = given.located(own.cameras[0].body_from_camera, own.body_from_base)
        return EurocRecording(path, sensors, given, settings)
    if is_bag(path):
        from gmmloc_ros.io.recordings.bags.recording import BagRecording

        return BagRecording(path, given, settings, fallback_rig)
    inside = sorted(entry.name for entry in path.glob("*") if is_recording(entry))
    hint = f"; name one of those in it: {', '.join(inside[:10])}" if inside else ""
    hint = "; unpack it first" if path.suffix in (".zip", ".tar", ".gz") else hint
    raise InputError(
        f"{path} is not a recording: expected a EuRoC folder with mav0/cam0/data.csv, a .bag, "
        f"or a rosbag2 folder, .db3 or .mcap{hint}"
    )


def is_recording(path: Path) -> bool:
    return find_sensors(path) is not None or is_bag(path)


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return any(any(path.glob(pattern)) for pattern in _ROS2_FILES)
    return path.suffix in _BAG_SUFFIXES
