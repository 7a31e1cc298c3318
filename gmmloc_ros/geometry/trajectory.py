"""Poses over time."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.geometry.poses import local, retract


@dataclass(frozen=True)
class Trajectory:
    """Strictly increasing int64 `stamps_ns` (N,), and `map_from_body` (N, 4, 4)."""

    stamps_ns: Array
    map_from_body: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def at(self, stamp_ns: int, max_gap_s: float = 0.25, snap_s: float = 0.001) -> Pose | None:
        """The pose at a stamp: interpolated across a short gap, or else one within `snap_s`."""
        after = int(np.searchsorted(self.stamps_ns, stamp_ns))
        if 0 < after < len(self):
            start, end = (int(stamp) for stamp in self.stamps_ns[after - 1 : after + 1])
            if end - start <= max_gap_s * 1e9:
                first, second = self.map_from_body[after - 1 : after + 1]
                return retract(first, local(first, second) * ((stamp_ns - start) / (end - start)))
        for index in (after, after - 1):
            if 0 <= index < len(self) and abs(self.stamps_ns[index] - stamp_ns) <= snap_s * 1e9:
                return self.map_from_body[index]
        return None
