"""The drift of given poses, which shows where a flight comes back to a place."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from gmmloc_ros.arrays import Array
from gmmloc_ros.mapping.landmarks.tracks import Place
from gmmloc_ros.mapping.poses.adjustment import adjust_freely
from gmmloc_ros.mapping.views import ViewSet
from gmmloc_ros.mapping.work.workshop import Workshop

_log = logging.getLogger(__name__)
_SHARED_LANDMARKS = 30
_NEAR = 0.5  # depths of the scene; keyframes this close are placed well by their images
_AWAY_AND_BACK = 1.5  # depths of the scene, flown between two passes
_LEAST_PAIRS = 10
_SIGNIFICANT = 3.0  # times the disagreement within a pass
_FROM_THE_START = np.sqrt(3)  # a random walk's RMS from its start, over that about its mean
_WARNING_M = 0.01


def measure_drift(
    views: ViewSet, map_from_body: Array, places: Sequence[Place], work: Workshop
) -> float:
    """The sigma along each axis of the drift of poses (F, 4, 4), or 0 if no revisit shows any.

    Left free, the images move two passes by one place by different amounts. Their own slow drift
    moves both alike.
    """
    positions = map_from_body[:, :3, 3]
    pairs, depth_m = _sharing_frames(positions, places)
    distances = np.linalg.norm(positions[pairs.row] - positions[pairs.col], axis=1)
    near = (pairs.data >= _SHARED_LANDMARKS) & (distances < _NEAR * depth_m)
    travelled = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
    flown = (travelled[pairs.col] - travelled[pairs.row]) / depth_m
    same_pass, revisits = near & (flown < _NEAR), near & (flown > _AWAY_AND_BACK)
    if min(same_pass.sum(), revisits.sum()) < _LEAST_PAIRS:
        return 0.0
    moves = adjust_freely(views, map_from_body, places, work)[:, :3, 3] - positions
    variances = ((moves[pairs.row] - moves[pairs.col]) ** 2).mean(axis=1) / 2
    noise_m, drift_m = (np.sqrt(variances[chosen].mean()) for chosen in (same_pass, revisits))
    return float(_FROM_THE_START * drift_m) if drift_m > _SIGNIFICANT * noise_m else 0.0


def _sharing_frames(positions: Array, places: Sequence[Place]) -> tuple[sparse.coo_matrix, float]:
    """How many landmarks each pair of frames (F, 3) shares, and the landmarks' median range."""
    shared, ranges = sparse.csr_matrix((len(positions),) * 2, dtype=np.int32), []
    for place in places:
        points, observations = place.load()
        frames, rows = observations.poses, observations.points
        shape = len(positions), len(points)
        seen = sparse.csr_matrix((np.ones(len(rows), bool), (frames, rows)), shape).astype(np.int32)
        shared += seen @ seen.T
        ranges.append(np.linalg.norm(points[rows] - positions[frames], axis=1).astype(np.float32))
    return sparse.triu(shared, 1).tocoo(), float(np.median(np.concatenate(ranges)))


def report_drift(sigma_m: float) -> None:
    if sigma_m > _WARNING_M:
        _log.warning(
            f"the given poses drift by about {100 * sigma_m:.0f} cm between visits to a place, and "
            "so does the map. A scan corrects that, and so does a build without poses"
        )
