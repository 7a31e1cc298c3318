"""Remembering where a track's temporal landmarks were, after the filter has let them go."""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.tracker.filter.scan_update import range_shares
from gmmloc_ros.tracker.filter.state import FilterState
from gmmloc_ros.tracker.filter.temporal_update import world_points

_LARGEST_SHARE = 0.03  # the sigma of a range that is worth remembering, over that range
_MEMORY_NS, _CAPACITY = 12_000_000_000, 400  # older ones have drifted against the new


class Surveyed(NamedTuple):
    """Landmarks in the world, newest first: where each was seen from, and its range's sigma."""

    ids: Array
    points: Array
    viewpoints: Array
    sigmas_m: Array
    noted_ns: Array

    @classmethod
    def nothing(cls) -> "Surveyed":
        whole, points = np.empty(0, np.int64), np.empty((0, 3))
        return cls(whole, points, points, np.empty(0), whole)

    def take(self, rows: Array) -> "Surveyed":
        return Surveyed(*(column[rows] for column in self))

    def updated(self, state: FilterState, readout_s: float, stamp_ns: int) -> "Surveyed":
        """With the landmarks whose ranges the filter now knows well."""
        landmarks, shares = state.landmarks, range_shares(state)[0]
        rows = np.flatnonzero((shares < _LARGEST_SHARE) & (landmarks.misses == 0))
        world = world_points(state, readout_s)
        new = Surveyed(
            landmarks.ids[rows],
            world.points[rows, :3] / world.points[rows, 3:],
            world.by_range[rows, :3],
            shares[rows] / landmarks.inverse_ranges[rows],
            np.full(len(rows), stamp_ns),
        )
        old = self.take(~np.isin(self.ids, new.ids) & (stamp_ns - self.noted_ns < _MEMORY_NS))
        return Surveyed(*(np.concatenate(pair)[:_CAPACITY] for pair in zip(new, old, strict=True)))
