"""Localizing a recording, and scoring the result."""

import json
import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from gmmloc_ros.api import AnyPath, optional_path
from gmmloc_ros.arrays import Pose
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, OutputError
from gmmloc_ros.evaluation.score import Score, score_run
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame, locates_imu
from gmmloc_ros.io.trajectories.files import poses_of, read_trajectory
from gmmloc_ros.io.trajectories.pose_text import parse_pose
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import Estimate, Frame, ImuSample, Reason, State
from gmmloc_ros.pipeline import FrameResult, Pipeline
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.report import write_report
from gmmloc_ros.runs.files import SCORE, RunSummary, RunWriter, check_run_folder, read_run
from gmmloc_ros.runs.report_data import ReportRecorder
from gmmloc_ros.threads import limited_threads

_log = logging.getLogger(__name__)
_MOST_WAITING = 6  # frames, for an IMU that may have stopped
Step = Callable[[Pipeline, Frame], FrameResult]


class _Job(NamedTuple):
    recording: Path
    map: Path | None
    out: Path
    calibration: Path | None
    start: Pose | None = None


def localize(
    recording: AnyPath,
    map: AnyPath | None,
    out: AnyPath,
    *,
    start: str | None = None,
    calibration: AnyPath | None = None,
    settings: Settings | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> RunSummary:
    """Track a recording through a map, and write the run's files to the folder `out`.

    With no map there is only odometry. `start` is the body's rough pose in the map at the first
    image, as 'x y z qx qy qz qw'.
    """
    if start is not None and map is None:
        raise InputError("a start is a pose in a map, and no map is given")
    hint = None if start is None else parse_pose(start)
    job = _Job(Path(recording), optional_path(map), Path(out), optional_path(calibration), hint)
    return _run(Pipeline.process, job, settings or Settings(), force, progress)


def relocalize(
    recording: AnyPath,
    map: AnyPath,
    out: AnyPath,
    *,
    calibration: AnyPath | None = None,
    settings: Settings | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> RunSummary:
    """As `localize`, but each image alone, with no prior."""
    job = _Job(Path(recording), Path(map), Path(out), optional_path(calibration))
    return _run(Pipeline.relocalize, job, settings or Settings(), force, progress)


def evaluate(run: AnyPath, truth: AnyPath) -> Score:
    """Score a run against the body's true poses, and add the errors to its report."""
    saved = read_run(Path(run))
    truth = poses_of(saved.summary.recording, Path(truth))
    result = score_run(saved, read_trajectory(truth))
    try:
        text = json.dumps({"truth": str(truth.resolve()), **asdict(result)}, indent=1)
        (saved.folder / SCORE).write_text(text + "\n")
        write_report(saved.folder, truth)
    except (OSError, OutputError) as error:
        _log.warning("the score was not saved: %s", error)
    return result


def play(
    recording: Recording, pipeline: Pipeline, step: Step, progress: Progress
) -> Iterator[tuple[StoredFrame, Frame | None, FrameResult]]:
    """Feed a recording to a pipeline. An image that cannot be decoded has no frame, and is lost."""
    for done, event in enumerate(_after_their_imu(recording, pipeline), 1):
        if (frame := event.decode()) is None:
            unread = Estimate.without_pose(event.stamp_ns, State.LOST, Reason.UNREADABLE)
            yield event, None, FrameResult(unread, {})
        else:
            yield event, frame, step(pipeline, frame)
        progress("Localizing", done, recording.frame_count)


def _after_their_imu(recording: Recording, pipeline: Pipeline) -> Iterator[StoredFrame]:
    """Feed the IMU's samples, and give each frame once they pass it on the estimated clock."""
    waiting: deque[StoredFrame] = deque()
    newest_ns = None
    for event in recording.events():
        if isinstance(event, ImuSample):
            pipeline.add_imu(event)
            newest_ns = event.stamp_ns
        else:
            waiting.append(event)
        while waiting and (
            newest_ns is None
            or newest_ns >= waiting[0].stamp_ns + pipeline.tracker.imu_lead_ns
            or len(waiting) > _MOST_WAITING
        ):
            yield waiting.popleft()
    yield from waiting


def _run(step: Step, job: _Job, settings: Settings, force: bool, progress: Progress) -> RunSummary:
    check_run_folder(job.out, force)
    with limited_threads(settings.threads):
        loaded = None if job.map is None else load_map(job.map, lazily=True)
        mapping_rig = None if loaded is None else loaded.rig
        source = open_recording(
            job.recording, job.calibration, settings.input, mapping_rig, settings.imu.enabled
        )
        pipeline = Pipeline(loaded, source.rig, settings)
        recorder = ReportRecorder(loaded)
        if job.start is not None:
            pipeline.tracker.hint(job.start)
        sources = {"recording": job.recording, "map": job.map, "calibration": job.calibration}
        pose_frame = "imu" if locates_imu(source) else "camera"
        with RunWriter(job.out, settings, force, pose_frame=pose_frame, **sources) as writer:
            try:
                pipeline.warm_up()
                for _, frame, result in play(source, pipeline, step, progress):
                    writer.add(result)
                    if frame is not None:
                        recorder.add(frame, result.estimate)
            finally:
                recorder.save(job.out)
                writer.add_calibration(pipeline.tracker.refinement)
        write_report(job.out)
    _warn_if_empty(writer.summary, job.map)
    return writer.summary


def _warn_if_empty(summary: RunSummary, map: Path | None) -> None:
    if map is not None and not summary.localized:
        _log.warning(
            f"no image was localized, so trajectory.tum is empty: {map} does not seem to show this "
            "place, or the calibration is wrong (`gmmloc check` tests it)"
        )
    if map is None and not summary.odometry:
        _log.warning(
            "no image has odometry, so odometry.tum is empty: without a map it takes an IMU or a "
            "second camera (`gmmloc check` tests them)"
        )
