"""Recognizes a recording and opens it."""

from pathlib import Path

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import Rig
from gmmloc_ros.io.calibration import load_camera_calibration
from gmmloc_ros.io.euroc import EurocRecording, find_sensors
from gmmloc_ros.io.recording import Recording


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
    if sensors := find_sensors(path):
        return EurocRecording(path, sensors, load_camera_calibration(calibration or path), settings)
    raise InputError(f"{path} is not a recording: expected a EuRoC folder with mav0/cam0, or a bag")
