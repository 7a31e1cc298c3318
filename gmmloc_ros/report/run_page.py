"""A run's report."""

from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.evaluation.score import Score, pair_with_truth, score_run
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.io.trajectories.files import read_trajectory
from gmmloc_ros.report.findings import findings
from gmmloc_ros.report.moments import worst_moments
from gmmloc_ros.report.page import Table, write_page
from gmmloc_ros.report.scene import SceneFrame
from gmmloc_ros.report.timeline import Timeline, cumulative_errors, series
from gmmloc_ros.runs.files import REPORT, Run, read_run
from gmmloc_ros.runs.report_data import read_report_data

_ACCURACY_ROWS = (
    ("Recall, %", "recall_percent", ".2f"),
    ("Wrong poses", "wrong", "d"),
    ("Mean error, cm", "mean_cm", ".2f"),
    ("Median error, cm", "median_cm", ".2f"),
    ("Largest error, cm", "max_cm", ".2f"),
    ("Mean error, degrees", "mean_degrees", ".3f"),
)


def write_report(folder: Path, truth: Path | None = None) -> Path:
    """Write `report.html` into a run's folder, from the files there and the truth, if any."""
    run = read_run(folder)
    data = _content(run, None if truth is None else read_trajectory(truth))
    if truth is not None:
        data["tables"][0].append(["Truth", str(truth)])
    return write_page(run.folder / REPORT, "run", data)


def _content(run: Run, truth: Trajectory | None) -> dict[str, Any]:
    pairs = None if truth is None else pair_with_truth(run.trajectory, truth, run.stamps_ns)
    timeline = Timeline.of(run, truth, pairs)
    saved = read_report_data(run.folder)
    landmarks, scan = (saved.landmarks, saved.scan) if saved else np.empty((2, 0, 3))
    up = saved.up if saved else np.array([0.0, 0.0, 1.0])
    shown = np.concatenate([landmarks, scan, timeline.positions, timeline.true_positions])
    frame = SceneFrame(shown, up)
    return {
        "title": f"Localization of {Path(run.summary.recording or 'a live flight').name}",
        "findings": findings(run, timeline, saved),
        "tables": [
            _run_table(run),
            *([] if truth is None else _score_tables(score_run(run, truth))),
        ],
        "radius": frame.radius_m,
        "landmarks": frame.points(landmarks),
        "scan": frame.points(scan),
        "changed": frame.points(saved.places[saved.changed > 0]) if saved else [],
        "series": series(run, timeline, frame),
        "cumulative": cumulative_errors(pairs) if pairs and len(pairs.rows) else None,
        "moments": worst_moments(run, timeline, saved),
    }


def _run_table(run: Run) -> Table:
    images = len(run.stamps_ns)
    summary = run.summary
    spent_ms = sum(np.nansum(times) for times in run.times_ms.values()) / max(images, 1)
    cut = "" if summary.complete else "; the run was cut short"
    sources = ("Recording", summary.recording), ("Map", summary.map)
    return [
        ["Localized", f"{len(run.trajectory)} of {images} images{cut}"],
        ["Stages", f"{spent_ms:.1f} ms of CPU per image"],
        *([name, path] for name, path in sources if path),
    ]


def _score_tables(score: Score) -> list[Table]:
    accuracy = [["", "unaligned", "SE(3)-aligned"]]
    for label, name, style in _ACCURACY_ROWS:
        values = [getattr(column, name) for column in (score.unaligned, score.se3_aligned)]
        if None not in values:
            accuracy.append([label, *(format(value, style) for value in values)])
    if score.covariance is None:
        return [accuracy]
    honesty = [
        ["Errors inside 3 sigma, %", f"{score.covariance.inside_3_sigma_percent:.1f}"],
        ["Median sigma over RMS error", f"{score.covariance.median_sigma_over_rms:.2f}"],
    ]
    return [accuracy, honesty]
