"""Which mapped places a run looked at, and which of them it no longer found."""

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.messages import Estimate

_PLACE_M = 0.4
_LEAST_TRIES = 2  # of a landmark
_LEAST_LANDMARKS = 4  # of a place: one alone may be hidden, or a poor patch
_LEAST_FOUND = 0.2  # the share of its landmarks that shows a place to be still there
_CHANCE_FINDS = 0.1  # the share of its tries in which a patch may align on something else


class LandmarkTally:
    """Counts only posed images, since from a wrong or blind one everything is missed."""

    def __init__(self, points: Array) -> None:
        self._points = points
        self._found, self._missed = np.zeros((2, len(points)), np.uint32)

    def add(self, estimate: Estimate) -> None:
        if estimate.motion is not None:
            self._found[estimate.matched_landmarks] += 1
            self._missed[estimate.missed_landmarks] += 1

    def places(self) -> tuple[Array, Array]:
        """The centres (P, 3) of the places that were looked at, and a mask (P,) of the changed."""
        tries = self._found + self._missed
        rows = np.flatnonzero((tries >= _LEAST_TRIES) | (self._found > 0))
        points = self._points[rows]
        is_there = self._found[rows] > _CHANCE_FINDS * tries[rows]
        _, places, counts = np.unique(
            np.floor(points / _PLACE_M), axis=0, return_inverse=True, return_counts=True
        )
        sums = np.zeros((len(counts), 4))
        np.add.at(sums, places.ravel(), np.column_stack([points, is_there]))
        means = (sums / counts[:, None])[counts >= _LEAST_LANDMARKS]
        return means[:, :3], means[:, 3] < _LEAST_FOUND
