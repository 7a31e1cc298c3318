"""A frame near the map, for RViz, whose float32 is half a metre coarse in survey coordinates."""

from dataclasses import dataclass

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.maps.hybrid import Map

_NEAR_M = 1000.0  # float32 keeps 0.1 mm within this


def local_frame(map_frame: str) -> str:
    return f"{map_frame}_local"


@dataclass(frozen=True)
class LocalOrigin:
    """Displays are drawn in `frame`, which has the map's axes and lies at `position` (3,) in it."""

    frame: str
    position: Array

    @classmethod
    def of(cls, map: Map | None, map_frame: str) -> "LocalOrigin":
        """The map's own origin if that is near, and else whole metres below the map's middle."""
        points = np.zeros((1, 3))
        if map is not None and not map.structure.is_empty:
            points = map.structure.keyframe_poses[:, :3, 3]
        elif map is not None and map.mixture is not None:
            points = map.mixture.means
        middle = np.floor(np.median(points, axis=0))
        if np.abs(middle).max() < _NEAR_M:
            return cls(map_frame, np.zeros(3))
        return cls(local_frame(map_frame), middle)
