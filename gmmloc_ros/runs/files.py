"""The files of one run. They are written image by image, so a run that is cut short keeps them."""

import csv
import json
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import yaml

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, OutputError
from gmmloc_ros.estimation.calibration import Refinement
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import read_trajectory, tum_line
from gmmloc_ros.messages import Smoothed, State
from gmmloc_ros.pipeline import STAGES, FrameResult
from gmmloc_ros.runs.calibration import save_calibration
from gmmloc_ros.runs.frames_csv import HEADER_LINE, frame_line, read_frames
from gmmloc_ros.runs.report_data import REPORT_DATA

TRAJECTORY = "trajectory.tum"
FRAMES = "frames.csv"
MATCHES = "matches.f32"
SUMMARY = "summary.json"
SETTINGS = "settings.yaml"
REPORT = "report.html"
SCORE = "score.json"
ODOMETRY = "odometry.tum"
SMOOTHED = "smoothed.tum"
CALIBRATION = "calibration.yaml"
_STREAMED = (TRAJECTORY, ODOMETRY, SMOOTHED, MATCHES, FRAMES)
_FILES = (*_STREAMED, CALIBRATION, REPORT_DATA, SUMMARY, SETTINGS, REPORT, SCORE)


@dataclass(frozen=True)
class RunSummary:
    """`complete` is false for a run that was cut short. Paths are absolute, or None if unknown.

    `stage_ms` is each stage's CPU time per image, averaged over all images. `pose_frame` is whose
    poses these are: `imu`, or `camera` where nothing says where an IMU is. `odometry` counts the
    images that have it, and `calibration_changes` says what self-calibration changed.
    """

    complete: bool
    recording: str | None
    map: str | None
    calibration: str | None
    images: int
    localized: int
    states: dict[str, int]
    stage_ms: dict[str, float]
    wall_s: float
    pose_frame: str | None = None
    odometry: int = 0
    calibration_changes: list[str] = field(default_factory=list)


def check_run_folder(folder: Path, force: bool) -> None:
    """Raise OutputError if writing a run there would replace anything, unless `force` is set."""
    if folder.exists() and not folder.is_dir():
        raise OutputError(f"{folder} exists and is not a folder")
    for name in _FILES:
        if not force and (folder / name).exists():
            raise OutputError(f"{folder / name} exists; use --force to replace the run")


class RunWriter:
    """A context manager. The paths say what was run, so that the report can show it."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        force: bool = False,
        *,
        recording: Path | None = None,
        map: Path | None = None,
        calibration: Path | None = None,
        pose_frame: str | None = None,
    ) -> None:
        self._pose_frame = pose_frame
        self._folder = Path(folder)
        self._settings = settings
        check_run_folder(self._folder, force)
        self._sources = [
            str(Path(p).resolve()) if p else None for p in (recording, map, calibration)
        ]
        self._states: Counter[State] = Counter()
        self._localized = self._with_odometry = 0
        self._changes: list[str] = []
        self._window: dict[int, Pose] = {}
        self._total_ms = dict.fromkeys(STAGES, 0.0)
        self._started = time.monotonic()

    def __enter__(self) -> "RunWriter":
        with self._writing(), ExitStack() as files:
            self._folder.mkdir(parents=True, exist_ok=True)
            for name in _FILES:
                (self._folder / name).unlink(missing_ok=True)
            self._streams = {
                name: files.enter_context((self._folder / name).open("xb")) for name in _STREAMED
            }
            self._write(FRAMES, HEADER_LINE.encode())
            used = yaml.safe_dump(self._settings.model_dump(mode="json"), sort_keys=False)
            (self._folder / SETTINGS).write_text(used)
            self._write_summary(complete=False)
            self._files = files.pop_all()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._writing():
            with self._files:
                self._write_smoothed(list(self._window))
            self._write_summary(complete=error is None)

    def add(self, result: FrameResult) -> None:
        estimate = result.estimate
        motion = result.estimate.motion
        pixels = np.concatenate([estimate.prior_pixels, estimate.temporal_pixels], dtype="<f4")
        with self._writing():
            if motion is not None:
                self._write_pose(TRAJECTORY, estimate.stamp_ns, motion.map_from_body)
            if estimate.odometry is not None:
                self._write_pose(ODOMETRY, estimate.stamp_ns, estimate.odometry.odom_from_body)
            self._write(MATCHES, pixels.tobytes())
            self._write(FRAMES, frame_line(result).encode())
        if result.smoothed is not None:
            self.add_smoothed(result.smoothed)
        self._with_odometry += estimate.odometry is not None
        self._states[estimate.state] += 1
        self._localized += motion is not None
        for stage, spent_ms in result.times_ms.items():
            self._total_ms[stage] += spent_ms

    def add_smoothed(self, smoothed: Smoothed) -> None:
        """A keyframe's pose is written when it has left the window."""
        window = dict(zip(smoothed.stamps_ns.tolist(), smoothed.poses, strict=True))
        with self._writing():
            self._write_smoothed([stamp_ns for stamp_ns in self._window if stamp_ns not in window])
        self._window = window

    def add_calibration(self, found: Refinement) -> None:
        with self._writing():
            locates_imu = self._pose_frame != "camera"
            self._changes = save_calibration(self._folder / CALIBRATION, found, locates_imu)

    def _write_smoothed(self, stamps_ns: list[int]) -> None:
        for stamp_ns in stamps_ns:
            self._write_pose(SMOOTHED, stamp_ns, self._window[stamp_ns])

    def _write_pose(self, name: str, stamp_ns: int, pose: Pose) -> None:
        self._write(name, tum_line(stamp_ns, pose).encode() + b"\n")

    def _write(self, name: str, data: bytes) -> None:
        self._streams[name].write(data)
        self._streams[name].flush()

    def _write_summary(self, complete: bool) -> None:
        images = self._states.total()
        recording, map, calibration = self._sources
        self.summary = RunSummary(
            complete=complete,
            recording=recording,
            map=map,
            calibration=calibration,
            images=images,
            localized=self._localized,
            states={state.value: self._states[state] for state in State},
            stage_ms={stage: round(ms / max(images, 1), 3) for stage, ms in self._total_ms.items()},
            wall_s=round(time.monotonic() - self._started, 3),
            pose_frame=self._pose_frame,
            odometry=self._with_odometry,
            calibration_changes=self._changes,
        )
        partial = self._folder / f".{SUMMARY}"
        partial.write_text(json.dumps(asdict(self.summary), indent=1) + "\n")
        partial.replace(self._folder / SUMMARY)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(f"cannot write to {self._folder}: {error.strerror}") from error


