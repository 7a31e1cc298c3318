"""The bounded store of seeds and temporal landmarks."""

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.estimation.measuring import Landmarks
from gmmloc_ros.maps.structure import PATCH_PX

FREE, SEED, LANDMARK = 0, 1, 2
_MOST_MISSES = 6
_LEAST_FACING = 0.25  # the cosine of the widest angle from the first view at which to try a patch


class TemporalStore:
    """Columns with one row for each slot. An id names its slot, and is never used again.

    `origins` is where each was first seen from. `drift` (N, 2) holds the variances of that pose's
    attitude and position, which the landmark inherits. `uncertainty` (N, 3, 3) is its own.
    """

    def __init__(self, capacity: int) -> None:
        def column(*shape: int, kind: type = float) -> Array:
            return np.zeros((capacity, *shape), kind)

        self.landmarks = Landmarks(
            column(3),
            column(3, kind=np.float32),
            column(3, 3, kind=np.float32),
            column(PATCH_PX, PATCH_PX, kind=np.uint8),
            column(2, kind=np.float32),
            column(2, 3, kind=np.float32),
        )
        self.ids = np.arange(capacity)
        self.kinds, self.misses = column(kind=np.int8), column(kind=np.int8)
        self.seen_ns = column(kind=np.int64)
        self.origins, self.planes, self.drift = column(3), column(4), column(2)
        self.uncertainty = column(3, 3)

    def add(self, new: Landmarks, origin: Array, drift: Array, stamp_ns: int) -> Array:
        """Store seeds in free slots, or in those unseen for longest. Returns their rows."""
        ages = np.where(self.kinds == FREE, np.iinfo(np.int64).min, self.seen_ns)
        rows = np.argsort(ages, kind="stable")[: len(new.points)]
        for ours, theirs in zip(self.landmarks, new, strict=True):
            ours[rows] = theirs
        self.ids[rows] += len(self.ids)
        self.kinds[rows], self.misses[rows], self.seen_ns[rows] = SEED, 0, stamp_ns
        self.origins[rows], self.planes[rows], self.drift[rows] = origin, 0, drift
        return rows

    def find(self, ids: Array) -> tuple[Array, Array]:
        """The rows of those `ids` that are still here, and which ids those are."""
        rows = ids % len(self.ids)
        alive = (self.ids[rows] == ids) & (self.kinds[rows] != FREE)
        return rows[alive], alive

    def move(self, rows: Array, points: Array) -> None:
        """A patch's scale goes with the range from which it was cut."""
        before = np.linalg.norm(self.landmarks.points[rows] - self.origins[rows], axis=1)
        after = np.maximum(np.linalg.norm(points - self.origins[rows], axis=1), 1e-3)
        self.landmarks.jacobians[rows] *= (before / after)[:, None, None]
        self.landmarks.points[rows] = points

    def settle(self, rows: Array, points: Array, covariances: Array) -> None:
        """Make these rows landmarks, at these points."""
        self.move(rows, points)
        self.kinds[rows], self.uncertainty[rows] = LANDMARK, covariances
        self.landmarks.covariances[rows] = covariances + self.drift[rows, 1, None, None] * np.eye(3)

    def candidates(self, map_from_camera: Pose) -> Array:
        """The landmarks ahead of the camera, those with the least error first."""
        rows = np.flatnonzero(self.kinds == LANDMARK)
        if not len(rows):
            return rows
        points = self.landmarks.points[rows]
        rays, firsts = points - map_from_camera[:3, 3], points - self.origins[rows]
        now, then = np.einsum("ni,ni->n", rays, rays), np.einsum("ni,ni->n", firsts, firsts)
        facing = np.einsum("ni,ni->n", rays, firsts) / np.sqrt(now * then)
        usable = (rays @ map_from_camera[:3, 2] > 0) & (facing > _LEAST_FACING)
        rows = rows[usable]
        errors = np.einsum("nii->n", self.landmarks.covariances[rows]) * (1.0 + self.misses[rows])
        return rows[np.argsort(errors * (1.2 - facing[usable]), kind="stable")]

    def remember(self, matched: Array, missed: Array, stamp_ns: int) -> None:
        """A landmark that keeps being missed is dropped."""
        self.misses[missed] += 1
        self.misses[matched], self.seen_ns[matched] = 0, stamp_ns
        self.kinds[missed[self.misses[missed] >= _MOST_MISSES]] = FREE

    def clear(self) -> None:
        self.kinds[:] = FREE
