"""Temporal landmarks: corners of this flight's own images, each with one unknown, its range.

A landmark is whatever lies at the centre of its patch, so its ray from the anchor has no error.
"""

from typing import NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.pose import Matches
from gmmloc_ros.maps.structure import PATCH_PX


class TemporalLandmarks(NamedTuple):
    """Columns with a row for each landmark. Directions are in the frame of its anchor."""

    ids: Array  # (L,) int64, ascending and never used again
    anchors: Array  # (L,) int64, into the state's anchors
    inverse_ranges: Array  # (L,) in 1/m
    is_seed: Array  # (L,) bool: its range is not yet estimated by the filter
    bearings: Array  # (L, 3), as the given lens would have them
    bearings_by_lens: Array  # (L, 3, 6)
    sweeps: Array  # (L, 6): the camera's twist, times the row's share of the readout
    patches: Array  # (L, 32, 32) uint8
    centres: Array  # (L, 2) float32, the landmark's pixel within its patch
    patch_jacobians: Array  # (L, 2, 3), at a range of 1 m
    normals: Array  # (L, 3)
    pixels: Array  # (L, 2) where the last image showed it, or NaN
    born_ns: Array  # (L,) int64
    seen_ns: Array  # (L,) int64
    misses: Array  # (L,) int64, since it was last seen
    placed: Array  # (L,) bool: seen while the map pose was trusted
    on_scan: Array  # (L,) int64: UNTESTED, or what the scan had to say

    @classmethod
    def none(cls) -> "TemporalLandmarks":
        def column(*shape: int, kind: type = float) -> Array:
            return np.empty((0, *shape), kind)

        return cls(
            ids=column(kind=np.int64),
            anchors=column(kind=np.int64),
            inverse_ranges=column(),
            is_seed=column(kind=bool),
            bearings=column(3),
            bearings_by_lens=column(3, 6),
            sweeps=column(6),
            patches=column(PATCH_PX, PATCH_PX, kind=np.uint8),
            centres=column(2, kind=np.float32),
            patch_jacobians=column(2, 3),
            normals=column(3),
            pixels=column(2),
            born_ns=column(kind=np.int64),
            seen_ns=column(kind=np.int64),
            misses=column(kind=np.int64),
            placed=column(kind=bool),
            on_scan=column(kind=np.int64),
        )

    @property
    def size(self) -> int:
        return len(self.ids)

    @property
    def in_view(self) -> Array:
        return np.isfinite(self.pixels[:, 0])

    def last_matches(self) -> Matches:
        """Where the last image showed them. The points and whitening mean nothing."""
        rows = np.flatnonzero(self.in_view)
        return Matches.of(rows, self.bearings, self.pixels[rows], np.zeros((len(rows), 2, 2)))

    def take(self, rows: Array) -> "TemporalLandmarks":
        return TemporalLandmarks(*(column[rows] for column in self))

    def joined(self, other: "TemporalLandmarks") -> "TemporalLandmarks":
        return TemporalLandmarks(*map(np.concatenate, zip(self, other, strict=True)))

    def in_anchor(self, lens: Array, readout_s: float) -> tuple[Array, Array]:
        """Homogeneous points (L, 4) for the lens's offsets (6,), and their derivatives by readout.

        A rolling shutter saw each a little before or after its anchor's moment.
        """
        bearings, inverse_ranges = self.bearings + self.bearings_by_lens @ lens, self.inverse_ranges
        swept = _cross(self.sweeps[:, :3], bearings) + inverse_ranges[:, None] * self.sweeps[:, 3:]
        return np.column_stack([bearings + readout_s * swept, inverse_ranges]), swept


UNTESTED, SEEDED, NEAR_SCAN, ON_SCAN, OFF_SCAN = range(5)
"""A seeded landmark has a rough range from the scan. The others have been tested against it."""


def _cross(first: Array, second: Array) -> Array:
    """NumPy's own takes several times as long on arrays this small."""
    one, two = [1, 2, 0], [2, 0, 1]
    return first[:, one] * second[:, two] - first[:, two] * second[:, one]
