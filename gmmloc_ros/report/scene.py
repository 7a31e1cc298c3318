"""Coordinates for the 3D view."""

import math

import numpy as np

from gmmloc_ros.arrays import Array


class SceneFrame:
    """The 3D view's frame: z up, about the middle of what it shows."""

    def __init__(self, points: Array, up: Array) -> None:
        points = points[np.isfinite(points).all(axis=1)]
        low, high = np.percentile(points, [2, 98], axis=0) if len(points) else np.zeros((2, 3))
        self.radius_m = max(0.5 * float(np.linalg.norm(high - low)), 0.1)
        self._centre = (low + high) / 2
        side = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
        side /= np.linalg.norm(side)
        self.axes = np.column_stack([np.cross(side, up), side, up])

    def points(self, points: Array) -> list[list[float] | None]:
        """Points (N, 3) of the map in this frame, and None for each that is NaN."""
        rows = ((points - self._centre) @ self.axes).round(3).tolist()
        return [row if math.isfinite(sum(row)) else None for row in rows]
