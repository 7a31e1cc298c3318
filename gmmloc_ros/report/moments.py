"""The images of a report: where there was no pose, and then where it was worst."""

import base64
import logging
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import StoredFrame
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.report.timeline import Timeline, frame_rows
from gmmloc_ros.runs.files import Run
from gmmloc_ros.runs.report_data import ReportData, draw_matches

_SHOWN = 6
_STRETCHES = 20

logger = logging.getLogger(__name__)


def worst_moments(run: Run, timeline: Timeline, saved: ReportData | None) -> list[dict[str, str]]:
    """Ranked by error where there is truth, and by sigma otherwise.

    The run kept images by their sigma. Those with the largest errors come from the recording, if
    that is still there.
    """
    has_truth = np.isfinite(timeline.errors_cm).any()
    badness = np.nan_to_num(timeline.errors_cm if has_truth else timeline.sigmas_cm)
    badness[np.isnan(timeline.positions[:, 0])] = np.inf
    jpegs = {}
    if saved is not None:
        rows = frame_rows(run, saved.stamps_ns).tolist()
        jpegs = {row: saved.jpeg(index) for index, row in enumerate(rows) if row >= 0}
    if has_truth:
        jpegs |= _from_recording(run, _worst(np.arange(len(badness)), badness))
    return [
        {"jpeg": base64.b64encode(jpegs[row]).decode(), "caption": _caption(run, timeline, row)}
        for row in _worst(np.array(sorted(jpegs), int), badness)
    ]


def _worst(rows: Array, badness: Array) -> list[int]:
    """The worst of these rows, far enough apart not to show one moment twice."""
    chosen: list[int] = []
    for row in rows[np.argsort(-badness[rows], kind="stable")].tolist():
        if all(abs(row - other) >= len(badness) / _STRETCHES for other in chosen):
            chosen.append(row)
        if len(chosen) == _SHOWN:
            break
    return chosen


def _from_recording(run: Run, rows: list[int]) -> dict[int, bytes]:
    path = run.summary.recording
    calibration = run.summary.calibration
    map = run.summary.map
    if path is None or not Path(path).exists():
        return {}
    wanted = {int(run.stamps_ns[row]): row for row in rows}
    jpegs = {}
    try:
        rig = load_map(Path(map)).rig if map and Path(map).is_dir() else None
        given = Path(calibration) if calibration else None
        recording = open_recording(Path(path), given, run.settings.input, rig, needs_imu=False)
        for event in recording.events():
            if isinstance(event, StoredFrame) and event.stamp_ns in wanted:
                row = wanted.pop(event.stamp_ns)
                if frame := event.decode():
                    jpegs[row] = draw_matches(frame.images[0], *run.pixels(row))
                if not wanted:
                    break
    except GmmlocError as error:
        logger.warning("the report shows only the images that the run kept: %s", error)
    return jpegs


def _caption(run: Run, timeline: Timeline, row: int) -> str:
    parts = [f"{timeline.seconds[row]:.2f} s", str(run.states[row])]
    for name, cm in (("error", timeline.errors_cm[row]), ("sigma", timeline.sigmas_cm[row])):
        if np.isfinite(cm):
            parts.append(f"{name} {cm:.2f} cm")
    parts.append(f"{run.prior_matches[row]} prior + {run.temporal_matches[row]} temporal")
    return ", ".join(parts)
