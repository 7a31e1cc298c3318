"""Localizing a recording, and scoring the result."""

import json
import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

from gmmloc_ros.api import AnyPath, optional_path
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import OutputError
from gmmloc_ros.evaluation.score import Score, score_run
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import Recording, StoredFrame, locates_imu
from gmmloc_ros.io.trajectories.files import poses_of, read_trajectory
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.messages import Estimate, Frame, ImuSample, State
from gmmloc_ros.pipeline import FrameResult, Pipeline
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.report import write_report
from gmmloc_ros.runs.files import SCORE, RunSummary, RunWriter, check_run_folder, read_run
from gmmloc_ros.runs.report_data import ReportRecorder
from gmmloc_ros.threads import limited_threads

_log = logging.getLogger(__name__)
Step = Callable[[Pipeline, Frame], FrameResult]


def localize(
    recording: AnyPath,
    map: AnyPath,
    out: AnyPath,
    *,
    calibration: AnyPath | None = None,
    settings: Settings | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> RunSummary:
    """Track a recording through a map, and write the run's files to the folder `out`."""
    paths = Path(recording), Path(map), Path(out), optional_path(calibration)
    return _run(Pipeline.process, *paths, settings or Settings(), force, progress)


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
    paths = Path(recording), Path(map), Path(out), optional_path(calibration)
    return _run(Pipeline.relocalize, *paths, settings or Settings(), force, progress)


def evaluate(run: AnyPath, truth: AnyPath) -> Score:
    """Score a run against the body's true poses, and add the errors to its report."""
    saved = read_run(Path(run))
    truth = poses_of(saved.summary.recording, Path(truth))
    result = score_run(saved, read_trajectory(Path(truth)))
    try:
        text = json.dumps({"truth": str(Path(truth).resolve()), **asdict(result)}, indent=1)
        (saved.folder / SCORE).write_text(text + "\n")
        write_report(saved.folder, Path(truth))
    except (OSError, OutputError) as error:
        _log.warning("the score was not saved: %s", error)
    return result


def play(
    recording: Recording, pipeline: Pipeline, step: Step, progress: Progress
) -> Iterator[tuple[StoredFrame, Frame | None, FrameResult]]:
    """Feed a recording to a pipeline. An image that cannot be decoded has no frame, and is lost."""
    done = 0
    for event in recording.events():
        if isinstance(event, ImuSample):
            pipeline.add_imu(event)
            continue
        if (frame := event.decode()) is None:
            yield event, None, FrameResult(Estimate.without_pose(event.stamp_ns, State.LOST), {})
        else:
            yield event, frame, step(pipeline, frame)
        done += 1
        progress("Localizing", done, recording.frame_count)


def _run(
    step: Step,
    recording: Path,
    map: Path,
    out: Path,
    calibration: Path | None,
    settings: Settings,
    force: bool,
    progress: Progress,
) -> RunSummary:
    check_run_folder(out, force)
    with limited_threads(settings.threads):
        loaded = load_map(map)
        source = open_recording(
            recording, calibration, settings.input, loaded.rig, settings.imu.enabled
        )
        pipeline, recorder = Pipeline(loaded, source.rig, settings), ReportRecorder(loaded)
        sources = {"recording": recording, "map": map, "calibration": calibration}
        pose_frame = "imu" if locates_imu(source) else "camera"
        with RunWriter(out, settings, force, pose_frame=pose_frame, **sources) as writer:
            try:
                pipeline.warm_up()
                for _, frame, result in play(source, pipeline, step, progress):
                    writer.add(result)
                    if frame is not None:
                        recorder.add(frame, result.estimate)
            finally:
                recorder.save(out)
        write_report(out)
    if not writer.summary.localized:
        _log.warning(
            f"no image was localized, so trajectory.tum is empty: {map} does not seem to show this "
            "place, or the calibration is wrong (`gmmloc check` tests it)"
        )
    return writer.summary
