"""Recognizes a recording and opens it."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.rig import ImuNoise, Rig
from gmmloc_ros.io.calibrations.calibration import Calibration
from gmmloc_ros.io.calibrations.matrices import read_kitti
from gmmloc_ros.io.calibrations.rigs import has_sensor_files, load_camera_calibration
from gmmloc_ros.io.recordings.bags import is_bag
from gmmloc_ros.io.recordings.folders import FolderRecording
from gmmloc_ros.io.recordings.frames import first_shape
from gmmloc_ros.io.recordings.indexes import list_images
from gmmloc_ros.io.recordings.layouts import Layout, find_layout, find_truth
from gmmloc_ros.io.recordings.recording import Recording
from gmmloc_ros.io.recordings.video import VIDEO_SUFFIXES, list_frames

KITTI_FILES = ("calib.txt", "calib_cam_to_cam.txt")


def open_recording(
    path: Path,
    calibration: Path | None = None,
    settings: InputSettings = InputSettings(),  # noqa: B008
    fallback_rig: Rig | None = None,
    needs_imu: bool = True,
) -> Recording:
    """Open a folder, a bag or a video. `fallback_rig` serves a bag that has no calibration at all.

    Unless it `needs_imu`, a bag with several IMUs is not refused.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not is_bag(path) and (layout := find_layout(path)):
        return _open_folder(path, layout, calibration, settings)
    given = load_camera_calibration(calibration) if calibration else None
    if is_bag(path):
        from gmmloc_ros.io.recordings.bags.recording import BagRecording

        return BagRecording(path, given, settings, fallback_rig, needs_imu)
    if _is_video(path):
        if given is None:
            raise InputError(f"{path} is a video, which holds no calibration; give --calib")
        return FolderRecording(path, {0: partial(list_frames, path, settings)}, given, settings)
    inside = sorted(entry.name for entry in path.glob("*") if is_recording(entry))
    hint = f"; name one of those in it: {', '.join(inside[:10])}" if inside else ""
    hint = "; unpack it first" if path.suffix in (".zip", ".tar", ".gz", ".tgz") else hint
    raise InputError(
        f"{path} is not a recording: expected a folder of images, a EuRoC, Kalibr, TUM or KITTI "
        f"folder, a video, a .bag, or a rosbag2 folder, .db3 or .mcap{hint}"
    )


def is_recording(path: Path) -> bool:
    return is_bag(path) or _is_video(path) or find_layout(path) is not None


def _is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES and path.is_file()


def _open_folder(
    path: Path, layout: Layout, calibration: Path | None, settings: InputSettings
) -> FolderRecording:
    found = _folder_calibration(path, layout, calibration, settings)
    cameras = {
        i: partial(list_images, layout, each, settings) for i, each in layout.cameras.items()
    }
    recording = FolderRecording(path, cameras, found, settings, layout.imu_file)
    is_camera_frame = np.array_equal(found.rig.cameras[0].body_from_camera, np.eye(4))
    recording.truth_path = find_truth(layout.root)
    if recording.truth_path is None and is_camera_frame:
        recording.truth_path = layout.camera_truth
    return recording


def _folder_calibration(
    path: Path, layout: Layout, file: Path | None, settings: InputSettings
) -> Calibration:
    """The one that is given, with what it lacks from the folder's own; or else the folder's."""
    first = layout.cameras[min(layout.cameras)]
    if file is None and first.name.startswith("image_"):
        places = (
            folder / name for folder in (path, path.absolute().parent) for name in KITTI_FILES
        )
        file = next((place for place in places if place.is_file()), None)
    if file is None:
        return load_camera_calibration(path)
    if Path(file).name in KITTI_FILES:
        if (shape := first_shape(list_images(layout, first, settings))) is None:
            raise InputError(f"the images in {first} cannot be read")
        is_colour_pair = first.name.endswith(("2", "3"))
        return read_kitti(Path(file), (shape[1], shape[0]), first=2 if is_colour_pair else 0)
    given = load_camera_calibration(file)
    if given.locates_imu or not has_sensor_files(layout.root):
        return given
    own = load_camera_calibration(layout.root).rig
    given = given.located(own.cameras[0].body_from_camera, own.body_from_base)
    noise = own.imu_noise if given.rig.imu_noise == ImuNoise() else given.rig.imu_noise
    shift_ns = given.rig.time_shift_ns or own.time_shift_ns
    return replace(given, rig=replace(given.rig, imu_noise=noise, time_shift_ns=shift_ns))
