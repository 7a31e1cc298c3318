"""Recognizes what a path holds, and checks it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gmmloc_ros.checks import files
from gmmloc_ros.checks.calibration import check_calibration
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.recording import check_recording
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.calibrations.rigs import load_calibration
from gmmloc_ros.io.recordings.frames import ImageSizeError
from gmmloc_ros.io.recordings.layouts import find_layout
from gmmloc_ros.io.recordings.open import KITTI_FILES, is_recording, open_recording
from gmmloc_ros.io.scans.clouds import scan_format
from gmmloc_ros.io.trajectories.echoes import is_echo
from gmmloc_ros.io.trajectories.source import PoseSource
from gmmloc_ros.io.trajectories.tables import holds_poses
from gmmloc_ros.progress import Progress, silent

_MAX_WARNINGS = 20
_CALIBRATION_FILES = ("*.y*ml", "cam0/*.y*ml", "mav0/cam0/*.y*ml", "calibration.json")
_COLMAP_FILES = {
    f"{stem}.{suffix}"
    for stem in ("cameras", "images", "points3D", "rigs", "frames")
    for suffix in ("bin", "txt")
}


def check_path(
    path: Path,
    calibration: Path | None = None,
    settings: InputSettings = InputSettings(),  # noqa: B008
    progress: Progress = silent,
) -> Findings:
    """Check a recording, calibration, scan, mixture, trajectory or COLMAP model.

    What cannot be read at all raises an `InputError`. The readers' warnings become the findings'.
    """
    has_options = not path.exists() and PoseSource.of(path).path.exists()
    if not (path.exists() or has_options):
        raise InputError(f"{path} does not exist")
    with _collected_warnings() as warnings:
        if has_options:
            findings = files.check_trajectory(path)
        elif any((path / name).is_file() for name in ("cameras.bin", "cameras.txt")):
            findings = files.check_colmap(path)
        elif path.is_dir() and (path / "data.csv").is_file() and (path / "sensor.yaml").is_file():
            raise InputError(f"{path} is part of a recording; check {path.absolute().parent}")
        elif is_recording(path):
            findings = _check_recording(path, calibration, settings, progress)
        else:
            findings = _check_folder(path) if path.is_dir() else _check_file(path, settings)
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS:] = [f"and {len(warnings) - _MAX_WARNINGS} more warnings"]
    findings.warnings[:0] = warnings
    findings.facts = {"path": str(path), **findings.facts}
    return findings


def _check_recording(
    path: Path, calibration: Path | None, settings: InputSettings, progress: Progress
) -> Findings:
    try:
        return check_recording(open_recording(path, calibration, settings), progress)
    except ImageSizeError as error:
        findings = Findings("recording", summary=[f"Recording: {path}"])
        findings.add_problem("image_size", str(error))
        return findings


def _check_folder(folder: Path) -> Findings:
    if (folder / "trajectory.tum").is_file():
        return files.check_trajectory(folder / "trajectory.tum")
    if any(any(folder.glob(pattern)) for pattern in _CALIBRATION_FILES):
        return check_calibration(load_calibration(folder))
    return check_recording(open_recording(folder))  # refuses, and says what a recording is


def _check_file(path: Path, settings: InputSettings) -> Findings:
    suffix = path.suffix.lower()
    form = scan_format(path)
    if path.name in _COLMAP_FILES:
        return files.check_colmap(path.parent)
    if path.name in KITTI_FILES:
        raise InputError(f"{path} states no image size; check the KITTI folder that it belongs to")
    if suffix in (".yaml", ".yml", ".json", ".xml") and not is_echo(path):
        return check_calibration(load_calibration(path))
    if suffix == ".gmm":
        return files.check_mixture(path)
    if suffix in (".tum", ".ulg") or (form in ("XYZ", None) and _is_trajectory(path)):
        return files.check_trajectory(path)
    if form is None:
        raise InputError(f"{path} is not a recording, calibration, scan, trajectory or map")
    return files.check_scan(path, settings)


def _is_trajectory(path: Path) -> bool:
    """A table may hold poses or points. If it is one of a recording's own, say so."""
    folder = path.absolute().parent
    if path.name == "data.csv" and folder.name.startswith(("cam", "imu")):
        raise InputError(f"{path} is part of a recording; check {folder.parent}")
    layout = find_layout(folder)
    if layout is not None:
        indexes = [layout.index_of(camera) for camera in layout.cameras.values()]
        if path.absolute() in (layout.imu_file, *indexes):
            raise InputError(f"{path} is part of a recording; check {folder}")
    return holds_poses(path)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    logger = logging.getLogger("gmmloc_ros.io")
    collector = _Collector()
    logger.addHandler(collector)
    propagated = logger.propagate
    logger.propagate = False
    try:
        yield collector.messages
    finally:
        logger.propagate = propagated
        logger.removeHandler(collector)
