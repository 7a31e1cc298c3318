"""The prior landmarks around the present view, in the order in which to try them."""

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.visibility import NOTHING_SEEN, visible_landmarks
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.geometry.poses import separation
from gmmloc_ros.maps.structure import VisualStructure

_STALE_M, _STALE_RAD = 0.15, 0.1
_TRACKED_BONUS, _MISS_PENALTY, _LARGEST_PENALTY = -0.3, 0.25, 1.5


class LocalMap:
    """A landmark that was just matched goes first. One that was missed gives way to others."""

    def __init__(self, structure: VisualStructure, camera: Camera, keyframes: int) -> None:
        self._structure, self._camera, self._keyframes = structure, camera, keyframes
        self._penalties = np.zeros(len(structure.landmark_points), np.float32)
        self._ranked_at: Pose | None = None
        self._rows, self._costs = np.empty(0, np.int64), np.empty(0)
        self._seen = NOTHING_SEEN

    def candidates(self, map_from_camera: Pose) -> Array:
        if self._is_stale(map_from_camera):
            self._penalties[self._rows] *= 0.8
            self._ranked_at = map_from_camera
            self._rows, self._costs = visible_landmarks(
                self._structure, self._camera, map_from_camera, self._keyframes, self._seen
            )
        costs = 50 * (self._costs + self._penalties[self._rows] - _TRACKED_BONUS)
        return self._rows[np.argsort(costs.clip(0, 255).astype(np.uint8), kind="stable")]

    def remember(self, matched: Array, missed: Array) -> None:
        worse = np.maximum(self._penalties[missed], 0) + _MISS_PENALTY
        self._penalties[missed] = np.minimum(worse, _LARGEST_PENALTY)
        self._penalties[matched], self._seen = _TRACKED_BONUS, matched

    def prefer(self, landmarks: Array) -> None:
        """Take in the landmarks of a fix, which may be of another place."""
        self._penalties[landmarks] = _TRACKED_BONUS
        self._seen, self._ranked_at = np.union1d(self._seen, landmarks), None

    def _is_stale(self, map_from_camera: Pose) -> bool:
        if self._ranked_at is None:
            return True
        distance, angle = separation(self._ranked_at, map_from_camera)
        return distance > _STALE_M or angle > _STALE_RAD
