"""The drift of given poses, which shows where a flight comes back to a place."""

import logging

import numpy as np
from scipy import sparse

from gmmloc_ros.arrays import Array
from gmmloc_ros.mapping.adjustment import adjust_freely
from gmmloc_ros.mapping.landmarks import LandmarkTracks
from gmmloc_ros.mapping.views import ViewSet

_log = logging.getLogger(__name__)
_SHARED_LANDMARKS = 30
_NEAR = 0.5  # depths of the scene; keyframes this close are placed well by their images
_AWAY_AND_BACK = 1.5  # depths of the scene, flown between two passes
_LEAST_PAIRS = 10
_SIGNIFICANT = 3.0  # times the disagreement within a pass
_FROM_THE_START = np.sqrt(3)  # a random walk's RMS from its start, over that about its mean
_WARNING_M = 0.01


def measure_drift(views: ViewSet, map_from_body: Array, tracks: LandmarkTracks) -> float:
    """The sigma along each axis of the drift of poses (F, 4, 4), or 0 if no revisit shows any.

    Left free, the images move two passes by one place by different amounts. Their own slow drift
    moves both alike.
    """
    observations, positions = tracks.observations, map_from_body[:, :3, 3]
    points = tracks.landmarks.points
    ones = np.ones(len(observations.poses), bool)
    seen = sparse.csr_matrix((ones, (observations.poses, observations.points))).astype(np.int32)
    pairs = sparse.triu(seen @ seen.T, 1).tocoo()
    ranges = np.linalg.norm(points[observations.points] - positions[observations.poses], axis=1)
    distances = np.linalg.norm(positions[pairs.row] - positions[pairs.col], axis=1)
    depth_m = np.median(ranges)
    near = (pairs.data >= _SHARED_LANDMARKS) & (distances < _NEAR * depth_m)
    travelled = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
    flown = (travelled[pairs.col] - travelled[pairs.row]) / depth_m
    same_pass, revisits = near & (flown < _NEAR), near & (flown > _AWAY_AND_BACK)
    if min(same_pass.sum(), revisits.sum()) < _LEAST_PAIRS:
        return 0.0
    moves = adjust_freely(views, map_from_body, points, observations)[:, :3, 3] - positions
    variances = ((moves[pairs.row] - moves[pairs.col]) ** 2).mean(axis=1) / 2
    noise_m, drift_m = (np.sqrt(variances[chosen].mean()) for chosen in (same_pass, revisits))
    return float(_FROM_THE_START * drift_m) if drift_m > _SIGNIFICANT * noise_m else 0.0


def report_drift(sigma_m: float) -> None:
    if sigma_m > _WARNING_M:
        _log.warning(
            f"the given poses drift by about {100 * sigma_m:.0f} cm between visits to a place, and "
            "so does the map. A scan corrects that, and so does a build without poses"
        )
