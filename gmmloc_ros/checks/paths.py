"""Recognizes what a path holds, and checks it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from gmmloc_ros.checks import files
from gmmloc_ros.checks.calibration import check_calibration
from gmmloc_ros.checks.findings import Findings
from gmmloc_ros.checks.recording import check_recording
from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.calibrations.rigs import load_calibration
from gmmloc_ros.io.recordings.frames import ImageSizeError
from gmmloc_ros.io.recordings.open import is_recording, open_recording
from gmmloc_ros.io.scans.clouds import scan_format
from gmmloc_ros.io.text.tables import table_blocks
from gmmloc_ros.io.trajectories.files import holds_poses
from gmmloc_ros.progress import Progress, silent

_MAX_WARNINGS = 20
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
    if not path.exists():
        raise InputError(f"{path} does not exist")
    with _collected_warnings() as warnings:
        if is_recording(path):
            findings = _check_recording(path, calibration, settings, progress)
        else:
            findings = _check_folder(path) if path.is_dir() else _check_file(path)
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
    if any((folder / name).is_file() for name in ("cameras.bin", "cameras.txt")):
        return files.check_colmap(folder)
    if (folder / "trajectory.tum").is_file():
        return files.check_trajectory(folder / "trajectory.tum")
    if (folder / "data.csv").is_file() and (folder / "sensor.yaml").is_file():
        raise InputError(f"{folder} is part of a recording; check {folder.absolute().parent}")
    if any(any(folder.glob(f"{where}*.y*ml")) for where in ("", "cam0/", "mav0/cam0/")):
        return check_calibration(load_calibration(folder))
    return check_recording(open_recording(folder))  # refuses, and says what a recording is


def _check_file(path: Path) -> Findings:
    suffix, form = path.suffix.lower(), scan_format(path)
    if path.name in _COLMAP_FILES:
        return files.check_colmap(path.parent)
    if suffix in (".yaml", ".yml", ".json"):
        return check_calibration(load_calibration(path))
    if suffix == ".gmm":
        return files.check_mixture(path)
    if suffix == ".tum" or (form in ("XYZ", None) and _is_trajectory(path)):
        return files.check_trajectory(path)
    if form is None:
        raise InputError(f"{path} is not a recording, calibration, scan, trajectory or map")
    return files.check_scan(path)


def _is_trajectory(path: Path) -> bool:
    """A table may hold poses or points. If it is one of a recording's own, say so."""
    if path.name == "data.csv" and path.absolute().parent.name.startswith(("cam", "imu")):
        raise InputError(f"{path} is part of a recording; check {path.absolute().parents[1]}")
    try:
        return any(map(holds_poses, islice(table_blocks(path, 8, "a pose"), 1)))
    except InputError:
        return False


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    logger, collector = logging.getLogger("gmmloc_ros.io"), _Collector()
    logger.addHandler(collector)
    propagated, logger.propagate = logger.propagate, False
    try:
        yield collector.messages
    finally:
        logger.propagate = propagated
        logger.removeHandler(collector)
