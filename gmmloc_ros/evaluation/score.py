"""How far a trajectory lies from the truth, and whether its covariance says so."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.errors import InputError
from gmmloc_ros.geometry.poses import make_pose
from gmmloc_ros.geometry.trajectory import Trajectory
from gmmloc_ros.runs.files import Run

WRONG_M, WRONG_DEG = 0.3, 5.0
"""A pose this far from the truth is wrong. These define the metric, so they are not settings."""
_SAME_STAMP_NS = 2_000_000


@dataclass(frozen=True)
class Accuracy:
    """Errors include the wrong poses, and are None without any pose.

    Recall is the share of the images that have a pose which is not wrong.
    """

    recall_percent: float
    wrong: int
    mean_cm: float | None = None
    median_cm: float | None = None
    rms_cm: float | None = None
    max_cm: float | None = None
    mean_degrees: float | None = None


@dataclass(frozen=True)
class Honesty:
    """The unaligned position errors against their covariances.

    Sigma is the root of a covariance's trace, so it compares directly with the RMS error.
    """

    inside_3_sigma_percent: float
    median_sigma_cm: float
    median_sigma_over_rms: float


@dataclass(frozen=True)
class Score:
    """Of the `images` that truth covers. `se3_aligned` is after the best rigid fit of positions."""

    images: int
    unaligned: Accuracy
    se3_aligned: Accuracy
    covariance: Honesty | None


@dataclass(frozen=True)
class Pairs:
    """The posed ones of the `images` that truth covers: their `rows` (N,) of the trajectory,
    `stamps_ns` (N,), and `estimated` and `true` poses (N, 4, 4)."""

    images: int
    rows: Array
    stamps_ns: Array
    estimated: Array
    true: Array

    def errors(self, alignment: Pose | None = None) -> tuple[Array, Array]:
        """Position errors (N, 3) in metres and attitude errors (N,) in degrees."""
        estimated = self.estimated if alignment is None else alignment @ self.estimated
        chords = np.linalg.norm((estimated - self.true)[:, :3, :3], axis=(1, 2))
        angles = 2 * np.arcsin(np.minimum(chords / np.sqrt(8), 1))
        return (estimated - self.true)[:, :3, 3], np.degrees(angles)

    def alignment(self) -> Pose:
        """The rigid transform that brings the estimated positions closest to the true ones."""
        points, targets = self.estimated[:, :3, 3], self.true[:, :3, 3]
        centre, target_centre = points.mean(axis=0), targets.mean(axis=0)
        correlation = (targets - target_centre).T @ (points - centre) / len(points)
        # The small identity leaves out a rotation that the positions do not fix, as at rest.
        left, _, right = np.linalg.svd(correlation + 1e-10 * np.eye(3))
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        return make_pose(rotation, target_centre - rotation @ centre)


def score(
    trajectory: Trajectory,
    truth: Trajectory,
    image_stamps_ns: Array,
    position_covariances: Array | None = None,
) -> Score:
    """Score a run. `position_covariances` (N, 3, 3), in the map's axes, has one for each pose."""
    pairs = pair_with_truth(trajectory, truth, image_stamps_ns)
    if not len(pairs.rows):
        return Score(pairs.images, Accuracy(0.0, 0), Accuracy(0.0, 0), None)
    honesty = None
    if position_covariances is not None:
        honesty = _honesty(pairs.errors()[0], position_covariances[pairs.rows])
    alignment = pairs.alignment()
    return Score(pairs.images, _accuracy(pairs, None), _accuracy(pairs, alignment), honesty)


def score_run(run: Run, truth: Trajectory) -> Score:
    return score(run.trajectory, truth, run.stamps_ns, run.pose_covariances())


def pair_with_truth(trajectory: Trajectory, truth: Trajectory, image_stamps_ns: Array) -> Pairs:
    """Give each image its pose, if one is within 2 ms, and the truth interpolated at its stamp."""
    stamps = np.asarray(image_stamps_ns, np.int64)
    if len(truth):
        stamps = stamps[(stamps >= truth.stamps_ns[0]) & (stamps <= truth.stamps_ns[-1])]
    if not len(truth) or not len(stamps):
        raise InputError("the ground truth covers none of the images: is it this flight's?")
    images = len(stamps)
    known = trajectory.stamps_ns
    if len(known):
        midpoints = known[:-1] + np.diff(known) // 2
        rows = np.searchsorted(midpoints, stamps)
        posed = np.abs(known[rows] - stamps) < _SAME_STAMP_NS
        rows, stamps = rows[posed], stamps[posed]
    else:
        rows = stamps = np.empty(0, np.int64)
    true = np.array([truth.at(stamp, max_gap_s=np.inf) for stamp in stamps.tolist()])
    estimated = trajectory.map_from_body[rows]
    return Pairs(images, rows, stamps, estimated.reshape(-1, 4, 4), true.reshape(-1, 4, 4))


def _accuracy(pairs: Pairs, alignment: Pose | None) -> Accuracy:
    offsets, degrees = pairs.errors(alignment)
    cm = 100 * np.linalg.norm(offsets, axis=1)
    right = int(np.count_nonzero((cm < 100 * WRONG_M) & (degrees < WRONG_DEG)))
    return Accuracy(
        recall_percent=100 * right / pairs.images,
        wrong=len(cm) - right,
        mean_cm=float(cm.mean()),
        median_cm=float(np.median(cm)),
        rms_cm=float(np.sqrt(np.mean(cm**2))),
        max_cm=float(cm.max()),
        mean_degrees=float(degrees.mean()),
    )


def _honesty(offsets: Array, covariances: Array) -> Honesty:
    whitened = np.linalg.solve(covariances + 1e-18 * np.eye(3), offsets[..., None])[..., 0]
    inside = np.einsum("ni,ni->n", offsets, whitened) <= 9
    sigma = float(np.median(np.sqrt(np.trace(covariances, axis1=1, axis2=2))))
    rms = float(np.sqrt(np.mean(np.sum(offsets**2, axis=1))))
    return Honesty(100 * float(inside.mean()), 100 * sigma, sigma / max(rms, 1e-12))