@dataclass(frozen=True, eq=False)
class Run:
    """A run read back. The arrays have a row for each of its N images, and NaN for no value.

    `covariances` (N, 6, 6) are position first, about the map's axes. `trajectory` holds only the
    localized images.
    """

    folder: Path
    summary: RunSummary
    trajectory: Trajectory
    stamps_ns: Array
    states: Array
    inertial: Array
    prior_matches: Array
    temporal_matches: Array
    times_ms: dict[str, Array]
    covariances: Array

    @cached_property
    def settings(self) -> Settings:
        from gmmloc_ros.io.settings import load_settings

        return load_settings(self.folder / SETTINGS)

    def pose_covariances(self) -> Array | None:
        """The position covariance (M, 3, 3) of each pose of the trajectory, if all have one."""
        posed = np.flatnonzero(np.isfinite(self.covariances[:, 0, 0]))
        # In reverse, so that the first row of a repeated stamp wins.
        rows = dict(zip(self.stamps_ns[posed][::-1].tolist(), posed[::-1], strict=True))
        wanted = self.trajectory.stamps_ns.tolist()
        if not rows.keys() >= set(wanted):
            return None
        return self.covariances[[rows[stamp_ns] for stamp_ns in wanted], :3, :3]

    def pixels(self, row: int) -> tuple[Array, Array]:
        """Where one image's prior and temporal landmarks were matched, each (M, 2)."""
        counts = self.prior_matches + self.temporal_matches
        start = int(counts[:row].sum())
        path = self.folder / MATCHES
        values = np.empty(0, "<f4")
        if path.is_file():
            values = np.fromfile(path, "<f4", 2 * int(counts[row]), offset=8 * start)
        pixels = values[: len(values) // 2 * 2].reshape(-1, 2)
        return pixels[: self.prior_matches[row]], pixels[self.prior_matches[row] :]


def read_run(folder: Path) -> Run:
    folder = Path(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file; give the run's folder")
    for name in (TRAJECTORY, FRAMES, SUMMARY):
        if not (folder / name).is_file():
            raise InputError(f"{folder} is not the output of a run: it has no {name}")
    trajectory = read_trajectory(folder / TRAJECTORY)
    try:
        summary = RunSummary(**json.loads((folder / SUMMARY).read_bytes()))
    except (RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{folder / SUMMARY} is not as a run wrote it: {error}") from error
    try:
        return Run(folder, summary, trajectory, **read_frames(folder / FRAMES))
    except (OverflowError, ValueError, csv.Error) as error:
        raise InputError(f"{folder / FRAMES} is not as a run wrote it: {error}") from error
