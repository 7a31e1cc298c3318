"""`localize`, `relocalize` and `evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gmmloc_ros
from gmmloc_ros.cli.console import say, say_json, showing_progress
from gmmloc_ros.cli.options import (
    AsJson,
    Calibration,
    Config,
    Device,
    Force,
    Overrides,
    Recording,
    with_features,
)

Map = Annotated[Path, Option("--map", metavar="MAP", help="The map's folder.")]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the run's files.")]
_OPTIONAL_MAP_HELP = "The map's folder. Without one there is only odometry."
_START_HELP = "The IMU's rough pose in the map at the first image: 'x y z qx qy qz qw'."
_VARIANT_HELP = "A row of the paper's tables: V, V+P, V+I, V+I+P, V+I+L, hloc+T or ORB-Loc."
_POSE_FRAMES = {
    True: "the poses are the IMU's",
    False: "the poses are the camera's and not the IMU's, as nothing says where an IMU is",
}


def localize(
    recording: Recording,
    out: Out,
    map: Annotated[Path | None, Option("--map", metavar="MAP", help=_OPTIONAL_MAP_HELP)] = None,
    start: Annotated[str | None, Option(metavar="POSE", help=_START_HELP)] = None,
    calibration: Calibration = None,
    variant: Annotated[str, Option(metavar="NAME", help=_VARIANT_HELP)] = "V+I+L",
    device: Device = None,
    config: Config = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Track a recording through a map."""
    settings = gmmloc_ros.load_settings(config, with_features(overrides, device=device), variant)
    with showing_progress() as progress:
        summary = gmmloc_ros.localize(
            recording,
            map,
            out,
            start=start,
            calibration=calibration,
            settings=settings,
            force=force,
            progress=progress,
        )
    _say_summary(summary, out)


def relocalize(
    recording: Recording,
    map: Map,
    out: Out,
    calibration: Calibration = None,
    device: Device = None,
    config: Config = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Localize each image alone, with no prior."""
    settings = gmmloc_ros.load_settings(config, with_features(overrides, device=device))
    with showing_progress() as progress:
        summary = gmmloc_ros.relocalize(
            recording,
            map,
            out,
            calibration=calibration,
            settings=settings,
            force=force,
            progress=progress,
        )
    _say_summary(summary, out)


def evaluate(
    run: Annotated[Path, Argument(metavar="DIR", help="The folder of a run.")],
    truth: Annotated[
        Path, Option(metavar="FILE", help="True poses: a table, or a bag or its topic.")
    ],
    as_json: AsJson = False,
) -> None:
    """Score a run against ground truth."""
    score = gmmloc_ros.evaluate(run, truth)
    if as_json:
        say_json(score)
    else:
        say(f"Against {truth}, which covers {score.images} images:")
        say("\n".join(score_lines(score)))


def score_lines(score: "gmmloc_ros.Score") -> list[str]:
    lines = [f"Recall {score.unaligned.recall_percent:.2f}%, {score.unaligned.wrong} wrong poses"]
    for label, errors in (("unaligned", score.unaligned), ("SE(3)-aligned", score.se3_aligned)):
        if errors.mean_cm is not None:
            lines.append(
                f"Error, {label}: mean {errors.mean_cm:.2f} cm, median {errors.median_cm:.2f} cm, "
                f"max {errors.max_cm:.2f} cm; mean {errors.mean_degrees:.3f} degrees"
            )
    if (honesty := score.covariance) is not None:
        lines.append(
            f"Covariance: {honesty.inside_3_sigma_percent:.1f}% of the errors within 3 sigma, "
            f"median sigma {honesty.median_sigma_cm:.2f} cm"
        )
    return lines


def _say_summary(summary: "gmmloc_ros.RunSummary", out: Path) -> None:
    say(f"Localized {summary.localized} of {summary.images} images in {summary.wall_s:.1f} s")
    if summary.odometry:
        say(f"Odometry for {summary.odometry} images: {out / 'odometry.tum'}")
    if summary.calibration_changes:
        say(f"The calibration has changed, and is saved in {out / 'calibration.yaml'}:")
        say("\n".join(f"  {line}" for line in summary.calibration_changes))
    say(f"Frame:  {_POSE_FRAMES[summary.pose_frame == 'imu']}")
    say(f"Poses:  {out / 'trajectory.tum'}\nReport: {out / 'report.html'}")
